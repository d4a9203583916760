/*
 * The reclaimer wins space back. In the background it moves compressed tracks out of extents full
 * of garbage. When a write finds no space, it does all that could bring some back, and only then is
 * the write refused.
 */
#pragma once

#include "cache/stage/tiers.h"

struct reclaimer *reclaimer_create(struct tiers *tiers);
/* No request may be waiting. */
void reclaimer_destroy(struct reclaimer *reclaimer);

/*
 * -ESHUTDOWN, -ECANCELED, or -EINPROGRESS: the waiter completes when it should try again, with
 * -ENOSPC if no more space will come back. It makes that try inside its completion.
 */
int reclaimer_wait_for_space(struct reclaimer *reclaimer, struct waiter *waiter);
/* While writes wait, later ones must not take the space that comes back. */
bool reclaimer_has_waiters(const struct reclaimer *reclaimer);
/* A request that has waited got some space. */
void reclaimer_note_progress(struct reclaimer *reclaimer);
/* One has failed its last try. */
void reclaimer_note_refusal(struct reclaimer *reclaimer, const char *volume_name);
void reclaimer_report(struct reclaimer *reclaimer, struct stats_sink *sink);

/* Blocks until what deletions, rollbacks and shrinks have left is freed, and helps with that. */
int reclaim_free_maps(struct tiers *tiers);
