/*
 * The volume API: all that NBD and iSCSI know of storage. No call here blocks unless it says so,
 * and any thread may make any of them.
 */
#pragma once

#include <sys/uio.h>

#include "base/error.h"
#include "base/list.h"

#define VOLUME_NAME_MAX 63
#define EXPORT_NAME_BYTES (2 * VOLUME_NAME_MAX + 2) /* "NAME@SNAPSHOT" and its NUL */
#define VOLUME_BYTES_MAX (1024 * TIB)
#define VOLUME_REQUEST_BYTES_MAX (32 * MIB) /* for requests that carry data */
#define VOLUME_PROPERTY_MAX 32767

struct storage;
struct volume;

struct export_name {
    char text[EXPORT_NAME_BYTES];
};

/* Every volume and snapshot, sorted. The caller frees the array. */
size_t volume_list_names(struct storage *storage, struct export_name **names);

/* An open volume cannot be deleted, renamed, shrunk or rolled back. -ENOENT if there is none. */
int volume_open(struct storage *storage, const char *name, struct volume **opened);
/* All of this opener's requests must have completed. */
void volume_close(struct volume *volume);

const char *volume_name(const struct volume *volume);
const uint8_t *volume_uuid(const struct volume *volume); /* 16 bytes; a clone has its own */
/* These two may change while the volume is open: it may grow, or be made read-only. */
uint64_t volume_size(const struct volume *volume);
bool volume_is_read_only(const struct volume *volume);

/*
 * A setting such as "allow", or a text that a protocol stored. The caller frees it; NULL if unset.
 * A snapshot answers with its volume's "allow" and "chap-*".
 */
char *volume_get_property(struct volume *volume, const char *key);
/* Blocks until the value is durable. NULL removes it. Keys that begin with a dot are never shown.
 */
int volume_store_property(struct volume *volume, const char *key, const char *value);

/* What a SCSI reservation leaves to clients of other protocols. They look before each request. */
enum volume_fence {
    VOLUME_FENCE_NONE,
    VOLUME_FENCE_WRITES,
    VOLUME_FENCE_ALL,
};

void volume_set_fence(struct volume *volume, enum volume_fence fence);
enum volume_fence volume_get_fence(const struct volume *volume);

enum volume_operation {
    VOLUME_READ,
    VOLUME_WRITE,
    VOLUME_ZERO, /* also trims: the range reads as zeros and its whole tracks return to the pool */
    VOLUME_FLUSH,
    VOLUME_PREFETCH,
    /* ORs `data` into the range, atomically for each sector. */
    VOLUME_OR,
    /*
     * Atomically, for one aligned sector: `data` holds the expected sector, then the new one. On a
     * mismatch it fails with -EILSEQ and sets `mismatch_at`.
     */
    VOLUME_COMPARE_AND_WRITE,
};

enum volume_request_flags {
    VOLUME_FUA = 1,
    VOLUME_KEEP_SPACE = 2, /* VOLUME_ZERO: the range ends up allocated */
    VOLUME_CONTINUES = 4,  /* a later piece of a client's request, which `max-iops` has counted */
};

/* A range's place in the order of writes. See volume_claim(). */
struct volume_claim {
    uint64_t offset, length;

    /* The cache's own. */
    uint64_t number; /* 0 while it has no place */
    struct list link, followers;
};

/* Any byte alignment. The range lies inside the volume; the protocols check that. */
struct volume_request {
    enum volume_operation operation;
    unsigned flags;
    uint64_t offset, length;
    void *data;
    /* Runs on any thread, possibly before volume_submit() returns, and must not block. */
    void (*done)(struct volume_request *request);
    void *context;
    const struct volume_claim *claim; /* of a write that is part of a longer one; else NULL */

    int error; /* 0, -EIO, -ENOSPC, -EROFS, -EILSEQ, -ESHUTDOWN or -ECANCELED */
    uint32_t mismatch_at;

    /* The cache's own. */
    _Alignas(8) unsigned char state[192];
};

/*
 * True if the request completed on the spot, as most writes do: `error` is set and `done` is not
 * called. Otherwise the request and its data belong to the cache until `done`.
 *
 * The order of writes. A write is a WRITE, ZERO, OR or COMPARE_AND_WRITE.
 *  1. A write changes nothing after it has completed, whatever its error.
 *  2. Take two writes to one volume that share a byte, from any threads and any openers. If the
 *     volume_submit() of the first returned before that of the second was called, then the first
 *     has made its last change, or never will, before the second reads or changes anything. Their
 *     completions may still come in either order.
 *  3. Writes whose calls of volume_submit() overlap in time have no order. Each sector ends up as
 *     one order or the other would leave it.
 *  4. Reads, flushes and snapshots take no part in this. They cover the writes that completed
 *     before they began, and may cover any sectors of those under way.
 */
bool volume_submit(struct volume *volume, struct volume_request *request);

/*
 * Makes a submitted request complete soon, wherever it waits. From here on that takes no device,
 * no room or space, no limit and no other request.
 *  - `done` still runs exactly once, and never inside this call. The error is -ECANCELED, unless
 *    the request got to its own result first.
 *  - After -ECANCELED each sector of a write is old or new, and need not be durable. A read's
 *    buffer holds anything.
 *  - A request that is still waiting for `max-rate` or `max-iops` is not charged to them.
 * It may be called again, and on a request that has completed, where it does nothing. It comes
 * after volume_submit() has returned. Until it returns, the caller keeps the volume open and
 * neither frees the request nor submits it again, even if `done` runs meanwhile.
 */
void volume_cancel(struct volume_request *request);

/*
 * For a client's write that takes several requests, one after another. The caller sets a range
 * that holds them all, and zeroes the rest. Requests that name the claim stand in the order as if
 * they had been submitted now, and have no order among themselves. Later writes to the range wait
 * until the claim is released, so its holder must not wait for a client or for memory.
 */
void volume_claim(struct volume *volume, struct volume_claim *claim);
/* The requests that name it have completed. */
void volume_release_claim(struct volume *volume, struct volume_claim *claim);

/* The most parts that volume_read_pinned() can need for a length. */
#define VOLUME_PARTS_FOR(length) ((length) / SEGMENT_BYTES + 2)

/*
 * The path of a hit: no copy, no allocation, no lock that all threads share. If the whole range is
 * in RAM, points `parts` at it and returns their number; else returns 0, and the caller submits a
 * read. The bytes stay as they are until they are unpinned. Pinned pages that the cache gives up
 * meanwhile lie outside its `ram`, so the caller bounds how much it keeps pinned.
 */
size_t volume_read_pinned(struct volume *volume, uint64_t offset, size_t length,
                          struct iovec *parts);
/* Once for each part, with the address of any of its bytes. The volume must still be open. */
void volume_unpin(const void *address);

enum volume_extent_flags {
    VOLUME_EXTENT_HOLE = 1,    /* takes no space and reads as zeros */
    VOLUME_EXTENT_CHANGED = 2, /* may differ from the snapshot that was named */
};

struct volume_extent {
    uint64_t length;
    unsigned flags;
};

/*
 * Describe consecutive runs from `offset`, writes still in the cache included. They cover at least
 * one byte and at most `length`, and their number is returned.
 */
size_t volume_allocation(struct volume *volume, uint64_t offset, uint64_t length,
                         struct volume_extent *extents, size_t most);
/* `since` is an open snapshot of the same volume. */
size_t volume_changes(struct volume *volume, struct volume *since, uint64_t offset, uint64_t length,
                      struct volume_extent *extents, size_t most);
