/* A write's dealings with sums: it builds only on what is verified, and tells what it changes. */
#pragma once

#include "backend/rank/plan.h"

/*
 * Waits for the window's reads and heals them. Where a slice cannot be put right, it chooses the
 * method that harms the least. -EIO if the write cannot go on; it has then changed nothing of
 * value.
 */
int write_verify_reads(struct window *window, struct row_plan *plans);
/* After plan_apply(), as the next. Returns the keeper's answer. */
int write_announce(struct window *window, const struct row_plan *plans);
void write_list_sums(struct window *window, const struct row_plan *plans, struct sum_list *list);
