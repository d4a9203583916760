/*
 * A device: an image file, a block device or a remote export, behind one asynchronous interface.
 * The device orders its queue by class, counts, and watches for stalls; its driver only moves
 * bytes.
 */
#pragma once

#include "base/completion.h"
#include "base/error.h"
#include "base/list.h"
#include "base/stats.h"

enum io_kind {
    IO_READ,
    IO_WRITE,
    IO_FLUSH, /* makes durable every write that completed before it was submitted */
    IO_DISCARD,
};

/* In order of precedence. */
enum io_class {
    IO_CLIENT, /* somebody waits for it */
    IO_PRESTAGE,
    IO_DESTAGE,
    IO_REBUILD,
    IO_CLASS_COUNT,
};

struct device;

/* Offset, length and the address of `data` are multiples of the device's sector size. */
struct device_io {
    enum io_kind kind;
    enum io_class class;
    uint64_t offset;
    size_t length;
    void *data;
    unsigned depth;      /* if not 0: starts only while fewer of its class are in flight */
    unsigned timeout_ms; /* if not 0: a timeout of its own, which counts queueing too */
    bool durable;        /* a write that is durable once done, whatever becomes of others */
    struct completion completion;

    /* The device's own. */
    struct list link;
    uint64_t submitted_ns;
    uint64_t started_ns; /* when a read or write left the queue; its completion may look */
};

static inline struct device_io *device_io_of(struct completion *completion)
{
    return container_of(completion, struct device_io, completion);
}

/*
 * Never blocks, and never completes `io` before it returns on the calling thread. Once a flush has
 * failed, all later ones fail: the writes that it lost do not come back.
 */
void device_submit(struct device *device, struct device_io *io);

/* Submits `io` and waits for it, on the calling thread where it can. Sets its completion. */
int device_perform(struct device *device, struct device_io *io);
/* Blocking forms, in class IO_CLIENT. */
int device_read(struct device *device, uint64_t offset, void *data, size_t length);
int device_write(struct device *device, uint64_t offset, const void *data, size_t length);
int device_flush(struct device *device);

/*
 * From now on an I/O that takes longer than this fails with -ETIMEDOUT, and so does all that
 * follows. Its buffer is the caller's again at that moment, whatever the hardware does later.
 * That costs a copy of all data; 0 turns it off.
 */
void device_set_timeout(struct device *device, unsigned timeout_ms);

struct device_supervision {
    unsigned hung_after_ms; /* 0: never */
    /*
     * Optional. Asked when the device's timeout has run out or its connection is lost, and again
     * while the answer is no. A request's own timeout does not ask. Runs with no lock held, and
     * must not wait for I/O.
     */
    bool (*may_give_up)(void *context);
    void *context;
};

void device_supervise(struct device *device, const struct device_supervision *supervision);
/* On a rotational device, background work gives way to the reads of clients. */
void device_set_rotational(struct device *device, bool rotational);

const char *device_path(const struct device *device);
uint64_t device_size(const struct device *device);
unsigned device_sector_size(const struct device *device); /* 512 or 4096 */
bool device_can_discard(const struct device *device);
/* False only if the system says that the device does not seek. */
bool device_seems_rotational(const struct device *device);
/* An image file, whose blocks are allocated when they are first written. */
bool device_is_file(const struct device *device);
bool device_is_remote(const struct device *device);
/* It can be written only in sequence within zones, as a host-managed SMR disk. */
bool device_is_zoned(const struct device *device);
/* The same at each open of this file or disk, under any name, until a reboot. A copy has another.
 */
uint64_t device_identity(const struct device *device);
/* It has been given up or failed a flush, and is of no more use until it is opened again. */
bool device_is_broken(const struct device *device);
/* Queued and in flight. */
unsigned device_load(const struct device *device);
/* Requests that have ended since it was opened. */
uint64_t device_request_count(const struct device *device);
void device_report(struct device *device, struct stats_sink *sink);

enum device_fault {
    DEVICE_SOUND,
    DEVICE_UNREADABLE, /* the only one that can pass */
    DEVICE_TIMED_OUT,
    DEVICE_UNPLUGGED,
    DEVICE_DISCONNECTED,
    DEVICE_SHRUNK,
    DEVICE_CHANGED,
};

struct device_health {
    enum device_fault fault;
    uint64_t waiting_ms; /* of the oldest request in flight */
    uint64_t identity;   /* as device_identity(), for those who see only a status */
    bool hung;           /* that is too long, and the device is still waited for */
};

/* Never waits for the device. NULL counts as sound. */
struct device_health device_get_health(struct device *device);
/* Words that follow the device's name, such as "has been unplugged". */
const char *device_fault_text(enum device_fault fault);

/*
 * Asks the system, not the medium, so it wakes no disk and never waits for one. Gives the device up
 * for any fault but DEVICE_UNREADABLE.
 */
enum device_fault device_check(struct device *device);
/* All I/O that has not started fails from now on. The first reason stands, and is logged. */
void device_give_up(struct device *device, enum device_fault fault);
/* Shows a device as DEVICE_UNREADABLE though it stays in use. Returns whether that is a change. */
bool device_mark_unreadable(struct device *device, bool unreadable);

/* Where devices come from. Tests supply disks that lose power. */
struct device_source {
    int (*open)(struct device_source *source, const char *path, bool read_only,
                struct device **device, struct error *error);
};

/* Files, block devices, NBD URIs and RBD images, each locked against a second server. */
struct device_source *device_source_system(void);
/* Whether two paths name one device, as far as that can be told without opening them. */
bool device_paths_match(const char *a, const char *b);
bool device_path_is_remote(const char *path);
/* No I/O may be outstanding. Does not wait for hardware that hangs. */
void device_close(struct device *device);

/* A part of a device. */
struct device_region {
    struct device *device;
    uint64_t offset, length;
};
