/* The policy's view of strides: their states, their counts, and the handing out of slots. */
#include <assert.h>

#include "cache/stride/policy_state.h"

static bool is_buffered(enum stride_state state)
{
    return state >= STRIDE_OPEN && state <= STRIDE_WRITING;
}

bool stride_policy_is_stored(const struct stride_policy *policy, uint32_t stride)
{
    enum stride_state state = policy->strides[stride].state;
    return state == STRIDE_STORED || state == STRIDE_VICTIM;
}

static void note_change(struct stride_policy *policy, uint32_t stride)
{
    if (policy->strides[stride].changed || !stride_policy_is_stored(policy, stride))
        return;
    policy->strides[stride].changed = true;
    policy->changed[(policy->changed_first + policy->changed_count++) % policy->shape.strides] =
        stride;
}

uint32_t stride_policy_take_changed(struct stride_policy *policy)
{
    if (!policy->changed_count)
        return STRIDE_NONE;
    uint32_t stride = policy->changed[policy->changed_first];
    policy->changed_first = (policy->changed_first + 1) % policy->shape.strides;
    policy->changed_count--;
    policy->strides[stride].changed = false;
    return stride;
}

uint32_t stride_policy_changed_count(const struct stride_policy *policy)
{
    return policy->changed_count;
}

static void file_stored(struct stride_policy *policy, struct stride *stride)
{
    list_remove(&stride->link);
    list_append(stride->held ? &policy->by_valid[stride->valid] : &policy->empty, &stride->link);
    if (stride->valid < policy->lowest_valid)
        policy->lowest_valid = stride->valid;
}

void strides_account(struct stride_policy *policy, uint32_t slot, enum slot_state from,
                     enum slot_state to)
{
    uint32_t number = slot / policy->stride_slots;
    struct stride *stride = &policy->strides[number];
    int held = (to != SLOT_EMPTY) - (from != SLOT_EMPTY);
    int valid = (to == SLOT_VALID) - (from == SLOT_VALID);
    stride->held += held;
    stride->valid += valid;
    policy->counts.held += held;
    policy->counts.valid += valid;
    if (is_buffered(stride->state))
        policy->counts.ready += held;
    if (held)
        note_change(policy, number);
    if (stride->state == STRIDE_STORED)
        file_stored(policy, stride);
}

static void tally_state(struct stride_policy *policy, const struct stride *stride, int sign)
{
    if (stride->state == STRIDE_FREE) {
        policy->counts.free_strides += sign;
    } else if (stride->state == STRIDE_RETIRED) {
        policy->retired += sign;
    } else if (is_buffered(stride->state)) {
        policy->buffered += sign;
        policy->counts.ready += sign * stride->held;
    }
}

void strides_set_state(struct stride_policy *policy, uint32_t stride, enum stride_state state)
{
    struct stride *record = &policy->strides[stride];
    tally_state(policy, record, -1);
    record->state = state;
    tally_state(policy, record, +1);
    list_remove(&record->link);
    switch (state) {
    case STRIDE_FREE:
        assert(!record->held);
        record->cursor = 0;
        list_append(&policy->free, &record->link);
        break;
    case STRIDE_OPEN:
        list_append(&policy->open, &record->link);
        break;
    case STRIDE_READY:
        list_append(&policy->ready, &record->link);
        break;
    case STRIDE_STORED:
        file_stored(policy, record);
        break;
    default:
        break;
    }
}

/* Steps over lost strips. False if the stride has no slot left. */
static bool find_usable_slot(const struct stride_policy *policy, struct stride *stride)
{
    uint32_t strip_slots = policy->shape.strip_slots;
    while (stride->cursor < policy->stride_slots &&
           policy->lost_strips >> (stride->cursor / strip_slots) & 1)
        stride->cursor = (uint16_t)round_up(stride->cursor + 1U, strip_slots);
    return stride->cursor < policy->stride_slots;
}

uint32_t strides_take_slot(struct stride_policy *policy, uint32_t stride)
{
    struct stride *record = &policy->strides[stride];
    uint32_t slot = STRIDE_NONE;
    if (find_usable_slot(policy, record))
        slot = stride * policy->stride_slots + record->cursor++;
    if (!find_usable_slot(policy, record) && record->state == STRIDE_OPEN)
        strides_set_state(policy, stride, STRIDE_READY);
    return slot;
}

uint32_t strides_take_open_slot(struct stride_policy *policy)
{
    uint32_t slot = STRIDE_NONE;
    while (slot == STRIDE_NONE && !list_is_empty(&policy->open))
        slot = strides_take_slot(policy, stride_number(policy, policy->open.next));
    return slot;
}

/* The last free stride and the last buffer are kept for consolidation, which makes more. */
bool stride_policy_has_room(const struct stride_policy *policy)
{
    return policy->counts.free_strides > 1 && policy->buffered + 1 < policy->shape.buffers;
}

uint32_t strides_take_any_slot(struct stride_policy *policy)
{
    uint32_t slot = strides_take_open_slot(policy);
    if (slot != STRIDE_NONE || !stride_policy_has_room(policy))
        return slot;
    strides_set_state(policy, stride_number(policy, policy->free.next), STRIDE_OPEN);
    return strides_take_open_slot(policy);
}

void stride_policy_lose_strip(struct stride_policy *policy, unsigned strip)
{
    policy->lost_strips |= 1U << strip;
    assert((uint32_t)__builtin_popcount(policy->lost_strips) < policy->shape.strips);
}

void stride_policy_seal(struct stride_policy *policy)
{
    while (!list_is_empty(&policy->open))
        strides_set_state(policy, stride_number(policy, policy->open.next), STRIDE_READY);
}

bool stride_policy_has_ready(const struct stride_policy *policy)
{
    return !list_is_empty(&policy->ready);
}

uint32_t stride_policy_take_ready(struct stride_policy *policy)
{
    if (!stride_policy_has_ready(policy))
        return STRIDE_NONE;
    uint32_t stride = stride_number(policy, policy->ready.next);
    strides_set_state(policy, stride, STRIDE_WRITING);
    return stride;
}

void stride_policy_written(struct stride_policy *policy, uint32_t stride)
{
    assert(policy->strides[stride].state == STRIDE_WRITING);
    strides_set_state(policy, stride, STRIDE_STORED);
    note_change(policy, stride);
    policy->counts.written_strides++;
}

void stride_policy_release(struct stride_policy *policy, uint32_t stride)
{
    assert(policy->strides[stride].state == STRIDE_RETIRED);
    strides_set_state(policy, stride, STRIDE_FREE);
    policy->counts.freed_strides++;
}

uint32_t stride_policy_valid_count(const struct stride_policy *policy, uint32_t stride)
{
    return policy->strides[stride].valid;
}
