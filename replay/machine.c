#include "replay/machine.h"

#include <string.h>
#include <sys/mman.h>

#include "backend/map/catalog.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/size.h"
#include "base/thread.h"
#include "replay/hardware.h"

#define VOLUME_NAME "trace"
/* The maps of this much take about a gigabyte. */
#define SPAN_BYTES_MAX (64 * TIB)
#define LOG_BYTES_MIN (4 * MIB)
/* Room for a request that is widened to whole segments. */
#define ZEROS_BYTES (VOLUME_REQUEST_BYTES_MAX + SEGMENT_BYTES)
#define SETTLE_NS NS_PER_S

struct machine {
    struct hardware hardware;
    void *zeros; /* the buffer of all requests, as reads bring only zeros */
    int (*transfer)(struct machine *machine, bool is_write, uint64_t offset, size_t length);

    struct device *disk;     /* one disk with no cache */
    struct pool *pool;       /* an array with no cache and no checksums */
    struct storage *storage; /* otherwise, these two */
    struct volume *volume;
};

static int transfer_with_disk(struct machine *machine, bool is_write, uint64_t offset,
                              size_t length)
{
    return is_write ? device_write(machine->disk, offset, machine->zeros, length)
                    : device_read(machine->disk, offset, machine->zeros, length);
}

static struct rank *rank_of(const struct machine *machine)
{
    return pool_rank(machine->pool, 0);
}

static int transfer_with_rank(struct machine *machine, bool is_write, uint64_t offset,
                              size_t length)
{
    if (is_write) {
        struct rank_piece piece = {offset, length, machine->zeros, RANK_PIECE_PRECIOUS};
        return rank_write(rank_of(machine), &piece, 1, 0);
    }
    return rank_read_and_wait(rank_of(machine), round_down(offset, SEGMENT_BYTES), machine->zeros,
                              round_up(offset % SEGMENT_BYTES + length, SEGMENT_BYTES));
}

static void end_volume_request(struct volume_request *request)
{
    completion_finish(request->context, request->error);
}

static int transfer_with_volume(struct machine *machine, bool is_write, uint64_t offset,
                                size_t length)
{
    struct completion ended;
    struct latch latch;
    struct volume_request request = {
        .operation = is_write ? VOLUME_WRITE : VOLUME_READ,
        .offset = offset,
        .length = length,
        .data = machine->zeros,
        .done = end_volume_request,
        .context = &ended,
    };
    latch_init(&latch);
    latch_expect(&latch, &ended);
    if (volume_submit(machine->volume, &request))
        end_volume_request(&request);
    return latch_finish(&latch);
}

static int open_disk(struct machine *machine, struct error *error)
{
    struct device_source *source = sim_disks_source(machine->hardware.disks);
    int result =
        source->open(source, machine->hardware.rank.devices.paths[0], false, &machine->disk, error);
    if (!result)
        device_set_rotational(machine->disk, true);
    machine->transfer = transfer_with_disk;
    return result;
}

static int open_rank(struct machine *machine, uint64_t span_bytes, struct error *error)
{
    const struct pool_config *config = &machine->hardware.config.pool;

    machine->transfer = transfer_with_rank;
    if (pool_format(config, false, error) || pool_open(config, 0, &machine->pool, error))
        return -error->code;
    rank_mark_used(rank_of(machine), 0, span_bytes);
    return pool_start(machine->pool, error);
}

static int open_volume(struct machine *machine, uint64_t span_bytes, struct error *error)
{
    const struct storage_config *config = &machine->hardware.config;

    machine->transfer = transfer_with_volume;
    storage_assume_only_zeros();
    if (storage_format(config, false, error) || storage_open(config, 0, &machine->storage, error) ||
        storage_create_volume(machine->storage, VOLUME_NAME, round_up(span_bytes, EXTENT_BYTES),
                              (struct setting_list){0}, error) ||
        storage_assume_written(machine->storage, VOLUME_NAME, error) ||
        storage_drain(machine->storage, error))
        return -error->code;
    int result = volume_open(machine->storage, VOLUME_NAME, &machine->volume);
    return result ? error_set(error, -result, "cannot open the volume: %s", strerror(-result)) : 0;
}

/* Waits for what the disks still have to do, such as prestages and the writes in their caches. */
static void settle(struct machine *machine, struct hdd_work *reads, struct hdd_work *writes)
{
    uint64_t before;
    hardware_get_work(&machine->hardware, reads, writes);
    do {
        before = reads->busy_ns + writes->busy_ns;
        thread_sleep(SETTLE_NS);
        hardware_get_work(&machine->hardware, reads, writes);
    } while (reads->busy_ns + writes->busy_ns != before);
}

