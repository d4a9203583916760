/* A pool that is served read-only, from the newest state that can be read. */
#pragma once

#include "cache/admin/conditions.h"

/* What that state lacks. */
struct salvage {
    bool has_older_maps;
    bool has_partial_maps;  /* not even their image could be read in full */
    bool lacks_journal;     /* all of it, though it may have held what the ranks lack */
    bool lacks_journal_end; /* from some damage on */
    bool replay_failed;     /* a record did not fit, and may be half applied */
};

/*
 * After the catalog is loaded, where checkpoint `wanted` would have been needed. -EBADMSG if the
 * journal builds on a later one, and so cannot be used.
 */
int salvage_review_maps(struct storage *storage, uint64_t wanted, struct error *error);
/* After a replay that failed. False unless the records before the damage can be used. */
bool salvage_keeps_replayed(struct storage *storage);
/* Adds one condition that says so, and one for each thing that is missing. */
void salvage_examine(struct storage *storage, struct condition_list *list);
void salvage_log_findings(struct storage *storage);
