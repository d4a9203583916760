#include "replay/model.h"

#include "backend/pool/journal_area.h"
#include "base/memory.h"
#include "base/size.h"

#define SHARD_BYTES (32 * MIB)
#define SHARDS_MAX 64U
#define SHARD_RUN_TRACKS 16U
#define JOURNAL_LIVE_PERCENT 75U

static int create_log(struct model *model, struct error *error)
{
    uint64_t bytes = model->setup->log_bytes;
    if (!stride_layout_init(&model->layout, RAID_0, 1, bytes))
        return error_set(error, EINVAL, "a stride log cannot be %s; give --ssd another size",
                         size_format(bytes).text);
    struct stride_rules rules = policy_stride_rules(&model->setup->policies);
    model->log = stride_policy_create(&model->layout.shape, &rules);
    if (!model->log)
        return error_set(error, ENOMEM, "no memory for the index of %s; give --ssd a smaller size",
                         size_format(bytes).text);
    return 0;
}

int model_create(const struct play_setup *setup, uint64_t span_bytes, struct play_result *result,
                 struct model **created, struct error *error)
{
    const unsigned *variants = setup->policies.variants;
    struct model *model = must_calloc(1, sizeof *model);
    model->setup = setup;
    model->result = result;
    int failure = setup->log_bytes ? create_log(model, error) : 0;
    if (failure) {
        free(model);
        return failure;
    }
    model->track_count = span_bytes / TRACK_BYTES;
    hdd_init(&model->hdd, max_u64(setup->disk_bytes, span_bytes));
    table_init(&model->tracks);

    model->shard_count = clamp_u64(setup->ram_bytes / SHARD_BYTES, 1, SHARDS_MAX);
    model->shards = must_calloc(model->shard_count, sizeof *model->shards);
    for (unsigned i = 0; i < model->shard_count; i++) {
        read_lists_init(&model->shards[i].lists, variants[POLICY_READ_LISTS],
                        setup->ram_bytes / SEGMENT_BYTES / model->shard_count);
        stage_size_init(&model->shards[i].stage_size, variants[POLICY_STAGE_SIZE]);
        log_offer_init(&model->shards[i].offer, variants[POLICY_LOG_OFFER],
                       setup->log_bytes / model->shard_count);
    }
    model->streams = streams_create(variants[POLICY_PRESTAGE], setup->ram_bytes);

    uint64_t stripe_log_bytes = journal_area_slot_count(setup->journal_bytes) *
                                journal_area_slot_bytes(setup->journal_bytes);
    model->modified_limit_bytes =
        (setup->journal_bytes - stripe_log_bytes) / 100 * JOURNAL_LIVE_PERCENT;
    write_order_init(&model->order, variants[POLICY_WRITE_ORDER], 1);
    destage_rate_init(&model->rate, variants[POLICY_DESTAGE_RATE]);
    for (unsigned i = 0; i < MODEL_LANES; i++)
        model->lanes[i].model = model;
    *created = model;
    return 0;
}

void model_destroy(struct model *model)
{
    struct play_result *result = model->result;
    result->disk_reads = model->hdd.reads;
    result->disk_writes = model->hdd.writes;
    if (model->log) {
        result->log_written_bytes = stride_policy_counts(model->log)->written_strides *
                                    layout_written_bytes(&model->layout);
        stride_policy_destroy(model->log);
    }
    for (struct table_entry *entry = table_next(&model->tracks, NULL), *next; entry; entry = next) {
        next = table_next(&model->tracks, entry);
        struct model_track *track = container_of(entry, struct model_track, entry);
        if (track->in_ram && track->read_node.unread)
            result->wasted_prestage_bytes += sectors_bytes(track->in_ram);
        free(track);
    }
    table_destroy(&model->tracks);
    streams_destroy(model->streams);
    free(model->shards);
    free(model);
}

struct model_shard *model_shard(const struct model *model, uint64_t number)
{
    return &model->shards[hash_u64(number / SHARD_RUN_TRACKS) % model->shard_count];
}

struct model_track *model_find(const struct model *model, uint64_t number)
{
    struct table_entry *entry = table_find(&model->tracks, number);
    return entry ? container_of(entry, struct model_track, entry) : NULL;
}

struct model_track *model_find_or_add(struct model *model, uint64_t number)
{
    struct model_track *track = model_find(model, number);
    if (!track) {
        track = must_calloc(1, sizeof *track);
        table_insert(&model->tracks, &track->entry, number);
    }
    return track;
}

void model_release(struct model *model, struct model_track *track)
{
    if (track->in_ram | track->staging | track->modified)
        return;
    table_remove(&model->tracks, &track->entry);
    free(track);
}

static void offer_to_log(struct model *model, const struct model_track *track)
{
    const struct read_node *node = &track->read_node;
    uint64_t number = track->entry.key;
    uint16_t segments = log_offer_choose(&model_shard(model, number)->offer, number,
                                         segments_covered(track->in_ram), node->used);
    if (!segments)
        return;
    uint16_t placed = stride_policy_admit(
        model->log, number, segments, node->reused ? STRIDE_CLAIM_REUSED : STRIDE_CLAIM_NONE, NULL);
    stride_policy_note_unused(model->log, number, placed & ~node->used);
    stride_policy_settle(model->log);
}

static void demote(struct model *model, struct read_lists *lists)
{
    struct read_node *node = read_lists_demote(lists);
    struct model_track *track = container_of(node, struct model_track, read_node);
    if (node->unread) {
        streams_note_loss(model->streams, node->stream);
        model->result->wasted_prestage_bytes += sectors_bytes(track->in_ram);
    }
    if (model->log && read_node_is_for_log(node, model->setup->admit_sequential))
        offer_to_log(model, track);
    track->in_ram = 0;
    *node = (struct read_node){0};
    model_release(model, track);
}

static unsigned segment_count(sector_mask sectors)
{
    return (unsigned)__builtin_popcount(segments_touched(sectors));
}

void model_keep(struct model *model, struct model_track *track, sector_mask sectors,
                enum arrival arrival)
{
    struct read_lists *lists = &model_shard(model, track->entry.key)->lists;
    unsigned segments = segment_count(track->in_ram | sectors);
    if (track->in_ram)
        read_lists_resize(lists, &track->read_node, segments);
    else
        read_lists_insert(lists, &track->read_node, segments,
                          track->modified ? ARRIVAL_MODIFIED : arrival);
    track->in_ram |= sectors;
    while (read_lists_segments(lists) > lists->capacity)
        demote(model, lists);
}

void model_relist(struct model *model, struct model_track *track, enum arrival arrival)
{
    if (!track->in_ram)
        return;
    struct read_lists *lists = &model_shard(model, track->entry.key)->lists;
    read_lists_remove(lists, &track->read_node);
    read_lists_insert(lists, &track->read_node, segment_count(track->in_ram), arrival);
}
