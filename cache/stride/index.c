#include "cache/stride/index.h"

#include <assert.h>
#include <stdlib.h>

#define SLOTS_PER_BUCKET 2

static struct slot_bucket *bucket_of(const struct slot_index *index, uint64_t id)
{
    return &index->buckets[(hash_u64(id) >> 32) * index->bucket_count >> 32];
}

static uint32_t filter_bits(uint64_t id)
{
    uint64_t hash = hash_u64(id);
    return 1U << (hash & 31) | 1U << (hash >> 5 & 31) | 1U << (hash >> 10 & 31);
}

bool slot_index_init(struct slot_index *index, uint32_t slot_count)
{
    *index = (struct slot_index){
        .slot_count = slot_count,
        .bucket_count = slot_count / SLOTS_PER_BUCKET + 1,
        .oldest = STRIDE_NONE,
        .newest = STRIDE_NONE,
    };
    index->slots = calloc(slot_count, sizeof *index->slots);
    index->buckets = calloc(index->bucket_count, sizeof *index->buckets);
    if (!index->slots || !index->buckets)
        return false;
    for (uint32_t i = 0; i < index->bucket_count; i++)
        index->buckets[i].first = STRIDE_NONE;
    return true;
}

void slot_index_destroy(struct slot_index *index)
{
    free(index->slots);
    free(index->buckets);
}

size_t slot_index_bytes(const struct slot_index *index)
{
    return index->slot_count * sizeof *index->slots + index->bucket_count * sizeof *index->buckets;
}

void slot_index_prefetch(const struct slot_index *index, uint64_t id)
{
    __builtin_prefetch(bucket_of(index, id), 1);
}

bool slot_index_may_hold(const struct slot_index *index, uint64_t id)
{
    uint32_t bits = filter_bits(id);
    return (atomic_load(&bucket_of(index, id)->filter) & bits) == bits;
}

uint16_t slot_index_find(const struct slot_index *index, uint64_t id,
                         uint32_t slots[TRACK_SEGMENTS])
{
    if (!slot_index_may_hold(index, id))
        return 0;
    uint16_t mask = 0;
    for (uint32_t at = bucket_of(index, id)->first; at != STRIDE_NONE; at = index->slots[at].next) {
        const struct slot *slot = &index->slots[at];
        if (slot_id(slot) != id)
            continue;
        mask |= 1U << slot->segment;
        if (slots)
            slots[slot->segment] = at;
    }
    return mask;
}

static uint32_t *link_from_older(struct slot_index *index, const struct slot *slot)
{
    return slot->older == STRIDE_NONE ? &index->oldest : &index->slots[slot->older].newer;
}

static uint32_t *link_from_newer(struct slot_index *index, const struct slot *slot)
{
    return slot->newer == STRIDE_NONE ? &index->newest : &index->slots[slot->newer].older;
}

static void join_lru(struct slot_index *index, uint32_t at)
{
    const struct slot *slot = &index->slots[at];
    *link_from_older(index, slot) = at;
    *link_from_newer(index, slot) = at;
}

static void leave_lru(struct slot_index *index, const struct slot *slot)
{
    if (slot->state != SLOT_VALID)
        return;
    *link_from_older(index, slot) = slot->newer;
    *link_from_newer(index, slot) = slot->older;
}

void slot_index_refresh(struct slot_index *index, uint32_t slot)
{
    struct slot *record = &index->slots[slot];
    leave_lru(index, record);
    record->state = SLOT_VALID;
    record->older = index->newest;
    record->newer = STRIDE_NONE;
    join_lru(index, slot);
}

void slot_index_demote(struct slot_index *index, uint32_t slot)
{
    leave_lru(index, &index->slots[slot]);
    index->slots[slot].state = SLOT_LINGERING;
}

void slot_index_insert(struct slot_index *index, uint32_t slot, uint64_t id, unsigned segment)
{
    assert(id < STRIDE_ID_LIMIT && index->slots[slot].state == SLOT_EMPTY);
    struct slot_bucket *bucket = bucket_of(index, id);
    index->slots[slot] = (struct slot){
        .id_low = (uint32_t)id,
        .id_high = (uint8_t)(id >> 32),
        .segment = (uint8_t)segment,
        .next = bucket->first,
    };
    bucket->first = slot;
    atomic_store_explicit(&bucket->filter, bucket->filter | filter_bits(id), memory_order_release);
    slot_index_refresh(index, slot);
}

void slot_index_remove(struct slot_index *index, uint64_t id, uint16_t mask)
{
    struct slot_bucket *bucket = bucket_of(index, id);
    uint32_t filter = 0;
    for (uint32_t *link = &bucket->first; *link != STRIDE_NONE;) {
        struct slot *slot = &index->slots[*link];
        if (slot_id(slot) == id && mask >> slot->segment & 1) {
            leave_lru(index, slot);
            slot->state = SLOT_EMPTY;
            *link = slot->next;
        } else {
            filter |= filter_bits(slot_id(slot));
            link = &slot->next;
        }
    }
    atomic_store_explicit(&bucket->filter, filter, memory_order_release);
}

void slot_index_move(struct slot_index *index, uint32_t from, uint32_t to)
{
    struct slot *slot = &index->slots[from];
    assert(slot->state != SLOT_EMPTY && index->slots[to].state == SLOT_EMPTY);
    uint32_t *link = &bucket_of(index, slot_id(slot))->first;
    while (*link != from)
        link = &index->slots[*link].next;
    *link = to;
    index->slots[to] = *slot;
    if (slot->state == SLOT_VALID)
        join_lru(index, to);
    slot->state = SLOT_EMPTY;
}
