#include "cache/stage/fetch_work.h"

#include <assert.h>

#include "base/memory.h"
#include "base/scratch.h"

static void add_part(struct fetch_work *work, const struct piece *piece, sector_mask sectors)
{
    for (unsigned i = 0; i < work->part_count; i++)
        if (work->parts[i].position == piece->position) {
            work->parts[i].sectors |= sectors;
            return;
        }
    work->parts = must_realloc(work->parts, work->part_count + 1, sizeof *work->parts);
    work->parts[work->part_count++] =
        (struct record_part){sectors, piece->position, {piece->record_first, piece->record_count}};
}

static sector_mask take_from_ram(const struct fetch_track *track, uint64_t id, sector_mask sectors)
{
    struct ram_shard *shard = instance_shard_of(track->instance, id);
    SCOPED_LOCK(&shard->lock);
    const struct ram_track *cached = ram_find(shard, id);
    if (!cached)
        return 0;
    ram_copy_sectors(cached, sectors & cached->valid, track->data);
    return sectors & cached->valid;
}

/* One lock over both, so that `modified` describes exactly what was taken from RAM. */
static void take_upper(struct fetch_work *work, uint64_t id, sector_mask optional)
{
    struct fetch_track *track = work->track;
    struct write_shard *shard = write_cache_shard_of(work->fetch->tiers->write_cache, id);
    SCOPED_LOCK(&shard->lock);

    if (track->instance)
        work->upper |= take_from_ram(track, id, (track->wanted | optional) & ~work->upper);
    const struct modified_track *modified = write_cache_find(shard, id);
    for (const struct piece *piece = modified ? modified->pieces : NULL; piece;
         piece = piece->next) {
        sector_mask sectors = piece_sectors(piece) & track->wanted & ~work->upper;
        if (id == track->id)
            track->modified |= piece_sectors(piece);
        if (sectors && piece_is_lost(piece))
            track->error = -EIO;
        else if (sectors)
            add_part(work, piece, sectors);
        work->upper |= sectors;
    }
}

static void plan_lower(struct fetch_work *work, sector_mask needed)
{
    struct fetch_track *track = work->track;
    struct stride_log *log = track->instance && !work->distrusts_log ? track->instance->log : NULL;
    uint16_t segments = segments_touched(needed);
    uint16_t logged = log ? stride_log_lookup(log, work->bottom_id) & segments : 0;

    work->log_segments = logged;
    track->from_rank = logged != segments;
    if (track->from_rank) {
        work->log_segments &= ~store_plan_read(work->fetch->tiers->store, &work->stored,
                                               work->bottom_id, segments & ~logged, track->data);
        work->stored.needed |= logged & ~work->log_segments;
        work->stored.shares_buffer = work->log_segments != 0;
    }
    if (work->upper) {
        work->overlay = scratch_take(TRACK_BYTES);
        sectors_copy(work->overlay, track->data, work->upper);
    }
}

void fetch_plan_track(struct fetch_work *work)
{
    struct fetch_track *track = work->track;
    struct catalog *catalog = work->fetch->tiers->catalog;

    assert(!work->settled && !work->upper && !work->part_count);
    track->modified = 0;
    track->from_rank = track->from_log = false;
    work->bottom_id = track->id;
    work->bottom = catalog_locate(catalog, track->id);
    track->error = work->bottom.state == TRACK_DEAD ? -ENOENT : 0;
    if (track->error)
        return;
    take_upper(work, track->id, track->optional);
    while (track->wanted & ~work->upper && work->bottom.base != TRACK_ID_NONE) {
        work->bottom_id = work->bottom.base;
        work->bottom = catalog_locate(catalog, work->bottom_id);
        take_upper(work, work->bottom_id, 0);
    }

    sector_mask needed = track->wanted & ~work->upper;
    track->found = track->wanted | work->upper;
    if (track->error)
        work->part_count = 0;
    else if (needed && work->bottom.state == TRACK_WRITTEN)
        plan_lower(work, needed);
    else
        sectors_copy(track->data, NULL, needed);
}

bool fetch_plan_holds(const struct fetch_work *work)
{
    struct catalog *catalog = work->fetch->tiers->catalog;
    uint64_t id = work->track->id;
    struct track_place place = catalog_locate(catalog, id);

    while (id != work->bottom_id && place.base != TRACK_ID_NONE)
        place = catalog_locate(catalog, id = place.base);
    return id == work->bottom_id && store_place_holds(work->fetch->tiers->store, id, &work->bottom);
}
