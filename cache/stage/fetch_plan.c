#include "cache/stage/fetch_work.h"

#include "base/memory.h"
#include "base/scratch.h"

/* Compressed tracks this far apart still cost less as one read than as two. */
#define PACKED_GAP_BYTES TRACK_BYTES
#define BUFFERED_RUN_BYTES_MAX (8 * MIB)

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
    struct write_shard *shard = write_cache_shard_of(work->fetch->storage->write_cache, id);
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

    if (logged != segments) {
        work->rank_sectors = work->bottom.codec == CODEC_NONE
                                 ? sectors_span(sectors_of_segments(segments & ~logged))
                                 : (struct sector_run){0, TRACK_SECTORS};
        track->from_rank = true;
    }
    work->log_segments = logged & ~segments_touched(sectors_of_run(work->rank_sectors));
    track->from_log = work->log_segments != 0;
    if (work->upper) {
        work->overlay = scratch_take(TRACK_BYTES);
        sectors_copy(work->overlay, track->data, work->upper);
    }
}

void fetch_plan_track(struct fetch_work *work)
{
    struct fetch_track *track = work->track;
    struct catalog *catalog = work->fetch->storage->catalog;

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
    struct catalog *catalog = work->fetch->storage->catalog;
    uint64_t id = work->track->id;
    struct track_place place = catalog_locate(catalog, id);

    while (id != work->bottom_id && place.base != TRACK_ID_NONE)
        place = catalog_locate(catalog, id = place.base);
    return id == work->bottom_id && place.state == TRACK_WRITTEN &&
           place.rank == work->bottom.rank && place.offset == work->bottom.offset &&
           place.checksum == work->bottom.checksum;
}

static struct rank_read read_of(const struct fetch_work *work)
{
    if (work->bottom.codec != CODEC_NONE)
        return (struct rank_read){.offset = work->bottom.offset,
                                  .length = round_up(work->bottom.stored_bytes, SEGMENT_BYTES)};
    size_t skipped = (size_t)work->rank_sectors.first * SECTOR_BYTES;
    return (struct rank_read){.offset = work->bottom.offset + skipped,
                              .length = (size_t)work->rank_sectors.count * SECTOR_BYTES,
                              .data = work->track->data + skipped};
}

/* Going straight into the tracks covers the gap between them, where the log may be delivering. */
static bool continues_in_memory(const struct fetch_work *previous, const struct fetch_work *work)
{
    return work->bottom.offset == previous->bottom.offset + TRACK_BYTES &&
           work->track->data == previous->track->data + TRACK_BYTES && !work->log_segments &&
           !previous->log_segments;
}

static bool joins(const struct fetch_work *previous, const struct fetch_work *work)
{
    const struct fetch *fetch = work->fetch;
    const struct rank_run *run = previous->run;
    uint64_t start = read_of(work).offset, end = run->read.offset + run->read.length;

    if (work->reads_alone || previous->reads_alone || run->rank != work->bottom.rank ||
        run->packed != (work->bottom.codec != CODEC_NONE) || start < end)
        return false;
    if (run->packed)
        return start - end <= PACKED_GAP_BYTES && run->read.length < BUFFERED_RUN_BYTES_MAX;
    if (!run->buffered && continues_in_memory(previous, work))
        return true;
    /* Destage's tracks are scattered, and the gaps between them would take too much memory. */
    return fetch->class != IO_DESTAGE &&
           rank_is_rotational(pool_rank(fetch->storage->pool, run->rank)) &&
           start - end <= STAGE_GAP_TRACKS_MAX * TRACK_BYTES &&
           run->read.length < BUFFERED_RUN_BYTES_MAX;
}

void fetch_plan_runs(struct fetch *fetch)
{
    const struct fetch_work *previous = NULL;

    for (struct fetch_work *work = fetch->work; work < fetch->work + fetch->count; work++) {
        if (work->settled || work->rank_sectors.count == 0)
            continue;
        struct rank_read read = read_of(work);
        if (previous && joins(previous, work)) {
            work->run = previous->run;
            work->run->read.length = read.offset + read.length - work->run->read.offset;
            work->run->buffered |= !continues_in_memory(previous, work);
        } else {
            work->run = must_calloc(1, sizeof *work->run);
            work->run->read = read;
            work->run->rank = work->bottom.rank;
            work->run->buffered = work->run->packed = work->bottom.codec != CODEC_NONE;
            list_append(&fetch->runs, &work->run->link);
        }
        previous = work;
    }
}
