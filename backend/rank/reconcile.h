/* Makes the redundancy of a row in memory agree with its data. It does no I/O. */
#pragma once

#include "backend/rank/window.h"

/*
 * Corrects the blocks that are valid in every strip that they depend on, marks them as changed on
 * the members that hold the row, and returns their number. The data, or the first copy, counts as
 * right. With `find_culprit`, RAID 6 and mirrors of three or more outvote one wrong member instead;
 * that suits rot, but not a write that was cut off.
 */
unsigned reconcile_row(struct window *window, unsigned index, bool find_culprit);
