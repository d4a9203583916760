#include "cache/request/overlaps.h"

#include <assert.h>

#include "base/memory.h"

/* A short claim is no longer than a region, so it ends in the one where it begins or the next. */
#define REGION_BYTES MIB
#define BUCKETS 256U

void overlaps_init(struct overlaps *overlaps, struct scheduler *scheduler)
{
    overlaps->scheduler = scheduler;
    mutex_init(&overlaps->lock);
    list_init(&overlaps->long_claims);
}

void overlaps_destroy(struct overlaps *overlaps)
{
    assert(overlaps->count == 0);
    free(overlaps->buckets);
}

static void add(struct overlaps *overlaps, struct volume_claim *claim)
{
    assert_locked(&overlaps->lock);
    assert(!claim->number && claim->length);
    if (!overlaps->buckets) {
        overlaps->buckets = must_calloc(BUCKETS, sizeof *overlaps->buckets);
        for (unsigned i = 0; i < BUCKETS; i++)
            list_init(&overlaps->buckets[i]);
    }
    claim->number = ++overlaps->last_number;
    list_init(&claim->followers);
    list_append(claim->length > REGION_BYTES
                    ? &overlaps->long_claims
                    : &overlaps->buckets[claim->offset / REGION_BYTES % BUCKETS],
                &claim->link);
    overlaps->count++;
}

void overlaps_list(struct overlaps *overlaps, struct volume_claim *claim)
{
    SCOPED_LOCK(&overlaps->lock);
    add(overlaps, claim);
}

void overlaps_unlist(struct overlaps *overlaps, struct volume_claim *claim)
{
    SCOPED_LOCK(&overlaps->lock);
    assert(claim->number && overlaps->count);
    list_remove(&claim->link);
    claim->number = 0;
    overlaps->count--;
    for (struct waiter *follower; (follower = waiter_pop(&claim->followers));)
        scheduler_complete(overlaps->scheduler, follower, 0);
}

/* The newest that fits, so that many writes to one place form a chain and wake one by one. */
static struct volume_claim *find_in(struct list *list, const struct volume_claim *range,
                                    uint64_t before_number)
{
    for (struct list *link = list->previous; link != list; link = link->previous) {
        struct volume_claim *claim = container_of(link, struct volume_claim, link);
        if (claim->number < before_number && claim->offset < range->offset + range->length &&
            range->offset < claim->offset + claim->length)
            return claim;
    }
    return NULL;
}

static struct volume_claim *find_older(struct overlaps *overlaps, const struct volume_claim *range,
                                       uint64_t before_number)
{
    uint64_t first = (range->offset - min_u64(range->offset, REGION_BYTES)) / REGION_BYTES;
    uint64_t end = min_u64(divide_up(range->offset + range->length, REGION_BYTES), first + BUCKETS);
    struct volume_claim *older = NULL;

    for (uint64_t region = first; region < end && !older; region++)
        older = find_in(&overlaps->buckets[region % BUCKETS], range, before_number);
    return older ? older : find_in(&overlaps->long_claims, range, before_number);
}

int overlaps_admit(struct overlaps *overlaps, struct volume_claim *own,
                   const struct volume_claim *cover, struct waiter *waiter)
{
    if (overlaps->count == 0)
        return 0;

    SCOPED_LOCK(&overlaps->lock);
    assert(!cover || (cover->number && cover->offset <= own->offset &&
                      own->offset + own->length <= cover->offset + cover->length));
    uint64_t number = cover ? cover->number : own->number;
    struct volume_claim *older = find_older(overlaps, own, number ? number : UINT64_MAX);
    if (!older)
        return 0;
    if (!number)
        add(overlaps, own);
    return waiter_append(&older->followers, waiter, &overlaps->lock) ? -EINPROGRESS : -ECANCELED;
}
