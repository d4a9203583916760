/*
 * A slice is the blocks at one height of a set: one from each lane of a stripe, or each copy of a
 * lane. Only they can stand in for one another, so each slice is put right by itself. No I/O here.
 */
#pragma once

#include "backend/rank/layout.h"
#include "backend/rank/parity.h"

/* Of some contents for a data block, from worst to best. */
enum grade {
    GRADE_WRONG,
    GRADE_UNSURE,
    GRADE_WILL_DO,
    GRADE_MATCHES,
};

/* Masks have a bit for each of `blocks`. */
struct slice {
    const struct layout *layout;
    const struct parity_code *code;
    uint8_t *blocks[RAID_MEMBERS_MAX]; /* by lane, or by copy */
    uint32_t present;                  /* as their members gave them; the others hold nothing yet */
    /* NULL if all contents are unsure. `lane` is 0 for any copy. */
    enum grade (*grade)(void *context, unsigned lane, const void *block);
    void *context;
    bool outvotes;  /* a majority is right. That suits rot, but not a write that was cut off. */
    bool data_wins; /* where nothing else can tell, the data or the first copy is right */

    /* What slice_solve() finds. The first four are of data blocks. */
    uint32_t matching, lost, disputed;
    uint32_t unmarked;  /* lost, and with no sum that would expose what stands in for it */
    uint32_t corrected; /* present, and now changed in memory */
    uint32_t blamed;    /* their members are known to have returned wrong data */
    bool is_settled;    /* the blocks in memory agree, and the members may be made to hold them */
    bool can_fill;      /* the blocks that were not present may go to a member being filled */
};

/*
 * Finds the best contents that the present blocks allow, and fills in the others. A data block of
 * which nothing is known gets a stand-in: a fixed text.
 *
 * The result always follows from blocks that it leaves as they are, unless nobody needs those that
 * are absent. So a crash while the corrected ones are written loses nothing.
 */
void slice_solve(struct slice *slice);
