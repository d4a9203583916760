/* The policy's view of tracks: admission, hits, invalidation and demotion. */
#include "base/memory.h"
#include "cache/stride/policy_state.h"

#define RETURNS_MAX 3
#define PASSES_MAX 7
#define FAVOURED_PASSES 3
#define SPARED_IN_A_ROW_MAX 32 /* bounds the work of one demotion */
#define MEAN_TRACKS 256

struct stride_policy *stride_policy_create(const struct stride_shape *shape,
                                           const struct stride_rules *rules)
{
    struct stride_policy *policy = must_calloc_lines(1, sizeof *policy);
    policy->shape = *shape;
    policy->stride_slots = shape_stride_slots(shape);
    policy->rules = *rules;
    policy->counts.capacity = shape_slots(shape);
    policy->counts.free_strides = shape->strides;
    policy->valid_when_full = UINT64_MAX;
    policy->strides = calloc(shape->strides, sizeof *policy->strides);
    policy->changed = calloc(shape->strides, sizeof *policy->changed);
    policy->by_valid = calloc(policy->stride_slots + 1, sizeof *policy->by_valid);
    if (!policy->strides || !policy->changed || !policy->by_valid ||
        !slot_index_init(&policy->index, shape_slots(shape)) ||
        !admission_init(&policy->admission, shape_slots(shape))) {
        stride_policy_destroy(policy);
        return NULL;
    }
    list_init(&policy->free);
    list_init(&policy->open);
    list_init(&policy->ready);
    list_init(&policy->empty);
    for (uint32_t valid = 0; valid <= policy->stride_slots; valid++)
        list_init(&policy->by_valid[valid]);
    for (uint32_t stride = 0; stride < shape->strides; stride++)
        list_append(&policy->free, &policy->strides[stride].link);
    return policy;
}

void stride_policy_destroy(struct stride_policy *policy)
{
    if (!policy)
        return;
    admission_destroy(&policy->admission);
    slot_index_destroy(&policy->index);
    free(policy->by_valid);
    free(policy->changed);
    free(policy->strides);
    free(policy);
}

size_t stride_policy_memory_bytes(const struct stride_policy *policy)
{
    return sizeof *policy + slot_index_bytes(&policy->index) + admission_bytes(&policy->admission) +
           policy->shape.strides * (sizeof *policy->strides + sizeof *policy->changed) +
           (policy->stride_slots + 1) * sizeof *policy->by_valid;
}

const struct stride_counts *stride_policy_counts(const struct stride_policy *policy)
{
    return &policy->counts;
}

void stride_policy_set_rules(struct stride_policy *policy, const struct stride_rules *rules)
{
    policy->rules = *rules;
}

void stride_policy_reset_adaptation(struct stride_policy *policy)
{
    admission_reset(&policy->admission);
    policy->mean_segments = 0;
    policy->valid_when_full = UINT64_MAX;
}

bool stride_policy_may_hold(const struct stride_policy *policy, uint64_t id)
{
    return slot_index_may_hold(&policy->index, id);
}

uint16_t stride_policy_find(const struct stride_policy *policy, uint64_t id,
                            uint32_t slots[TRACK_SEGMENTS])
{
    return slot_index_find(&policy->index, id, slots);
}

bool stride_policy_key(const struct stride_policy *policy, uint32_t slot, uint64_t *key)
{
    const struct slot *record = &policy->index.slots[slot];
    *key = slot_id(record) * TRACK_SEGMENTS + record->segment;
    return record->state != SLOT_EMPTY;
}

enum demotion_state stride_policy_state(const struct stride_policy *policy, uint64_t id)
{
    uint32_t slots[TRACK_SEGMENTS];
    uint16_t held = stride_policy_find(policy, id, slots);
    segments_for_each (segment, held)
        if (!stride_policy_is_stored(policy, slots[segment] / policy->stride_slots))
            return DEMOTION_READY;
    return held ? DEMOTION_COMPLETE : DEMOTION_NONE;
}

