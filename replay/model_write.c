#include "base/memory.h"
#include "replay/model.h"

#define WRITE_BYTES_MAX MIB

bool model_has_room(const struct model *model, const struct trace_request *request)
{
    return model->modified_bytes == 0 ||
           model->modified_bytes + request->length <= model->modified_limit_bytes;
}

static void write_track(struct model *model, uint64_t number, sector_mask sectors, bool sequential)
{
    struct model_track *track = model_find_or_add(model, number);
    if (track->modified)
        write_order_rewrite(&model->order, &track->write_node, sequential,
                            sectors & track->modified);
    else
        write_order_add(&model->order, &track->write_node, number, sequential);
    model->modified_bytes += sectors_bytes(sectors & ~track->modified);
    track->modified |= sectors;
    track->destaging &= ~sectors;
    track->read_node.used |= segments_touched(sectors);
    if (model->log)
        stride_policy_invalidate(model->log, number, segments_touched(sectors));
    model_relist(model, track, ARRIVAL_MODIFIED);
    model_keep(model, track, sectors, ARRIVAL_MODIFIED);
}

uint64_t model_write(struct model *model, const struct trace_request *request)
{
    bool sequential = write_runs_note(&model->write_runs, request->offset, request->length);
    for (uint64_t number = first_track_of(request); number <= last_track_of(request); number++)
        write_track(model, number, sectors_of_request(request, number), sequential);
    model->last_write_ns = model->hdd.now_ns;
    model->result->journal_written_bytes += request->length;
    return write_throttle_delay_ns(&model->throttle, model->hdd.now_ns, request->length,
                                   model->modified_bytes, model->modified_limit_bytes);
}

static void write_batch(struct model_lane *lane);

static void finish_batch(struct model_lane *lane)
{
    struct model *model = lane->model;
    uint64_t freed_bytes = 0;
    for (unsigned i = 0; i < lane->track_count; i++) {
        struct model_track *track = lane->tracks[i];
        freed_bytes += sectors_bytes(track->destaging);
        track->modified &= ~track->destaging;
        track->destaging = 0;
        if (track->modified) {
            write_order_put_back(&model->order, &track->write_node);
            continue;
        }
        write_order_remove(&model->order, &track->write_node);
        model_relist(model, track,
                     track->write_node.sequential ? ARRIVAL_SEQUENTIAL : ARRIVAL_RANDOM);
        model_release(model, track);
    }
    uint64_t duration_ns = model->hdd.now_ns - max_u64(lane->started_ns, model->last_batch_ns);
    destage_rate_note_batch(&model->rate, lane->track_count, duration_ns);
    write_throttle_note_batch(&model->throttle, freed_bytes, duration_ns);
    model->modified_bytes -= freed_bytes;
    model->last_batch_ns = model->hdd.now_ns;
    lane->track_count = 0;
    for (unsigned i = 0; i < MODEL_LANES; i++)
        if (model->lanes[i].track_count)
            write_batch(&model->lanes[i]);
}

static void finish_write(struct hdd_command *command)
{
    struct model_lane *lane = command->context;
    free(command);
    if (--lane->writes_left == 0)
        finish_batch(lane);
}

/* Extends `*last` if the range adjoins it. The disk does not look at it before time moves on. */
static void write_range(struct model_lane *lane, struct hdd_command **last, uint64_t offset,
                        uint64_t length, unsigned depth)
{
    struct hdd_command *command = *last;
    if (command && command->io.offset + command->io.length == offset &&
        command->io.length + length <= WRITE_BYTES_MAX) {
        command->io.length += length;
        return;
    }
    command = *last = must_calloc(1, sizeof *command);
    *command = (struct hdd_command){
        {IO_WRITE, IO_DESTAGE, offset, length, .depth = depth}, finish_write, .context = lane};
    lane->writes_left++;
    hdd_submit(&lane->model->hdd, command);
}

/* The modified sectors, and the gaps that RAM can fill between them and the adjoining tracks'. */
static sector_mask bridged(const struct model_lane *lane, unsigned index)
{
    const struct model_track *track = lane->tracks[index];
    const struct model_track *before = index > 0 ? lane->tracks[index - 1] : NULL;
    const struct model_track *after =
        index + 1 < lane->track_count ? lane->tracks[index + 1] : NULL;
    bool joins_before =
        before && before->entry.key + 1 == track->entry.key &&
        sectors_end(~before->in_ram & ~before->modified) < sectors_end(before->modified);
    bool joins_after =
        after && after->entry.key - 1 == track->entry.key &&
        sectors_first(~after->in_ram & ~after->modified) > sectors_first(after->modified);

    sector_mask sectors = track->modified, gaps = ~sectors;
    for (struct sector_run gap; sectors_take_run(&gaps, &gap);)
        if (!(sectors_of_run(gap) & ~track->in_ram) && (gap.first > 0 || joins_before) &&
            (gap.first + gap.count < TRACK_SECTORS || joins_after))
            sectors |= sectors_of_run(gap);
    return sectors;
}

static int compare_tracks(const void *a, const void *b)
{
    uint64_t first = (*(struct model_track *const *)a)->entry.key;
    uint64_t second = (*(struct model_track *const *)b)->entry.key;
    return (first > second) - (first < second);
}

static void write_batch(struct model_lane *lane)
{
    struct hdd_command *last = NULL;
    lane->started_ns = lane->model->hdd.now_ns;
    for (unsigned i = 0; i < lane->track_count; i++) {
        sector_mask sectors = bridged(lane, i);
        for (struct sector_run run; sectors_take_run(&sectors, &run);)
            write_range(lane, &last,
                        lane->tracks[i]->entry.key * TRACK_BYTES + run.first * SECTOR_BYTES,
                        run.count * SECTOR_BYTES, lane->depth);
    }
}

/* A batch ends in a flush, and the disk takes no write past that. So the lanes write in turn. */
static void start_batch(struct model_lane *lane, const struct destage_plan *plan)
{
    struct model *model = lane->model;
    for (struct write_node *node;
         lane->track_count < plan->groups && (node = write_order_pick(&model->order, false));) {
        struct model_track *track = container_of(node, struct model_track, write_node);
        track->destaging = track->modified;
        lane->tracks[lane->track_count++] = track;
    }
    qsort(lane->tracks, lane->track_count, sizeof *lane->tracks, compare_tracks);
    lane->depth = plan->depth;
    for (unsigned i = 0; i < MODEL_LANES; i++)
        if (model->lanes[i].writes_left)
            return;
    write_batch(lane);
}

uint64_t model_destage(struct model *model, bool urgent)
{
    for (unsigned i = 0; i < MODEL_LANES && write_order_count(&model->order); i++) {
        if (model->lanes[i].track_count)
            continue;
        struct destage_view view = {
            .now_ns = model->hdd.now_ns,
            .last_write_ns = model->last_write_ns,
            .modified_bytes = model->modified_bytes,
            .limit_bytes = model->modified_limit_bytes,
            .sequential_run = write_order_sequential_run(&model->order, DESTAGE_TRICKLE_GROUPS),
            .urgent = urgent,
        };
        struct destage_plan plan = destage_rate_plan(&model->rate, &view);
        if (plan.reason == DESTAGE_NONE)
            return view.now_ns + plan.wait_ns;
        start_batch(&model->lanes[i], &plan);
    }
    return NEVER_NS;
}
