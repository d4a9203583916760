/*
 * Finds the slots of a track, and keeps the order of recency.
 *
 * There is one record for each slot and none for a track, so the size does not depend on how many
 * segments a track has. A track's slots share a hash chain, and move through the LRU list together.
 */
#pragma once

#include <stdatomic.h>

#include "cache/stride/policy.h"

enum slot_state {
    SLOT_EMPTY,
    SLOT_VALID,     /* in a hash chain and on the LRU list */
    SLOT_LINGERING, /* demoted: in a hash chain only */
};

struct slot {
    uint32_t id_low;
    uint8_t id_high, segment, state;
    uint8_t returns : 2; /* how often its track has left RAM again since */
    uint8_t passes : 3;  /* through the LRU list since its track was last hit */
    bool unused : 1;     /* staged on a guess, and no client has wanted it yet */
    uint32_t next;       /* in the hash chain */
    uint32_t older, newer;
};

struct slot_bucket {
    uint32_t first;
    _Atomic uint32_t filter; /* a Bloom filter of the chain's ids, read without the user's lock */
};

struct slot_index {
    struct slot *slots;
    struct slot_bucket *buckets;
    uint32_t slot_count, bucket_count;
    _Alignas(CACHE_LINE_BYTES) uint32_t oldest; /* apart from what the filter's readers use */
    uint32_t newest;
};

static inline uint64_t slot_id(const struct slot *slot)
{
    return (uint64_t)slot->id_high << 32 | slot->id_low;
}

/* False if there is no memory. */
bool slot_index_init(struct slot_index *index, uint32_t slot_count);
void slot_index_destroy(struct slot_index *index);
size_t slot_index_bytes(const struct slot_index *index);

void slot_index_prefetch(const struct slot_index *index, uint64_t id);
bool slot_index_may_hold(const struct slot_index *index, uint64_t id);
uint16_t slot_index_find(const struct slot_index *index, uint64_t id,
                         uint32_t slots[TRACK_SEGMENTS]);
/* The slot must be empty and the segment absent. It becomes valid, and the most recent. */
void slot_index_insert(struct slot_index *index, uint32_t slot, uint64_t id, unsigned segment);
void slot_index_remove(struct slot_index *index, uint64_t id, uint16_t mask);
/* Puts the empty slot `to` in the place of `from`. The filter never wavers meanwhile. */
void slot_index_move(struct slot_index *index, uint32_t from, uint32_t to);
/* Makes a slot that is in use valid, and the most recent. */
void slot_index_refresh(struct slot_index *index, uint32_t slot);
/* Makes a valid slot linger. */
void slot_index_demote(struct slot_index *index, uint32_t slot);

/* NOLINTBEGIN(bugprone-macro-parentheses): `segment` is being declared. */
#define segments_for_each(segment, mask)                                                           \
    for (unsigned segment##_left = (mask), segment;                                                \
         segment##_left && (segment = (unsigned)__builtin_ctz(segment##_left), true);              \
         segment##_left &= segment##_left - 1)
/* NOLINTEND(bugprone-macro-parentheses) */
