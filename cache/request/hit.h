/* What a client's read tells the policies, on the pinned path and on the copying one. */
#pragma once

#include "cache/internal.h"
#include "cache/stage/instance.h"

/* The part of a range that lies in one track. */
struct track_part {
    uint64_t offset; /* in the volume */
    uint32_t length;
};

static inline struct track_part track_part_at(uint64_t offset, uint64_t end)
{
    return (struct track_part){offset,
                               (uint32_t)min_u64(end - offset, TRACK_BYTES - offset % TRACK_BYTES)};
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `part` is being declared. */
#define track_parts_for_each(part, start, end)                                                     \
    for (struct track_part part = track_part_at(start, end); part.length;                          \
         part = track_part_at(part.offset + part.length, end))
/* NOLINTEND(bugprone-macro-parentheses) */

/* Needs the shard's lock. */
enum stream_found hit_note(struct ram_shard *shard, struct ram_track *track, sector_mask sectors,
                           uint32_t length);

/* `read->volume` is filled in. The caller holds no lock, and starts the prestage that is advised.
 */
void hit_consult_streams(struct volume *volume, struct stream_read *read,
                         struct stream_advice *advice);

/* Reads ahead, unless too much is waiting already. The caller holds no lock. */
void prestage(struct volume *volume, uint64_t first, uint64_t count, uint32_t stream);

/* What is being prestaged from the id's rank, or waits to be. Needs the catalog's read lock. */
unsigned prestage_backlog_tracks(struct instance *instance, uint64_t id);
