/* The strips in a rank's record that could not be filled. */
#include <assert.h>

#include "backend/rank/internal.h"

struct rank_hole *record_find_hole(const struct rank_record *record, unsigned member,
                                   bool of_successor, uint64_t row)
{
    for (const struct rank_hole *hole = record->holes; hole < record->holes + record->hole_count;
         hole++)
        if (hole->member == member && hole->of_successor == of_successor && hole->row == row)
            return (struct rank_hole *)hole;
    return NULL;
}

void record_remove_hole(struct rank_record *record, struct rank_hole *hole)
{
    assert(hole >= record->holes && hole < record->holes + record->hole_count);
    *hole = record->holes[--record->hole_count];
}

void record_remove_holes(struct rank_record *record, unsigned member, bool of_successor)
{
    for (unsigned i = record->hole_count; i-- > 0;)
        if (record->holes[i].member == member && record->holes[i].of_successor == of_successor)
            record_remove_hole(record, &record->holes[i]);
}

void record_hand_over(struct rank_record *record, unsigned member, enum member_state state)
{
    assert(record->members[member].successor == SUCCESSOR_COPYING);
    record->members[member].state = state;
    record->members[member].rebuilt_bytes = record->members[member].copied_bytes;
    record->members[member].successor = SUCCESSOR_TAKES_OVER;
    record_remove_holes(record, member, false);
    for (unsigned i = 0; i < record->hole_count; i++)
        if (record->holes[i].member == member)
            record->holes[i].of_successor = false;
}
