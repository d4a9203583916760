/*
 * Measures the stride log at sizes that no test can hold: the RAM of its index, the time to a warm
 * start, and its wear. Every track has one segment, which is the worst case for all three.
 *
 * The log is filled through a device that keeps only the summaries and the ledger, in a sparse
 * file. The start then reads that file as the server would. Wear is the policy's alone.
 */
#include <fcntl.h>
#include <malloc.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "backend/device/driver.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/size.h"
#include "cache/stride/policy.h"
#include "cache/stride/stride_log.h"

#define ZIPF_EXPONENT 0.8
#define WARM_UP_LOGFULS 6
#define MEASURED_LOGFULS 3
#define INVALIDATIONS 10000000

static const struct stride_log_options options = {.name = "bench"};

struct image {
    char *path;
    int file;
    uint64_t size_bytes;
    struct stride_layout layout;
};

static int keep_summaries(void *state, const struct driver_request *request)
{
    const struct image *image = state;
    if (request->kind == IO_READ)
        memset(request->data, 0, request->length);
    if (request->kind == IO_FLUSH)
        return fdatasync(image->file) ? -errno : 0;
    if (request->kind != IO_WRITE)
        return 0;
    bool is_strip = request->offset >= layout_offset(&image->layout, 0);
    size_t length = is_strip ? SEGMENT_BYTES : request->length;
    ssize_t written = pwrite(image->file, request->data, length, (off_t)request->offset);
    return written == (ssize_t)length ? 0 : -EIO;
}

static void keep_open(void *state)
{
    (void)state;
}

static struct stride_log *open_log(struct device *device)
{
    struct log_space space = {.level = RAID_0, .identity = 1, .count = 1};
    space.regions[0] = (struct device_region){device, 0, device_size(device)};
    return stride_log_open(&space, 0, &options);
}

/* Stops short of consolidation, which would miss the data. Returns the number of tracks. */
static uint64_t fill(struct image *image)
{
    static const struct driver driver = {.perform = keep_summaries, .close = keep_open};
    static const uint8_t page[SEGMENT_BYTES];
    const void *pages[TRACK_SEGMENTS] = {page};
    struct device_traits traits = {image->size_bytes, SEGMENT_BYTES, .threads = 2};
    struct device *device = device_create(image->path, &traits, &driver, image);
    struct stride_log *log = open_log(device);
    const struct stride_shape *shape = &image->layout.shape;
    uint64_t tracks = (uint64_t)(shape->strides - shape->reserve) * shape_stride_slots(shape);
    for (uint64_t id = 0; id < tracks; id++)
        while (!stride_log_admit(log, id, 1, 1, pages, STRIDE_CLAIM_FORCED))
            if (!stride_log_wait_for_room(log))
                log_fatal("cannot write %s; is its file system full?", image->path);
    stride_log_close(log);
    device_close(device);
    return tracks;
}

static double heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return (double)(heap.uordblks + heap.hblkhd);
}

static void measure_start(struct image *image, uint64_t tracks)
{
    struct device_source *source = device_source_system();
    struct device *device;
    struct error error;
    if (source->open(source, image->path, false, &device, &error))
        log_fatal("%s", error.text);
    double heap_before = heap_bytes();
    uint64_t began_ns = clock_now_ns();
    struct stride_log *log = open_log(device);
    double start_s = (double)(clock_now_ns() - began_ns) / NS_PER_S;
    struct stride_log_status status;
    stride_log_get_status(log, &status);
    double index_bytes = heap_bytes() - heap_before - (double)status.buffer_bytes;
    if (status.used_bytes != tracks * SEGMENT_BYTES)
        log_fatal("the start found only %s", size_format(status.used_bytes).text);

    began_ns = clock_now_ns();
    for (uint64_t i = 0; i < INVALIDATIONS; i++)
        stride_log_invalidate(log, tracks + i, UINT16_MAX);
    double miss_ns = (double)(clock_now_ns() - began_ns) / INVALIDATIONS;
    printf("%10s %6.2f%% %10s %8.2f s %9.0f ns", size_format((uint64_t)index_bytes).text,
           100 * index_bytes / (double)image->size_bytes, size_format(status.buffer_bytes).text,
           start_s, miss_ns);
    stride_log_abandon(log);
    device_close(device);
}