/* `offered` is what leaves RAM, or 0 for a hit. Returns the segments held. */
static uint16_t refresh_track(struct stride_policy *policy, uint64_t id, uint16_t offered)
{
    uint32_t slots[TRACK_SEGMENTS];
    uint16_t held = stride_policy_find(policy, id, slots);
    segments_for_each (segment, held) {
        struct slot *slot = &policy->index.slots[slots[segment]];
        slot->unused &= !(offered >> segment & 1);
        if (slot->unused)
            continue;
        slot->returns += offered && slot->returns < RETURNS_MAX;
        slot->passes = 0;
        if (slot->state == SLOT_LINGERING) {
            strides_account(policy, slots[segment], SLOT_LINGERING, SLOT_VALID);
            policy->counts.revived++;
        }
        slot_index_refresh(&policy->index, slots[segment]);
    }
    return held;
}

void stride_policy_hit(struct stride_policy *policy, uint64_t id)
{
    if (refresh_track(policy, id, 0))
        admission_note_return(&policy->admission, id);
}

/* Returns how many segments it removed. */
static unsigned remove_segments(struct stride_policy *policy, uint64_t id, uint16_t mask)
{
    uint32_t slots[TRACK_SEGMENTS];
    mask &= stride_policy_find(policy, id, slots);
    if (!mask)
        return 0;
    segments_for_each (segment, mask)
        strides_account(policy, slots[segment], policy->index.slots[slots[segment]].state,
                        SLOT_EMPTY);
    slot_index_remove(&policy->index, id, mask);
    return (unsigned)__builtin_popcount(mask);
}

void stride_policy_invalidate(struct stride_policy *policy, uint64_t id, uint16_t mask)
{
    policy->counts.invalidated += remove_segments(policy, id, mask);
}

void stride_policy_forget(struct stride_policy *policy, uint32_t slot)
{
    const struct slot *record = &policy->index.slots[slot];
    if (record->state == SLOT_EMPTY)
        return;
    strides_account(policy, slot, record->state, SLOT_EMPTY);
    slot_index_remove(&policy->index, slot_id(record), (uint16_t)(1U << record->segment));
}

void stride_policy_note_unused(struct stride_policy *policy, uint64_t id, uint16_t mask)
{
    uint32_t slots[TRACK_SEGMENTS];
    if (!mask || policy->rules.plain_lru)
        return;
    segments_for_each (segment, mask & stride_policy_find(policy, id, slots))
        policy->index.slots[slots[segment]].unused = true;
}

/* The valid segments that share the fate of the oldest slot: the used ones, or the unused. */
static uint16_t fellows_of(const struct stride_policy *policy, const struct slot *oldest,
                           uint32_t slots[TRACK_SEGMENTS])
{
    uint16_t fellows = 0;
    segments_for_each (segment, stride_policy_find(policy, slot_id(oldest), slots)) {
        const struct slot *slot = &policy->index.slots[slots[segment]];
        if (slot->state == SLOT_VALID && slot->unused == oldest->unused)
            fellows |= 1U << segment;
    }
    return fellows;
}

/* A miss costs a seek whatever its size, so a track is worth its returns over its segments. */
static bool earns_a_pass(struct stride_policy *policy, const struct slot *oldest, unsigned segments)
{
    if (slot_id(oldest) >= STRIDE_FAVOURED_IDS)
        return oldest->passes < FAVOURED_PASSES && policy->spared_in_a_row < SPARED_IN_A_ROW_MAX;
    if (policy->rules.plain_lru || oldest->unused)
        return false;
    if (oldest->passes == 0)
        policy->mean_segments += (segments - policy->mean_segments) / MEAN_TRACKS;
    double worth = (1 + oldest->returns) * policy->mean_segments / segments;
    return oldest->passes + 1 < worth && oldest->passes < PASSES_MAX &&
           policy->spared_in_a_row < SPARED_IN_A_ROW_MAX;
}

