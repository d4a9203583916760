/* The SSDs of a stride log: their health, I/O in batches, parity, and recovery from redundancy. */
#pragma once

#include "backend/pool/pool.h"
#include "backend/rank/parity.h"
#include "cache/stride/layout.h"

struct array_member {
    _Atomic uint64_t read_errors, repaired_bytes;
    _Atomic unsigned errors_in_a_row;
};

/* Has no lock: what is not atomic never changes. */
struct stride_array {
    char name[NAME_BYTES];
    struct log_space space;
    struct stride_layout layout;
    /* Runs once for each device that is dropped, on any thread, with no lock held. */
    void (*on_failure)(struct stride_array *array);

    _Atomic uint32_t failed; /* a bit for each device; none comes back before the next start */
    _Atomic uint64_t io_errors, checksum_failures, written_bytes, discarded_bytes;
    struct array_member members[RAID_MEMBERS_MAX];

    struct parity_code code;
};

/* False if no layout fits the space. */
bool array_init(struct stride_array *array, const char *name, const struct log_space *space,
                unsigned timeout_ms);

static inline bool array_has_failed(const struct stride_array *array, unsigned device)
{
    return atomic_load(&array->failed) >> device & 1;
}

static inline bool array_is_redundant(const struct stride_array *array)
{
    return array->layout.copies > 1 || array->layout.parities;
}

static inline uint32_t array_all_strips(const struct stride_array *array)
{
    return (uint32_t)((1ULL << array->layout.shape.strips) - 1);
}

/* A bit for each data strip that the remaining devices cannot hold in every stride. */
uint32_t array_lost_strips(const struct stride_array *array);
void array_note_bad_checksum(struct stride_array *array, unsigned device);

struct array_io {
    struct device_io io;
    unsigned device;
};

/* I/Os that run side by side. The caller looks at each one's error, and frees it with free(). */
struct array_batch {
    struct stride_array *array;
    enum io_class class;
    struct completion completion; /* never with an error: each I/O has its own */
    _Atomic unsigned pending;
    unsigned count, capacity;
    struct array_io ios[];
};

struct array_batch *array_batch_new(struct stride_array *array, enum io_class class,
                                    unsigned capacity);
/* `offset` is within the log's region. I/O for a failed device fails with -ENODEV. */
struct array_io *array_batch_add(struct array_batch *batch, unsigned device, enum io_kind kind,
                                 uint64_t offset, void *data, size_t length);
/* Reads segments of one strip, from the least busy of its copies. */
struct array_io *array_batch_read(struct array_batch *batch, struct stride_place place,
                                  unsigned segments, void *data);
static inline struct array_batch *array_batch_of(struct completion *completion)
{
    return container_of(completion, struct array_batch, completion);
}

/* The caller has set its completion, which may run at once. */
void array_batch_submit(struct array_batch *batch);
void array_batch_run(struct array_batch *batch);

/* Fills in the parity strips of a stride's buffer. */
void array_make_parity(struct stride_array *array, uint8_t *buffer);

/* Says whether a candidate for a segment is the right one. */
struct array_judge {
    bool (*is_right)(const struct array_judge *judge, const void *data);
};

/*
 * Tries each way to get a segment without the device that let the caller down. Blocks. The stride
 * must not be written meanwhile.
 */
bool array_recover(struct stride_array *array, struct stride_place place, unsigned bad_device,
                   const struct array_judge *judge, void *data);
