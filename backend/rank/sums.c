/* How a rank comes by its keeper of sums, and what it remembers until then. */
#include <assert.h>
#include <inttypes.h>

#include "backend/rank/internal.h"
#include "base/log.h"

void member_note_wrong_block(struct rank *rank, unsigned member, uint64_t row)
{
    counter_add(&member_at(rank, member)->wrong_bytes, BLOCK_BYTES);
    log_limited(LOG_LEVEL_WARNING,
                "rank %s: member %u returned wrong data in row %" PRIu64
                "; run 'rank scrub %s', and replace the disk if this goes on",
                rank->name, member, row, rank->name);
}

static void count_mismatch(struct rank *rank, struct suspect suspect)
{
    counter_add(&rank->counters.mismatches, 1);
    member_note_wrong_block(rank, suspect.member, suspect.offset / layout_row_bytes(&rank->layout));
}

void rank_note_corrected(struct rank *rank, unsigned member, uint64_t offset)
{
    struct suspect suspect = {offset, member};
    if (rank->has_sums) {
        count_mismatch(rank, suspect);
        return;
    }
    SCOPED_LOCK(&rank->lock);
    rank->suspects[rank->suspect_count++ % RANK_SUSPECTS_MAX] = suspect;
}

/* Removes a suspect that lies in the range. False if there is none. */
static bool take_suspect(struct rank *rank, uint64_t offset, size_t length, struct suspect *suspect)
{
    SCOPED_LOCK(&rank->lock);
    rank->suspect_count = min_u64(rank->suspect_count, RANK_SUSPECTS_MAX);
    for (size_t i = 0; i < rank->suspect_count; i++) {
        *suspect = rank->suspects[i];
        if (suspect->offset - offset < length) {
            rank->suspects[i] = rank->suspects[--rank->suspect_count];
            return true;
        }
    }
    return false;
}

void rank_vouch(struct rank *rank, uint64_t offset, const void *data, size_t length)
{
    assert(offset % BLOCK_BYTES == 0 && length % BLOCK_BYTES == 0);
    assert(offset + length <= rank_size(rank));
    for (struct suspect suspect; take_suspect(rank, offset, length, &suspect);)
        count_mismatch(rank, suspect);
    struct sum_list now = {0}, *list = rank->has_sums ? &now : &rank->vouched;
    for (size_t at = 0; at < length; at += BLOCK_BYTES)
        sum_list_add(list, offset + at, (const uint8_t *)data + at);
    sum_list_put(&now, &rank->sums, rank->number);
    sum_list_free(&now);
}

void rank_use_sums(struct rank *rank, const struct rank_sums *sums)
{
    assert(!rank->has_sums);
    rank->sums = *sums;
    rank->has_sums = true;
    sum_list_put(&rank->vouched, sums, rank->number);
    sum_list_free(&rank->vouched);
}

void rank_fill_sums(struct rank *rank, uint64_t from_offset)
{
    assert(rank->has_sums);
    struct rank_progress *progress = &rank->progress;
    uint64_t row = min_u64(from_offset / layout_row_bytes(&rank->layout), rank->layout.rows);
    SCOPED_LOCK(&rank->lock);
    progress->fill_row = progress->fill_wanted ? min_u64(progress->fill_row, row) : row;
    progress->fill_wanted = true;
    progress->fill_requests++;
    if (rank_due_task(rank) == RANK_TASK_FILL) {
        rank_task_changed(rank);
        progress->done_bytes = progress->total_bytes = 0;
    }
}
