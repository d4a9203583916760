/* What only looks must never wait for a device, and what it sees must be within bounds. */
#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "sim/scheduler.h"
#include "tests/simulator/actors.h"
#include "tests/simulator/inventory.h"

#define LOOK_PATIENCE_NS (3 * NS_PER_S) /* a simulated thread can be held up for a while */
#define RAM_BYTES_MAX (8 * MIB)         /* the most that any seed gives an instance */

static void note_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                        uint64_t value)
{
    (void)type;
    expect(value < UINT64_MAX / 2, "%s.%s has gone below zero", sink->kind, name);
    sim_note(value);
}

static void look_at_caches(struct cache_status *last)
{
    AUTO_FREE struct cache_status *caches = NULL;
    size_t count = storage_list_caches(world.storage, &caches);

    for (const struct cache_status *cache = caches; cache < caches + count; cache++) {
        expect(cache->ram_used_bytes <= RAM_BYTES_MAX, "cache %s takes %" PRIu64 " bytes",
               cache->name, cache->ram_used_bytes);
        if (strcmp(cache->name, "default") != 0)
            continue;
        world.tally->ram_hit_bytes += cache->ram_hit_bytes - last->ram_hit_bytes;
        world.tally->ssd_hit_bytes += cache->ssd_hit_bytes - last->ssd_hit_bytes;
        world.tally->miss_bytes += cache->miss_bytes - last->miss_bytes;
        *last = *cache;
    }
}

static void look_at_a_volume(void)
{
    const struct subject *subject = inventory_pick(chance(50));
    struct volume_status status;
    struct error error;
    if (!subject)
        return;

    struct export_name name = subject->name;
    if (!storage_get_volume(world.storage, name.text, &status, &error))
        expect(status.mapped_bytes <= round_up(status.size_bytes, TRACK_BYTES),
               "%s maps more than its size", name.text);
}

void *watcher_run(void *unused)
{
    AUTO_FREE struct cache_status *last = must_calloc(1, sizeof *last);
    struct stats_sink sink = {.put = note_figure};
    struct storage_status status;

    (void)unused;
    while (!world.is_ending) {
        thread_sleep(any_scale(1000) * NS_PER_MS);
        uint64_t began_ns = clock_now_ns();
        storage_get_status(world.storage, &status);
        expect(status.used_bytes <= status.size_bytes, "the pool uses more than it has");
        expect(status.modified_bytes <= status.journal_bytes, "more is modified than can be");
        look_at_caches(last);
        look_at_a_volume();
        storage_report(world.storage, &sink);
        expect(clock_now_ns() - began_ns < LOOK_PATIENCE_NS, "a look at the figures had to wait");
    }
    return NULL;
}
