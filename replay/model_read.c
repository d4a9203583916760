#include "base/memory.h"
#include "replay/model.h"

#define STAGE_TRACKS_MAX 256U /* in one command to the disk */

/* Tracks that come from the disk in one read, with whatever lies between them. */
struct stage {
    struct hdd_command command;
    struct model *model;
    uint32_t stream;
    unsigned count;
    struct staged_track {
        uint64_t number;
        sector_mask sectors;
        enum arrival arrival;
    } tracks[STAGE_TRACKS_MAX];
};

/* Builds the stages of one read or prestage from tracks that are added in rising order. */
struct stager {
    struct model *model;
    enum io_class class;
    uint32_t stream;
    struct stage *stage;
};

static void finish_stage(struct hdd_command *command)
{
    struct stage *stage = command->context;
    struct model *model = stage->model;
    for (const struct staged_track *staged = stage->tracks; staged < stage->tracks + stage->count;
         staged++) {
        struct model_track *track = model_find(model, staged->number);
        enum arrival arrival = staged->arrival;
        if (track->awaited && arrival == ARRIVAL_PRESTAGED)
            arrival = ARRIVAL_SEQUENTIAL;
        if (track->awaited && arrival == ARRIVAL_NEIGHBOUR)
            arrival = ARRIVAL_RANDOM;
        track->staging &= ~staged->sectors;
        track->awaited &= track->staging != 0;
        track->read_node.stream = stage->stream;
        model_keep(model, track, staged->sectors, arrival);
    }
    model->stages_done++;
    if (command->io.class == IO_PRESTAGE)
        model->prestaging_tracks -= stage->count;
    free(stage);
}

static void submit_stage(struct stager *stager)
{
    struct stage *stage = stager->stage;
    if (!stage)
        return;
    const struct staged_track *first = stage->tracks, *last = first + stage->count - 1;
    uint64_t start = first->number * TRACK_BYTES + sectors_first(first->sectors) * SECTOR_BYTES;
    uint64_t end = last->number * TRACK_BYTES + sectors_end(last->sectors) * SECTOR_BYTES;
    start = round_down(start, SEGMENT_BYTES);
    stage->command = (struct hdd_command){
        .io = {IO_READ, stager->class, start, .length = round_up(end, SEGMENT_BYTES) - start},
        .done = finish_stage,
        .context = stage,
    };
    if (stager->class == IO_PRESTAGE)
        stager->model->prestaging_tracks += stage->count;
    hdd_submit(&stager->model->hdd, &stage->command);
    stager->stage = NULL;
}

static void add_to_stage(struct stager *stager, struct staged_track staged)
{
    struct stage *stage = stager->stage;
    if (stage &&
        (staged.number - stage->tracks[0].number >= STAGE_TRACKS_MAX ||
         staged.number - stage->tracks[stage->count - 1].number > STAGE_GAP_TRACKS_MAX + 1))
        submit_stage(stager);
    if (!stager->stage) {
        stage = stager->stage = must_realloc(NULL, 1, sizeof *stage);
        stage->model = stager->model;
        stage->stream = stager->stream;
        stage->count = 0;
    }
    stage->tracks[stage->count++] = staged;
    model_find_or_add(stager->model, staged.number)->staging |= staged.sectors;
}

/* Where the sectors of a track are. Each is in one mask only, that of its nearest copy. */
struct sources {
    sector_mask ram, staging, journal, log, disk;
};

static struct sources locate(const struct model *model, uint64_t number, sector_mask wanted)
{
    static const struct model_track absent;
    const struct model_track *track = model_find(model, number);
    if (!track)
        track = &absent;
    struct sources sources = {.ram = wanted & track->in_ram};
    wanted &= ~sources.ram;
    sources.staging = wanted & track->staging;
    wanted &= ~sources.staging;
    sources.journal = wanted & track->modified;
    wanted &= ~sources.journal;
    if (wanted && model->log)
        sources.log = wanted & sectors_of_segments(stride_policy_find(model->log, number, NULL));
    sources.disk = wanted & ~sources.log;
    return sources;
}

/* Brings `wanted` into RAM. What is on an SSD comes at once, and only if `promote`. */
static void stage_track(struct stager *stager, uint64_t number, sector_mask wanted,
                        enum arrival arrival, bool promote)
{
    struct model *model = stager->model;
    struct sources sources = locate(model, number, wanted);
    if (sources.disk)
        add_to_stage(stager, (struct staged_track){number, sources.disk, arrival});
    if (arrival == ARRIVAL_PRESTAGED)
        model->result->prestaged_bytes +=
            sectors_bytes(sources.disk | sources.log | sources.journal);
    if (!promote || !(sources.journal | sources.log))
        return;
    if (sources.log)
        stride_policy_hit(model->log, number);
    struct model_track *track = model_find_or_add(model, number);
    track->read_node.stream = stager->stream;
    model_keep(model, track, sources.journal | sources.log, arrival);
}

/* What one read found. */
struct lookup {
    enum stream_found found;
    bool needs_disk;
    uint64_t first_missed, last_missed;
};

