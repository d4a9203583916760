/*
 * Chooses what to consolidate.
 *
 * Victims are the emptiest strides, and together may fill only MERGE_PERCENT of one. If no two are
 * that empty, the least recent tracks are demoted until they are. That bounds the wear whatever
 * the workload: of every two strides written, at most MERGE_PERCENT of one is moved data.
 */
#include <assert.h>

#include "cache/stride/policy_state.h"

#define MERGE_PERCENT 75
#define DEMOTIONS_PER_CALL 64

static bool is_short_of_strides(const struct stride_policy *policy)
{
    return policy->counts.free_strides + policy->retired < policy->shape.reserve;
}

/* Whether a write or a release that is under way must finish first. */
static bool must_wait(const struct stride_policy *policy)
{
    return policy->buffered >= policy->shape.buffers ||
           (!policy->counts.free_strides && policy->retired);
}

/* The cap on retired strides bounds the discards in flight. */
static bool can_free_empty(const struct stride_policy *policy)
{
    return !list_is_empty(&policy->empty) && policy->retired < policy->shape.reserve;
}

bool stride_policy_wants_plan(const struct stride_policy *policy)
{
    return can_free_empty(policy) || (is_short_of_strides(policy) && !must_wait(policy));
}

/* Lists the emptiest strides whose valid segments are at most `limit`, and returns that sum. */
static uint32_t list_emptiest(struct stride_policy *policy, uint32_t limit,
                              struct stride_plan *plan)
{
    while (policy->lowest_valid < policy->stride_slots &&
           list_is_empty(&policy->by_valid[policy->lowest_valid]))
        policy->lowest_valid++;
    uint32_t sum = 0;
    plan->victim_count = 0;
    for (uint32_t valid = policy->lowest_valid; sum + valid <= limit; valid++) {
        list_for_each (link, &policy->by_valid[valid]) {
            if (sum + valid > limit || plan->victim_count == STRIDE_VICTIMS_MAX)
                return sum;
            plan->victims[plan->victim_count++] = stride_number(policy, link);
            sum += valid;
            if (!valid) /* needs no partner, and what lingers in the others may yet be hit */
                return 0;
        }
    }
    return sum;
}

static void forget_slots(struct stride_policy *policy, uint32_t stride, bool valid_too)
{
    uint32_t first = stride * policy->stride_slots;
    for (uint32_t slot = first; slot < first + policy->stride_slots; slot++)
        if (valid_too || policy->index.slots[slot].state == SLOT_LINGERING)
            stride_policy_forget(policy, slot);
}

static enum stride_planning adopt(struct stride_policy *policy, struct stride_plan *plan,
                                  bool needs_target)
{
    for (unsigned i = 0; i < plan->victim_count; i++) {
        strides_set_state(policy, plan->victims[i], STRIDE_VICTIM);
        /* From here no hit can raise the valid count, so the target is sure to be large enough. */
        forget_slots(policy, plan->victims[i], false);
    }
    if (needs_target) {
        plan->target = stride_number(policy, policy->free.next);
        strides_set_state(policy, plan->target, STRIDE_TARGET);
        policy->counts.merged_strides += plan->victim_count;
    }
    return STRIDE_PLAN_MADE;
}

static uint32_t merge_limit(const struct stride_policy *policy)
{
    if (!policy->counts.free_strides) /* a start can find every stride in use */
        return 0;
    uint32_t strips = policy->shape.strips - (uint32_t)__builtin_popcount(policy->lost_strips);
    return strips * policy->shape.strip_slots * MERGE_PERCENT / 100;
}

enum stride_planning stride_policy_plan(struct stride_policy *policy, struct stride_plan *plan)
{
    *plan = (struct stride_plan){.target = STRIDE_NONE};
    for (unsigned demotions = 0; demotions < DEMOTIONS_PER_CALL; demotions++) {
        if (!stride_policy_wants_plan(policy))
            return STRIDE_PLAN_NOTHING;
        if (can_free_empty(policy)) {
            plan->victims[0] = stride_number(policy, policy->empty.next);
            plan->victim_count = 1;
            return adopt(policy, plan, false);
        }
        uint32_t valid = list_emptiest(policy, merge_limit(policy), plan);
        if (plan->victim_count >= (valid ? 2 : 1))
            return adopt(policy, plan, valid);
        if (!policy_demote_oldest(policy))
            return STRIDE_PLAN_NOTHING;
    }
    return STRIDE_PLAN_AGAIN;
}

uint32_t stride_policy_move(struct stride_policy *policy, const struct stride_plan *plan,
                            uint32_t slot)
{
    assert(policy->strides[slot / policy->stride_slots].state == STRIDE_VICTIM);
    /* Topping up the last merge's stride first keeps half-filled ones from piling up in RAM. */
    uint32_t to = strides_take_open_slot(policy);
    if (to == STRIDE_NONE)
        to = strides_take_slot(policy, plan->target);
    if (to != STRIDE_NONE)
        policy_move_slot(policy, slot, to);
    return to;
}

void stride_policy_finish(struct stride_policy *policy, const struct stride_plan *plan)
{
    for (unsigned i = 0; i < plan->victim_count; i++) {
        forget_slots(policy, plan->victims[i], true);
        strides_set_state(policy, plan->victims[i], STRIDE_RETIRED);
    }
    if (plan->target != STRIDE_NONE)
        strides_set_state(policy, plan->target,
                          policy->strides[plan->target].cursor ? STRIDE_OPEN : STRIDE_FREE);
}

static void carry_out(struct stride_policy *policy, const struct stride_plan *plan)
{
    for (unsigned i = 0; i < plan->victim_count; i++) {
        uint32_t first = plan->victims[i] * policy->stride_slots;
        for (uint32_t slot = first; slot < first + policy->stride_slots; slot++)
            if (policy->index.slots[slot].state != SLOT_EMPTY)
                stride_policy_move(policy, plan, slot);
    }
    stride_policy_finish(policy, plan);
    for (unsigned i = 0; i < plan->victim_count; i++)
        stride_policy_release(policy, plan->victims[i]);
}

void stride_policy_settle(struct stride_policy *policy)
{
    for (;;) {
        uint32_t stride;
        while ((stride = stride_policy_take_ready(policy)) != STRIDE_NONE)
            stride_policy_written(policy, stride);
        struct stride_plan plan;
        enum stride_planning planning = stride_policy_plan(policy, &plan);
        if (planning == STRIDE_PLAN_NOTHING)
            return;
        if (planning == STRIDE_PLAN_MADE)
            carry_out(policy, &plan);
    }
}