bool policy_demote_oldest(struct stride_policy *policy)
{
    if (policy->index.oldest == STRIDE_NONE)
        return false;
    const struct slot *oldest = &policy->index.slots[policy->index.oldest];
    uint32_t slots[TRACK_SEGMENTS];
    uint16_t fellows = fellows_of(policy, oldest, slots);
    unsigned segments = (unsigned)__builtin_popcount(fellows);

    if (earns_a_pass(policy, oldest, segments)) {
        unsigned passes = oldest->passes + 1;
        segments_for_each (segment, fellows) {
            policy->index.slots[slots[segment]].passes = passes;
            slot_index_refresh(&policy->index, slots[segment]);
        }
        policy->counts.spared += segments;
        policy->spared_in_a_row++;
        return true;
    }
    segments_for_each (segment, fellows) {
        strides_account(policy, slots[segment], SLOT_VALID, SLOT_LINGERING);
        slot_index_demote(&policy->index, slots[segment]);
    }
    if (policy->rules.forget_demoted)
        remove_segments(policy, slot_id(oldest), fellows);
    policy->counts.demoted += segments;
    policy->spared_in_a_row = 0;
    policy->valid_when_full = policy->counts.valid;
    return true;
}

static void fill_slot(struct stride_policy *policy, uint32_t slot, uint64_t id, unsigned segment)
{
    slot_index_insert(&policy->index, slot, id, segment);
    strides_account(policy, slot, SLOT_EMPTY, SLOT_VALID);
}

void policy_move_slot(struct stride_policy *policy, uint32_t from, uint32_t to)
{
    enum slot_state state = policy->index.slots[from].state;
    slot_index_move(&policy->index, from, to);
    strides_account(policy, from, state, SLOT_EMPTY);
    strides_account(policy, to, SLOT_EMPTY, state);
    policy->counts.moved++;
}

uint32_t stride_policy_relocate(struct stride_policy *policy, uint32_t slot)
{
    uint32_t to = strides_take_any_slot(policy);
    if (to != STRIDE_NONE)
        policy_move_slot(policy, slot, to);
    return to;
}

void stride_policy_expect(const struct stride_policy *policy, uint64_t key)
{
    slot_index_prefetch(&policy->index, key / TRACK_SEGMENTS);
}

void stride_policy_restore(struct stride_policy *policy, uint32_t slot, uint64_t key)
{
    uint64_t id = key / TRACK_SEGMENTS;
    unsigned segment = key % TRACK_SEGMENTS;
    /* A ledger written during a merge may list a segment in both its places. */
    remove_segments(policy, id, (uint16_t)(1U << segment));
    uint32_t stride = slot / policy->stride_slots;
    if (policy->strides[stride].state == STRIDE_FREE)
        strides_set_state(policy, stride, STRIDE_STORED);
    fill_slot(policy, slot, id, segment);
}

/* Full means that more would push other tracks out. Invalidations can end that. */
static bool is_full(const struct stride_policy *policy)
{
    uint64_t slack = (uint64_t)policy->shape.reserve * policy->stride_slots;
    return policy->counts.valid + slack >= policy->valid_when_full;
}

bool stride_policy_admits_strangers(const struct stride_policy *policy)
{
    enum stride_admission rule = policy->rules.admission;
    return !is_full(policy) || rule == STRIDE_ADMIT_ALL ||
           (rule == STRIDE_ADMIT_ADAPTIVE && admission_strangers_return(&policy->admission));
}

uint16_t stride_policy_admit(struct stride_policy *policy, uint64_t id, uint16_t mask,
                             enum stride_claim claim, uint32_t slots[TRACK_SEGMENTS])
{
    uint16_t held = refresh_track(policy, id, mask);
    uint16_t wanted = mask & ~held;
    policy->counts.already_held += (unsigned)__builtin_popcount(mask & held);
    if (!wanted)
        return 0;
    unsigned segments = (unsigned)__builtin_popcount(wanted);
    if (!admission_note_return(&policy->admission, id) && !held && claim == STRIDE_CLAIM_NONE) {
        admission_note_stranger(&policy->admission, id, segments);
        if (!stride_policy_admits_strangers(policy)) {
            policy->counts.declined_one_time += segments;
            return 0;
        }
    }
    uint16_t placed = 0;
    segments_for_each (segment, wanted) {
        uint32_t slot = strides_take_any_slot(policy);
        if (slot == STRIDE_NONE)
            break;
        fill_slot(policy, slot, id, segment);
        placed |= 1U << segment;
        if (slots)
            slots[segment] = slot;
    }
    policy->counts.admitted += (unsigned)__builtin_popcount(placed);
    policy->counts.declined_no_room += (unsigned)__builtin_popcount(wanted & ~placed);
    return placed;
}
