/*
 * What a write must name in the stripe log, so that recovery can bring its redundancy in step.
 * Recovery has no sums and takes the data or the first copy as right. So an intent names only what
 * the write replaces: anywhere else, recovery could copy rot over the one good copy.
 */
#pragma once

#include "backend/rank/plan.h"
#include "backend/rank/stripe_record.h"

/* Rows must ascend. False, adding nothing, if the intent is too full for this one. */
bool intent_add_row(struct stripe_header *intent, const struct rank *rank, uint64_t row,
                    const struct row_cover *cover);