static void look_up_track(struct model *model, uint64_t number, sector_mask wanted,
                          struct lookup *lookup)
{
    struct model_shard *shard = model_shard(model, number);
    struct model_track *track = model_find(model, number);
    struct sources sources = locate(model, number, wanted);
    enum stream_found found = FOUND_HIT;
    if (track && track->in_ram &&
        read_lists_hit(&shard->lists, &track->read_node, segments_touched(wanted)) ==
            READ_HIT_CANDIDATE)
        found = FOUND_CANDIDATE;
    if (track && sources.ram | sources.staging)
        stage_size_note_read(&shard->stage_size, &track->read_node, segments_touched(wanted));
    if (track && sources.staging) {
        track->awaited = true;
        found = FOUND_MISS_STAGING;
    }
    if (sources.journal | sources.log | sources.disk)
        found = FOUND_MISS;
    if (found > lookup->found)
        lookup->found = found;
    if (sources.disk) {
        lookup->first_missed = lookup->needs_disk ? lookup->first_missed : number;
        lookup->last_missed = number;
        lookup->needs_disk = true;
    }
    model->result->ram_bytes += sectors_bytes(sources.ram);
    model->result->journal_bytes += sectors_bytes(sources.journal);
    model->result->log_bytes += sectors_bytes(sources.log);
    model->result->disk_bytes += sectors_bytes(sources.staging | sources.disk);
}

static struct stage_plan plan_miss(struct model *model, const struct lookup *lookup,
                                   const struct stream_advice *advice)
{
    if (!lookup->needs_disk)
        return (struct stage_plan){0};
    struct model_shard *shard = model_shard(model, lookup->first_missed);
    if (advice->sequential) {
        read_lists_note_sequential_miss(&shard->lists);
        return (struct stage_plan){.whole_track = true};
    }
    return stage_size_plan(
        &shard->stage_size,
        &(struct stage_miss){advice->head.requests, advice->head.segments, true,
                             model->log ? 0 : read_lists_track_price(&shard->lists)});
}

static void stage_neighbour(struct stager *stager, uint64_t number, uint8_t guess)
{
    if (!locate(stager->model, number, ALL_SECTORS).disk)
        return;
    stage_track(stager, number, ALL_SECTORS, ARRIVAL_NEIGHBOUR, false);
    model_find(stager->model, number)->read_node.guess = guess;
}

static void stage_asked(struct stager *stager, uint64_t number, sector_mask asked, bool whole_track,
                        uint8_t guess, enum arrival arrival)
{
    struct model *model = stager->model;
    sector_mask wanted = sectors_widen_to_segments(asked);
    struct sources sources = locate(model, number, asked);
    if (!(sources.journal | sources.log | sources.disk))
        return;
    struct read_node *node = &model_find_or_add(model, number)->read_node;
    node->used |= segments_touched(asked);
    if (!sources.disk) {
        wanted &= ~locate(model, number, wanted).disk;
    } else if (whole_track) {
        wanted = ALL_SECTORS;
        node->guess = guess;
    }
    stage_track(stager, number, wanted, arrival, true);
}

static void stage_miss(struct model *model, const struct trace_request *request,
                       const struct lookup *lookup, const struct stream_advice *advice)
{
    struct stage_plan plan = plan_miss(model, lookup, advice);
    struct stager stager = {.model = model, .class = IO_CLIENT};
    uint64_t first = first_track_of(request), last = last_track_of(request);
    for (unsigned back = min_u64(plan.tracks_before, lookup->first_missed); back; back--)
        if (lookup->first_missed - back < first)
            stage_neighbour(&stager, lookup->first_missed - back,
                            stage_plan_guess(&plan, -(int)back));
    for (uint64_t number = first; number <= last; number++) {
        bool guesses = !advice->sequential && number == lookup->last_missed;
        stage_asked(&stager, number, sectors_of_request(request, number), plan.whole_track,
                    guesses ? stage_plan_guess(&plan, 0) : 0,
                    advice->sequential ? ARRIVAL_SEQUENTIAL : ARRIVAL_RANDOM);
    }
    uint64_t end = min_u64(lookup->last_missed + 1 + plan.tracks_after, model->track_count);
    for (uint64_t number = last + 1; number < end; number++)
        stage_neighbour(&stager, number,
                        stage_plan_guess(&plan, (int)(number - lookup->last_missed)));
    submit_stage(&stager);
}

static void prestage(struct model *model, const struct stream_advice *advice)
{
    struct stager stager = {model, IO_PRESTAGE, .stream = advice->reference};
    uint64_t end = min_u64(advice->first_track + advice->track_count, model->track_count);
    for (uint64_t number = advice->first_track; number < end; number++)
        stage_track(&stager, number, ALL_SECTORS, ARRIVAL_PRESTAGED, true);
    submit_stage(&stager);
}

void model_read(struct model *model, const struct trace_request *request)
{
    struct lookup lookup = {.found = FOUND_HIT};
    for (uint64_t number = first_track_of(request); number <= last_track_of(request); number++)
        look_up_track(model, number, sectors_of_request(request, number), &lookup);

    struct stream_read read = {0,    request->offset,         request->length, lookup.found,
                               true, model->prestaging_tracks};
    struct stream_advice advice;
    streams_read(model->streams, &read, &advice);
    if (advice.moving)
        streams_arrive(model->streams, &advice);

    if (lookup.found == FOUND_MISS)
        stage_miss(model, request, &lookup, &advice);
    prestage(model, &advice);
}

bool model_read_is_done(const struct model *model, const struct trace_request *request)
{
    for (uint64_t number = first_track_of(request); number <= last_track_of(request); number++) {
        const struct model_track *track = model_find(model, number);
        if (track && track->staging & sectors_of_request(request, number))
            return false;
    }
    return true;
}
