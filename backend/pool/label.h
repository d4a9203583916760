/* One device's label, kept twice so that one copy is whole while the other is being written. */
#pragma once

#include "backend/pool/topology.h"

#define LABEL_COPIES 2
#define LABEL_HEADER_BYTES 512
#define LABEL_BODY_BYTES_MAX (LABEL_COPY_BYTES - LABEL_HEADER_BYTES)

/* In rising order of what decides when the copies differ. */
enum label_verdict {
    LABEL_NONE,
    LABEL_UNREADABLE,
    LABEL_DAMAGED,
    LABEL_VALID,
    LABEL_TOO_NEW, /* an unknown version or feature */
};

struct label {
    enum label_verdict verdict;
    int error; /* if unreadable */
    uint32_t version;
    uint64_t device_id;
    uint8_t pool_id[POOL_UUID_BYTES]; /* like `device_id`, only a hint if the label is damaged */
    struct topology *topology;        /* if valid; the caller frees it */
    unsigned best_copy;
    bool front_is_gone; /* nothing is left of the first copy's header */
};

struct label label_parse(const uint8_t *data, size_t length);
/* Returns an aligned buffer of `*length` bytes, whole segments. `body` encodes `topology`. */
uint8_t *label_build(uint64_t device_id, const struct topology *topology,
                     const struct encoder *body, size_t *length);

struct label label_read(struct device *device, unsigned timeout_ms);

/*
 * Whether either copy still names that device of that pool. An update that is under way does not
 * disturb it. Ends with 0, with -ESTALE if both name something else, or with the error of a read.
 */
struct label_check {
    struct device *device;
    const uint8_t *uuid;
    uint64_t device_id;
    unsigned timeout_ms; /* as in struct device_io */
    struct completion completion;
    unsigned reads; /* that it took */

    /* The checker's own. */
    struct device_io io;
    int read_error;
};

void label_check_start(struct label_check *check);

/* Writes both copies durably, one after the other, and the better one last. */
struct label_write {
    struct device *device;
    unsigned *best_copy; /* kept up to date */
    int error;

    /* The writer's own. */
    struct device_io io;
    unsigned copies_left;
    struct completion completion; /* of all copies */
};

/* Takes over `data`. Adds itself to `latch`, and gives that no error. */
struct latch;
void label_write_start(struct label_write *write, uint8_t *data, size_t length, unsigned timeout_ms,
                       struct latch *latch);
