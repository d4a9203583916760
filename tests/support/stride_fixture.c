#include "tests/support/stride_fixture.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "cache/stride/index.h"

#define UNTOUCHED 0xa5
#define PATIENCE_NS (60 * NS_PER_S)

struct stride_fixture *fixture_create(enum raid_level level, unsigned devices,
                                      uint64_t device_bytes, uint64_t seed)
{
    struct stride_fixture *fixture = must_calloc(1, sizeof *fixture);
    fixture->disks = sim_disks_create(seed);
    fixture->space.level = level;
    fixture->space.identity = hash_u64(seed);
    fixture->space.count = devices;
    fixture->options.name = "test";
    for (unsigned i = 0; i < devices; i++) {
        snprintf(fixture->space.paths[i], PATH_BYTES, "ssd%u", i);
        sim_disk_add(fixture->disks, fixture->space.paths[i], FIXTURE_REGION_OFFSET + device_bytes,
                     SIM_DISK_SSD | SIM_DISK_USED | (i % 2 ? SIM_DISK_4K : 0));
        fixture->space.regions[i] =
            (struct device_region){NULL, FIXTURE_REGION_OFFSET, device_bytes};
    }
    stride_layout_init(&fixture->layout, level, devices, device_bytes);
    return fixture;
}

void fixture_destroy(struct stride_fixture *fixture)
{
    if (fixture->log)
        fixture_abandon(fixture);
    sim_disks_destroy(fixture->disks);
    free(fixture);
}

void fixture_open(struct stride_fixture *fixture, uint64_t journal_tail)
{
    struct device_source *source = sim_disks_source(fixture->disks);
    for (unsigned i = 0; i < fixture->space.count; i++) {
        struct error error;
        struct device **device = &fixture->space.regions[i].device;
        if (source->open(source, fixture->space.paths[i], false, device, &error))
            *device = NULL;
    }
    fixture->log = stride_log_open(&fixture->space, journal_tail, &fixture->options);
}

static void close_devices(struct stride_fixture *fixture)
{
    fixture->log = NULL;
    for (unsigned i = 0; i < fixture->space.count; i++)
        if (fixture->space.regions[i].device)
            device_close(fixture->space.regions[i].device);
    sim_disks_power_on(fixture->disks);
}

void fixture_close(struct stride_fixture *fixture)
{
    stride_log_close(fixture->log);
    close_devices(fixture);
}

void fixture_abandon(struct stride_fixture *fixture)
{
    stride_log_abandon(fixture->log);
    close_devices(fixture);
}

void fixture_cut_power(struct stride_fixture *fixture)
{
    sim_disks_cut_power(fixture->disks);
    fixture_abandon(fixture);
}

/* The version, then one line of noise over and over: cheap, yet different in every sector. */
void segment_make(void *data, uint64_t id, unsigned segment, uint32_t version)
{
    uint64_t line[8] = {version};
    for (size_t i = 1; i < ARRAY_LENGTH(line); i++)
        line[i] = hash_u64(hash_u64(id * TRACK_SEGMENTS + segment) + version * 8ULL + i);
    memcpy(data, line, sizeof line);
    for (size_t made = sizeof line; made < SEGMENT_BYTES; made *= 2)
        memcpy((uint8_t *)data + made, data, made);
}

bool segment_identify(const void *data, uint64_t id, unsigned segment, uint32_t *version)
{
    uint64_t first;
    memcpy(&first, data, sizeof first);
    *version = (uint32_t)first;
    uint8_t expected[SEGMENT_BYTES];
    segment_make(expected, id, segment, *version);
    return memcmp(data, expected, SEGMENT_BYTES) == 0;
}

uint16_t fixture_offer(struct stride_fixture *fixture, uint64_t id, uint16_t mask,
                       const uint32_t versions[TRACK_SEGMENTS], enum stride_claim claim)
{
    uint8_t track[TRACK_SEGMENTS][SEGMENT_BYTES];
    const void *pages[TRACK_SEGMENTS] = {0};
    segments_for_each (segment, mask) {
        segment_make(track[segment], id, segment, versions[segment]);
        pages[segment] = track[segment];
    }
    return stride_log_admit(fixture->log, id, mask, mask, pages, claim);
}

