/* Writes down who is away, which must be done before a write that missed them counts. */
#include "backend/rank/internal.h"

static void note_drop(const struct rank *rank, struct rank_record *record, unsigned number)
{
    assert_locked(&rank->lock);
    assert_locked(&rank->record_lock);
    bool successor_is_away = successor_at(rank, number)->away;
    if (successor_is_away && record->members[number].successor == SUCCESSOR_COPYING) {
        record->members[number].successor = SUCCESSOR_FAILED;
        record_remove_holes(record, number, true);
    }
    if (!member_at(rank, number)->away)
        return;
    if (successor_is_away)
        record->members[number].state = MEMBER_FAILED;
    else
        record_hand_over(record, number, MEMBER_REBUILDING);
}

int members_record_drops(struct rank *rank)
{
    {
        SCOPED_LOCK(&rank->lock);
        if (rank->failed)
            return -EIO;
        if (!members_have_unrecorded(rank))
            return 0;
    }
    /* If the others went with it, better that none is called stale. */
    members_flush(rank, UINT32_MAX);

    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    {
        SCOPED_LOCK(&rank->lock);
        if (rank->failed)
            return -EIO;
        if (!members_have_unrecorded(rank))
            return 0;
        for (unsigned i = 0; i < rank->layout.members; i++)
            note_drop(rank, &record, i);
    }
    return members_commit(rank, &record);
}
