/*
 * Verified load on a volume of the real server, over NBD and iSCSI at once. Every write carries a
 * stamp from a rising count, so a sector tells which write it came from.
 */
#pragma once

#include "base/random.h"
#include "base/thread.h"
#include "tests/support/server.h"

#define TRAFFIC_VOLUME_BYTES (48 * MIB)
#define TRAFFIC_SECTORS (TRAFFIC_VOLUME_BYTES / SECTOR_BYTES)
#define TRAFFIC_WORKERS 2

/* Stamps of one sector's writes. A sector of zeros counts as its last trim. */
struct sector_record {
    uint32_t audited, durable, answered, newest, zeroed;
};

struct traffic_worker {
    struct traffic *traffic;
    struct thread thread;
    unsigned index;
    bool uses_iscsi;
    struct prng prng;
    uint32_t stamp, flushed_stamp;
    _Atomic uint64_t requests;
    _Atomic bool ended;
    char fault[256];
};

struct traffic {
    struct test_server *server;
    const char *volume;
    _Atomic bool stopping;
    _Atomic bool may_fail; /* the server is about to be killed */
    struct traffic_worker workers[TRAFFIC_WORKERS];
    struct sector_record sectors[TRAFFIC_SECTORS];
};

/* Creates the volume. The caller frees the result. */
struct traffic *traffic_create(struct test_server *server, const char *volume, const char *settings,
                               uint64_t seed);
/* The two workers trade protocols at each start, so each protocol reads what the other wrote. */
void traffic_start(struct traffic *traffic);
/* Returns once each worker has had that many more answers. */
void traffic_await(struct traffic *traffic, uint64_t requests);
void traffic_stop(struct traffic *traffic);

/*
 * While it is stopped. Reads a snapshot that was taken since the last audit, and returns the
 * checksum of its contents.
 */
uint32_t traffic_audit_snapshot(struct traffic *traffic, const char *snapshot);
/* Reads the volume. Unless `memory_lost`, every answered write must be there. Then flushes. */
void traffic_audit(struct traffic *traffic, bool memory_lost);
/* Of any export's contents. */
uint32_t traffic_checksum(struct test_server *server, const char *export);
