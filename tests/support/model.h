/*
 * Volumes beside plain byte arrays, with which random requests from several real threads must
 * agree. It is there for ThreadSanitizer; faults and crashes are the simulator's job.
 */
#pragma once

#include "base/random.h"
#include "tests/support/storage_bench.h"

#define MODEL_VOLUMES_MAX 5

#define MODEL_THREADS 3

struct model_volume {
    char name[EXPORT_NAME_BYTES]; /* empty for a free slot */
    int origin;                   /* the slot of a snapshot's volume, or -1 */
    uint8_t *bytes;
    struct volume *opened;
};

struct model {
    struct storage_bench *bench;
    struct prng prng;
    uint64_t volume_bytes;
    bool may_be_full; /* ENOSPC is no fault */
    unsigned names_used;
    _Atomic uint64_t full_errors;
    _Atomic bool failed; /* a request or command has */
    struct model_volume volumes[MODEL_VOLUMES_MAX];
};

/* Starts with one volume. */
struct model *model_create(struct storage_bench *bench, uint64_t volume_bytes,
                           struct setting_list settings);
void model_destroy(struct model *model);

/* Each thread makes that many requests, or stops at the first failure. */
void model_work(struct model *model, unsigned requests);
/* A snapshot, clone, rollback, deletion, drain or change of settings. */
void model_administer(struct model *model);
/* Reads everything. */
void model_audit(struct model *model);
/* Deletes every volume, and expects all space to be free again. */
void model_delete_all(struct model *model);
