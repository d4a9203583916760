/* Writes down who is away, which must be done before a write that missed them counts. */
#include "backend/rank/internal.h"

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
            if (member_at(rank, i)->away)
                record.members[i].state = MEMBER_FAILED;
    }
    return members_commit(rank, &record);
}