void fixture_fill(struct stride_fixture *fixture, uint64_t first_id, uint64_t count, uint16_t mask,
                  uint32_t version)
{
    uint32_t versions[TRACK_SEGMENTS];
    for (unsigned i = 0; i < TRACK_SEGMENTS; i++)
        versions[i] = version;
    for (uint64_t id = first_id; id < first_id + count; id++) {
        /* Consolidation may take the room between the wait and the offer. */
        uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
        while (fixture_offer(fixture, id, mask, versions, STRIDE_CLAIM_FORCED) != mask)
            if (!stride_log_wait_for_room(fixture->log) || clock_now_ns() > deadline_ns)
                log_fatal("the stride log has no room for track %" PRIu64, id);
    }
}

int fixture_read(struct stride_fixture *fixture, uint64_t id, uint16_t mask,
                 uint32_t versions[TRACK_SEGMENTS])
{
    _Alignas(SEGMENT_BYTES) uint8_t track[TRACK_SEGMENTS][SEGMENT_BYTES];
    for (unsigned segment = 0; segment < TRACK_SEGMENTS; segment++)
        track[segment][0] = track[segment][SEGMENT_BYTES - 1] = UNTOUCHED;
    struct latch latch;
    latch_init(&latch);

    struct stride_read read = {.id = id, .mask = mask, .data = track};
    latch_expect(&latch, &read.completion);
    stride_log_read(fixture->log, &read);
    int error = latch_finish(&latch);
    segments_for_each (segment, (uint16_t)~mask)
        if (track[segment][0] != UNTOUCHED || track[segment][SEGMENT_BYTES - 1] != UNTOUCHED)
            return -EILSEQ;
    segments_for_each (segment, error ? 0 : mask)
        if (!segment_identify(track[segment], id, segment, &versions[segment]))
            return -EILSEQ;
    return error;
}

uint64_t fixture_count_hits(struct stride_fixture *fixture, uint64_t first_id, uint64_t count,
                            uint32_t version)
{
    uint64_t hits = 0;
    for (uint64_t id = first_id; id < first_id + count; id++) {
        uint32_t versions[TRACK_SEGMENTS] = {0};
        uint16_t held;
        int error;
        /* Each failure drops a copy, so this ends. */
        do {
            held = stride_log_lookup(fixture->log, id);
            error = held ? fixture_read(fixture, id, held, versions) : 0;
        } while (error == -EIO || error == -ENOENT);
        segments_for_each (segment, held) {
            if (error || versions[segment] != version)
                log_fatal("segment %u of track %" PRIu64 " is wrong", segment, id);
            hits++;
        }
    }
    return hits;
}

struct figure_search {
    struct stats_sink sink;
    const char *name;
    uint64_t value;
    bool found;
};

static void match_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                         uint64_t value)
{
    (void)type;
    struct figure_search *search = container_of(sink, struct figure_search, sink);
    if (strcmp(name, search->name) == 0) {
        search->value = value;
        search->found = true;
    }
}

uint64_t fixture_figure(struct stride_fixture *fixture, const char *name)
{
    struct figure_search search = {.sink.put = match_figure, .name = name};
    stride_log_report(fixture->log, &search.sink);
    if (!search.found)
        log_fatal("the stride log reports no %s", name);
    return search.value;
}

void fixture_await(struct stride_fixture *fixture, const char *name, uint64_t least, uint64_t most)
{
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    for (;;) {
        uint64_t value = fixture_figure(fixture, name);
        if (value >= least && value <= most)
            return;
        if (clock_now_ns() > deadline_ns)
            log_fatal("%s stays at %" PRIu64, name, value);
        nanosleep(&(struct timespec){.tv_nsec = 200 * NS_PER_US}, NULL);
    }
}

void fixture_await_writes(struct stride_fixture *fixture)
{
    uint64_t stride_bytes = (uint64_t)shape_stride_slots(&fixture->layout.shape) * SEGMENT_BYTES;
    fixture_await(fixture, "log_demotion_ready_bytes", 0, stride_bytes - 1);
}
