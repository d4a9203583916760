#include "cache/stage/shelf.h"

#include "cache/stage/instance.h"

_Static_assert(TRACK_ID_LIMIT <= STRIDE_FAVOURED_IDS, "the catalog must never give these ids out");
_Static_assert(SHELF_PAGES == TRACK_SEGMENTS, "a set of pages is one track");

static uint64_t id_of(unsigned rank, uint64_t set)
{
    return STRIDE_FAVOURED_IDS + set * POOL_RANKS_MAX + rank;
}

/* The catalog's read lock keeps it open. */
static struct stride_log *choose_log(struct tiers *tiers)
{
    catalog_assert_readable(tiers->catalog);
    instances_for_each (instance, tiers)
        if (instance->log && stride_log_is_in_service(instance->log))
            return instance->log;
    return NULL;
}

static bool get(void *context, unsigned rank, uint64_t set, unsigned index, void *pages)
{
    struct tiers *tiers = context;
    struct stride_read read = {
        .id = id_of(rank, set), .mask = (uint16_t)(1U << index), .class = IO_CLIENT, .data = pages};
    struct latch latch;

    latch_init(&latch);
    catalog_read_lock(tiers->catalog);
    struct stride_log *log = choose_log(tiers);
    bool is_held = log && stride_log_lookup(log, read.id) & read.mask;
    if (is_held) {
        latch_expect(&latch, &read.completion);
        stride_log_read(log, &read);
    }
    catalog_read_unlock(tiers->catalog);
    return !latch_finish(&latch) && is_held;
}

static void put(void *context, unsigned rank, uint64_t set, const void *const pages[SHELF_PAGES])
{
    struct tiers *tiers = context;
    uint16_t mask = 0;

    for (unsigned i = 0; i < SHELF_PAGES; i++)
        mask |= (uint16_t)((pages[i] != NULL) << i);
    SCOPED_CATALOG_READ(tiers->catalog);
    struct stride_log *log = choose_log(tiers);
    if (!log || !mask)
        return;
    stride_log_invalidate(log, id_of(rank, set), mask);
    stride_log_admit(log, id_of(rank, set), mask, mask, pages, STRIDE_CLAIM_REUSED);
}

struct sums_shelf shelf_of(struct tiers *tiers)
{
    return (struct sums_shelf){.get = get, .put = put, .context = tiers};
}
