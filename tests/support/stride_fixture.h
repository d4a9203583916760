/* A stride log on simulated SSDs, and segments whose bytes say which version of what they are. */
#pragma once

#include "cache/stride/layout.h"
#include "cache/stride/stride_log.h"
#include "sim/disks.h"

#define FIXTURE_REGION_OFFSET MIB
#define WHOLE_TRACK UINT16_MAX

struct stride_fixture {
    struct sim_disks *disks;
    struct log_space space;
    struct stride_layout layout;
    struct stride_log_options options;
    struct stride_log *log; /* NULL while it is stopped */
};

/* The log is not yet open. Its disks are named as in `space.paths`. */
struct stride_fixture *fixture_create(enum raid_level level, unsigned devices,
                                      uint64_t device_bytes, uint64_t seed);
void fixture_destroy(struct stride_fixture *fixture);
/* A disk that does not open counts as away. */
void fixture_open(struct stride_fixture *fixture, uint64_t journal_tail);
void fixture_close(struct stride_fixture *fixture);
/* To be called once the disks have crashed, or to crash without them. Turns the power on again. */
void fixture_abandon(struct stride_fixture *fixture);
void fixture_cut_power(struct stride_fixture *fixture);

void segment_make(void *data, uint64_t id, unsigned segment, uint32_t version);
/* False unless `data` is, to the last byte, some version of that segment. */
bool segment_identify(const void *data, uint64_t id, unsigned segment, uint32_t *version);

uint16_t fixture_offer(struct stride_fixture *fixture, uint64_t id, uint16_t mask,
                       const uint32_t versions[TRACK_SEGMENTS], enum stride_claim claim);
/* Waits for room and forces the tracks in, all in one version. Aborts if one is declined. */
void fixture_fill(struct stride_fixture *fixture, uint64_t first_id, uint64_t count, uint16_t mask,
                  uint32_t version);
/* Returns the read's error, or -EILSEQ if it gave wrong bytes or touched others. */
int fixture_read(struct stride_fixture *fixture, uint64_t id, uint16_t mask,
                 uint32_t versions[TRACK_SEGMENTS]);
/* How many segments of those tracks can be read. Aborts if one is not in that version. */
uint64_t fixture_count_hits(struct stride_fixture *fixture, uint64_t first_id, uint64_t count,
                            uint32_t version);

uint64_t fixture_figure(struct stride_fixture *fixture, const char *name);
/* Waits for a figure to lie in a range. Aborts if that takes a minute. */
void fixture_await(struct stride_fixture *fixture, const char *name, uint64_t least, uint64_t most);
/* Waits until every full stride is written, if only one is open. */
void fixture_await_writes(struct stride_fixture *fixture);