int machine_start(const struct play_setup *setup, uint64_t span_bytes, struct machine **started,
                  struct error *error)
{
    if (setup->log_bytes && setup->log_bytes < LOG_BYTES_MIN)
        return error_set(error, EINVAL, "a stride log cannot be %s; give --ssd 0, or at least %s",
                         size_format(setup->log_bytes).text, size_format(LOG_BYTES_MIN).text);
    if (span_bytes > SPAN_BYTES_MAX)
        return error_set(
            error, EINVAL,
            "the trace spreads over %s, and %s is the most; give --pack a smaller size",
            size_format(span_bytes).text, size_format(SPAN_BYTES_MAX).text);

    struct machine *machine = must_calloc(1, sizeof *machine);
    hardware_init(&machine->hardware, setup, span_bytes);
    machine->zeros = must_map(ZEROS_BYTES);
    int result = hardware_is_bare(setup) ? open_disk(machine, error)
                 : setup->uncached       ? open_rank(machine, span_bytes, error)
                                         : open_volume(machine, span_bytes, error);
    if (result) {
        machine_destroy(machine);
        return result;
    }
    struct hdd_work reads, writes;
    settle(machine, &reads, &writes);
    sim_disks_reset_counters(machine->hardware.disks);
    *started = machine;
    return 0;
}

int machine_perform(struct machine *machine, const struct trace_request *request)
{
    int result = 0;
    for (uint64_t done = 0; !result && done < request->length; done += VOLUME_REQUEST_BYTES_MAX)
        result = machine->transfer(machine, request->is_write, request->offset + done,
                                   min_u64(request->length - done, VOLUME_REQUEST_BYTES_MAX));
    return result;
}

bool machine_is_drained(struct machine *machine)
{
    struct storage_status status = {.drained = true};
    if (machine->volume)
        storage_get_status(machine->storage, &status);
    return status.drained;
}

struct figure_sink {
    struct stats_sink sink;
    struct play_result *result;
};

static void take_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                        uint64_t value)
{
    struct play_result *result = container_of(sink, struct figure_sink, sink)->result;
    const struct {
        const char *name;
        uint64_t *field;
    } wanted[] = {
        {"ram_hit_bytes", &result->ram_bytes},
        {"ssd_hit_bytes", &result->log_bytes},
        {"journal_hit_bytes", &result->journal_bytes},
        {"miss_bytes", &result->disk_bytes},
        {"prestaged_bytes", &result->prestaged_bytes},
        {"prestage_wasted_bytes", &result->wasted_prestage_bytes},
        {"log_written_bytes", &result->log_written_bytes},
    };
    (void)type;
    for (size_t i = 0; i < ARRAY_LENGTH(wanted); i++)
        if (strcmp(sink->kind, "cache") == 0 && strcmp(name, wanted[i].name) == 0)
            *wanted[i].field = value;
}

static int take_cache_figures(struct machine *machine, struct play_result *result,
                              struct error *error)
{
    struct figure_sink figures = {.sink.put = take_figure, .result = result};

    result->journal_written_bytes =
        sim_disk_counters(machine->hardware.disks, HARDWARE_JOURNAL_NAME).write_bytes;
    storage_report(machine->storage, &figures.sink);
    result->log_bytes -= result->journal_bytes;

    /* What was prestaged and is still unread counts as wasted once it has left RAM. */
    if (storage_drop_cache(machine->storage, HARDWARE_CACHE_NAME, error))
        return -error->code;
    struct play_result after_drop = {0};
    figures.result = &after_drop;
    storage_report(machine->storage, &figures.sink);
    result->wasted_prestage_bytes = after_drop.wasted_prestage_bytes;
    return 0;
}

int machine_finish(struct machine *machine, struct play_result *result, struct error *error)
{
    if (machine->volume && storage_drain(machine->storage, error))
        return -error->code;
    settle(machine, &result->disk_reads, &result->disk_writes);
    if (machine->volume)
        return take_cache_figures(machine, result, error);
    result->disk_bytes = result->read_bytes;
    return 0;
}

void machine_destroy(struct machine *machine)
{
    if (machine->disk)
        device_close(machine->disk);
    if (machine->pool)
        pool_abandon(machine->pool);
    if (machine->volume)
        volume_close(machine->volume);
    if (machine->storage)
        storage_abandon(machine->storage);
    hardware_destroy(&machine->hardware);
    munmap(machine->zeros, ZEROS_BYTES);
    free(machine);
}