/* Returns the share of hits. */
static double read_skewed(struct stride_policy *policy, struct prng *prng, unsigned logfuls)
{
    const struct stride_counts *counts = stride_policy_counts(policy);
    uint64_t reads = logfuls * counts->capacity, hits = 0;
    for (uint64_t i = 0; i < reads; i++) {
        double share = pow((double)(prng_next(prng) >> 11) * 0x1p-53, 1 / (1 - ZIPF_EXPONENT));
        uint64_t id = (uint64_t)(share * 2 * (double)counts->capacity);
        if (stride_policy_find(policy, id, NULL)) {
            stride_policy_hit(policy, id);
            hits++;
        } else {
            stride_policy_admit(policy, id, 1, STRIDE_CLAIM_NONE, NULL);
            stride_policy_settle(policy);
        }
    }
    return (double)hits / (double)reads;
}

static void measure_wear(const struct stride_layout *layout, const struct stride_rules *rules)
{
    struct stride_policy *policy = stride_policy_create(&layout->shape, rules);
    if (!policy)
        log_fatal("there is no memory for the index");
    const struct stride_counts *counts = stride_policy_counts(policy);
    struct prng prng = {1};
    read_skewed(policy, &prng, WARM_UP_LOGFULS);
    struct stride_counts before = *counts;
    double hit_share = read_skewed(policy, &prng, MEASURED_LOGFULS);
    uint64_t written = (counts->written_strides - before.written_strides) * layout->strip_bytes;
    uint64_t admitted = (counts->admitted - before.admitted) * SEGMENT_BYTES;
    printf(" %6.2f %6.1f%%", (double)written / (double)admitted, 100 * hit_share);
    stride_policy_destroy(policy);
}

static uint64_t begin_row(const char *size, struct stride_layout *layout)
{
    uint64_t bytes;
    struct error error;
    if (size_parse(size, &bytes, &error))
        log_fatal("%s", error.text);
    if (!stride_layout_init(layout, RAID_0, 1, bytes))
        log_fatal("%s is too small for a stride log", size);
    printf("%9s", size_format(bytes).text);
    return bytes;
}

static void print_start_row(const char *folder, const char *size)
{
    struct image image = {.path = must_asprintf("%s/stride-bench-XXXXXX", folder)};
    image.size_bytes = begin_row(size, &image.layout);
    image.file = mkstemp(image.path);
    if (image.file < 0 || ftruncate(image.file, (off_t)image.size_bytes))
        log_fatal("cannot make a sparse file in %s: %s", folder, strerror(errno));
    measure_start(&image, fill(&image));
    printf("\n");
    unlink(image.path);
    close(image.file);
    free(image.path);
}

static void print_wear_row(const char *size)
{
    struct stride_layout layout;
    begin_row(size, &layout);
    measure_wear(&layout, &(struct stride_rules){0});
    measure_wear(&layout, &(struct stride_rules){.forget_demoted = true, .plain_lru = true});
    printf("\n");
}

int main(int argc, char **argv)
{
    log_set_level(LOG_LEVEL_WARNING);
    setlinebuf(stdout);
    if (argc > 3 && strcmp(argv[1], "start") == 0) {
        printf("%9s%10s %7s %10s %10s %12s\n", "log", "index", "", "buffers", "warm start",
               "invalidation");
        for (int i = 3; i < argc; i++)
            print_start_row(argv[2], argv[i]);
    } else if (argc > 2 && strcmp(argv[1], "wear") == 0) {
        printf("%9s %14s %14s\n", "log", "wear, hits", "plain rule");
        for (int i = 2; i < argc; i++)
            print_wear_row(argv[i]);
    } else {
        fprintf(stderr, "usage: %s start FOLDER SIZE...\n       %s wear SIZE...\n", argv[0],
                argv[0]);
        return 2;
    }
    return 0;
}
