/* What the files of the stride log's policy share. */
#pragma once

#include "base/list.h"
#include "cache/stride/admission.h"
#include "cache/stride/index.h"

enum stride_state {
    STRIDE_FREE,
    STRIDE_OPEN,
    STRIDE_TARGET, /* open, but only to the plan under way */
    STRIDE_READY,
    STRIDE_WRITING,
    STRIDE_STORED,
    STRIDE_VICTIM, /* stored, and part of the plan under way */
    STRIDE_RETIRED,
};

struct stride {
    struct list link; /* in the list for its state, if there is one */
    uint16_t held, valid;
    uint16_t cursor; /* the next slot to give out */
    uint8_t state;
    bool changed; /* is in `changed` */
};

struct stride_policy {
    struct stride_shape shape;
    uint32_t stride_slots;
    struct stride_rules rules;
    struct stride_counts counts;
    struct slot_index index;
    struct admission admission;

    struct stride *strides;
    struct list free, open, ready;
    struct list empty;     /* stored, and holding nothing */
    struct list *by_valid; /* the other stored strides, by their valid counts */
    uint32_t lowest_valid; /* the lists below this one are empty */
    uint32_t buffered;     /* strides from open to being written */
    uint32_t retired;
    uint32_t lost_strips;     /* a bit for each */
    uint64_t valid_when_full; /* at the last demotion; UINT64_MAX before the first */
    double mean_segments;     /* of the tracks that lately reached the old end */
    unsigned spared_in_a_row;
    uint32_t *changed, changed_first, changed_count; /* a ring of stride numbers */
};

static inline uint32_t stride_number(const struct stride_policy *policy, const struct list *link)
{
    return (uint32_t)(container_of(link, struct stride, link) - policy->strides);
}

/* Keeps counts, lists and the record of changes in step with a slot's change of state. */
void strides_account(struct stride_policy *policy, uint32_t slot, enum slot_state from,
                     enum slot_state to);
void strides_set_state(struct stride_policy *policy, uint32_t stride, enum stride_state state);
/* The next slot of an open stride or a target, or STRIDE_NONE. */
uint32_t strides_take_slot(struct stride_policy *policy, uint32_t stride);
/* A slot in a stride that is open already, or STRIDE_NONE. */
uint32_t strides_take_open_slot(struct stride_policy *policy);
/* The same, but opens a free stride if one can be spared. */
uint32_t strides_take_any_slot(struct stride_policy *policy);

void policy_move_slot(struct stride_policy *policy, uint32_t from, uint32_t to);
/* Demotes the least recent track, or gives it another pass. False if no track is valid. */
bool policy_demote_oldest(struct stride_policy *policy);
