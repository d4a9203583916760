/*
 * Volumes beside plain byte arrays. Random requests from several threads must agree with the
 * arrays, and after a crash each sector must hold one of the versions that the promises allow.
 */
#pragma once

#include "base/random.h"
#include "tests/support/storage_bench.h"

#define MODEL_VOLUMES_MAX 5

/* One of the contents that a sector has had since it was last known to be durable. */
struct version {
    uint32_t sector, checksum;
    uint64_t answered; /* on the model's clock; UINT64_MAX if it never was */
    bool durable;      /* when it was answered */
};

struct history {
    struct version *versions;
    size_t count, capacity;
};

#define MODEL_THREADS 3

struct model_volume {
    char name[EXPORT_NAME_BYTES]; /* empty for a free slot */
    int origin;                   /* the slot of a snapshot's volume, or -1 */
    bool uncertain;               /* a crash cut off its making or its deletion */
    uint8_t *bytes;
    uint32_t *durable_checksums;
    struct history histories[MODEL_THREADS]; /* each sector is one thread's */
    struct volume *opened;
};

struct model {
    struct storage_bench *bench;
    struct prng prng;
    uint64_t volume_bytes;
    bool may_be_full; /* ENOSPC is no fault */
    bool may_fail;    /* nor is any other error: a crash or a failed device is on its way */
    unsigned names_used;
    _Atomic uint64_t clock, flushed_at, full_errors;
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
/* Reads everything, and flushes. Without `power_lost`, each write that was answered must be there.
 */
void model_audit(struct model *model, bool power_lost);
/* Deletes every volume, and expects all space to be free again. */
void model_delete_all(struct model *model);

/* For the model's own files. */
void model_note_version(struct model_volume *volume, uint64_t offset, uint64_t length,
                        uint64_t answered, bool durable);
/* What the array holds is now known to be durable. */
void model_settle(struct model *model, struct model_volume *volume);
void model_forget_volume(struct model *model, struct model_volume *volume);
/* Writers own interleaved chunks, so they share tracks and stripes but no sectors. */
#define MODEL_CHUNK_BYTES (168 * KIB + SECTOR_BYTES)
