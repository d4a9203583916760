/*
 * The stride log's decisions: what to admit, where it goes, what to demote, and which strides to
 * merge. A plain state machine, with no I/O, locks or clock.
 *
 * A stride goes round: free, open (taking segments), ready (full), being written, stored, retired
 * (emptied, but perhaps still being read or discarded), and free again.
 *
 * A simulation needs only the first group of calls: hit() for a read, invalidate() for a write,
 * and admit() then settle() for a track that leaves RAM.
 */
#pragma once

#include "cache/policy/stride_rules.h"
#include "cache/stride/layout.h"

#define STRIDE_NONE UINT32_MAX /* no slot, or no stride */
#define STRIDE_ID_LIMIT (1ULL << 40)

struct stride_policy;

/* NULL if there is no memory for it. stride_layout_init() gives the shape. */
struct stride_policy *stride_policy_create(const struct stride_shape *shape,
                                           const struct stride_rules *rules);
void stride_policy_destroy(struct stride_policy *policy);

/* The segments held. `slots`, if not NULL, gets the slot of each. */
uint16_t stride_policy_find(const struct stride_policy *policy, uint64_t id,
                            uint32_t slots[TRACK_SEGMENTS]);
/* Moves the track, if it is held, to the recent end. */
void stride_policy_hit(struct stride_policy *policy, uint64_t id);
void stride_policy_invalidate(struct stride_policy *policy, uint64_t id, uint16_t mask);
/* Returns the segments that were given a new slot. `slots`, if not NULL, gets those. */
uint16_t stride_policy_admit(struct stride_policy *policy, uint64_t id, uint16_t mask,
                             enum stride_claim claim, uint32_t slots[TRACK_SEGMENTS]);
/* Says that no client has used these segments, which were just admitted. */
void stride_policy_note_unused(struct stride_policy *policy, uint64_t id, uint16_t mask);
/* Completes all writes and consolidation that are due, as infinitely fast SSDs would. */
void stride_policy_settle(struct stride_policy *policy);

/* In segments, unless they name strides. */
struct stride_counts {
    uint64_t capacity;
    uint64_t held;  /* can be found */
    uint64_t valid; /* held, and not demoted */
    uint64_t ready; /* held, and not yet written */
    uint64_t free_strides;

    /* These only rise. */
    uint64_t admitted, already_held, declined_one_time, declined_no_room;
    uint64_t invalidated, demoted, spared, revived, moved;
    uint64_t written_strides, merged_strides, freed_strides;
};

const struct stride_counts *stride_policy_counts(const struct stride_policy *policy);
size_t stride_policy_memory_bytes(const struct stride_policy *policy);

/* The rest is for a driver with real devices. */

enum demotion_state {
    DEMOTION_NONE,
    DEMOTION_READY,    /* waits for its stride to fill and be written */
    DEMOTION_COMPLETE, /* all that is held of it is on the SSDs */
};

enum demotion_state stride_policy_state(const struct stride_policy *policy, uint64_t id);
/* False only if nothing of the track is held. Alone here, it may race with the other calls. */
bool stride_policy_may_hold(const struct stride_policy *policy, uint64_t id);
/* Which segment of which track a slot holds, as id * TRACK_SEGMENTS + segment; false if none. */
bool stride_policy_key(const struct stride_policy *policy, uint32_t slot, uint64_t *key);
uint32_t stride_policy_valid_count(const struct stride_policy *policy, uint32_t stride);
/* Whether a whole track would find slots. */
bool stride_policy_has_room(const struct stride_policy *policy);
bool stride_policy_admits_strangers(const struct stride_policy *policy);

bool stride_policy_has_ready(const struct stride_policy *policy);
/* The next stride to write, or STRIDE_NONE. */
uint32_t stride_policy_take_ready(struct stride_policy *policy);
void stride_policy_written(struct stride_policy *policy, uint32_t stride);
/* Makes the open strides ready, full or not. */
void stride_policy_seal(struct stride_policy *policy);

#define STRIDE_VICTIMS_MAX 8

struct stride_plan {
    uint32_t target; /* STRIDE_NONE if the victims hold nothing valid */
    unsigned victim_count;
    uint32_t victims[STRIDE_VICTIMS_MAX];
};

enum stride_planning {
    STRIDE_PLAN_NOTHING,
    STRIDE_PLAN_AGAIN, /* demoted a batch of tracks, and has more to do */
    STRIDE_PLAN_MADE,
};

/* One plan at a time: move each slot that the victims still hold, finish, then release each. */
enum stride_planning stride_policy_plan(struct stride_policy *policy, struct stride_plan *plan);
/* Returns the segment's new slot, in the target. It keeps its recency. */
uint32_t stride_policy_move(struct stride_policy *policy, const struct stride_plan *plan,
                            uint32_t slot);
/* Retires the victims with whatever was not moved. Admissions fill the rest of the target. */
void stride_policy_finish(struct stride_policy *policy, const struct stride_plan *plan);
void stride_policy_release(struct stride_policy *policy, uint32_t stride);
/* Whether stride_policy_plan() may have something to do. */
bool stride_policy_wants_plan(const struct stride_policy *policy);

/* Moves a segment off a bad spot, to an open stride. STRIDE_NONE if there is no room. */
uint32_t stride_policy_relocate(struct stride_policy *policy, uint32_t slot);
/* Empties a slot, if it is in use. */
void stride_policy_forget(struct stride_policy *policy, uint32_t slot);
/* Gives out no more slots in that strip of any stride. At least one strip must remain. */
void stride_policy_lose_strip(struct stride_policy *policy, unsigned strip);
/* Puts back a segment that was found at start, as the most recent. Precedes all other changes. */
void stride_policy_restore(struct stride_policy *policy, uint32_t slot, uint64_t key);
/* Says that a key will soon be restored, so that the cache misses of many overlap. */
void stride_policy_expect(const struct stride_policy *policy, uint64_t key);
/* The strides that were written or lost a segment since, in that order; then STRIDE_NONE. */
uint32_t stride_policy_take_changed(struct stride_policy *policy);
uint32_t stride_policy_changed_count(const struct stride_policy *policy);
bool stride_policy_is_stored(const struct stride_policy *policy, uint32_t stride);

void stride_policy_set_rules(struct stride_policy *policy, const struct stride_rules *rules);
void stride_policy_reset_adaptation(struct stride_policy *policy);
