/* Carries out the records of writes that a crash or a failure cut off. It can be cut off itself. */
#include <limits.h>
#include <string.h>

#include "backend/rank/stripe_log.h"
#include "backend/rank/verify.h"
#include "base/log.h"
#include "base/memory.h"

struct replay {
    struct rank *rank;
    struct window *window;
    struct stripe_header header;
    uint8_t *record;
    sector_mask named[WINDOW_STRIPS]; /* by the intent, in each of the window's strips */
};

/* The rank's sectors that an entry is about. */
struct reach {
    uint64_t first, end;
};

static uint64_t row_sectors(const struct layout *layout)
{
    return layout_row_bytes(layout) / SECTOR_BYTES;
}

static struct reach reach_of(const struct layout *layout, const struct stripe_header *header,
                             const struct stripe_entry *entry)
{
    if (header->names_sectors)
        return (struct reach){entry->sector, entry->sector + entry->sector_count};
    uint64_t rows = header->kind == STRIPE_INTENT ? entry->row_count : 1;
    return (struct reach){entry->row * row_sectors(layout),
                          (entry->row + rows) * row_sectors(layout)};
}

static bool fits_rank(const struct rank *rank, const struct stripe_header *header)
{
    const struct layout *layout = &rank->layout;
    for (uint32_t i = 0; i < header->entry_count; i++) {
        const struct stripe_entry *entry = &header->entries[i];
        if (reach_of(layout, header, entry).end > layout->rows * row_sectors(layout) ||
            entry->member >= layout->columns)
            return false;
    }
    return header->kind == STRIPE_INTENT || layout->parity_lanes > 0;
}

/* A write that was cut off may have reached a member but not its successor, or the reverse. */
static void copy_to_successors(struct window *window)
{
    const struct layout *layout = &window->rank->layout;
    window_wait(window);
    for (unsigned index = 0; index < window->count; index++) {
        for (unsigned column = 0; column < layout->columns; column++) {
            struct strip *strip = window_strip(window, index, column);
            strip->changed = sectors_of_blocks(strip->valid & strip->needed);
        }
    }
    window->skips_members = true;
    window_start_writes(window, false);
}

static void write_window(struct window *window)
{
    window_start_writes(window, false);
    window_reset(window, IO_CLIENT, 0);
}

/* Gives a copy the first one's named sectors. What cannot be read on any cannot disagree. */
static void align_copy(struct replay *replay, unsigned index, unsigned column)
{
    struct window *window = replay->window;
    const struct layout *layout = &replay->rank->layout;
    struct strip *strip = window_strip(window, index, column);
    const struct strip *first = window_strip(window, index, column - column % layout->copies);
    block_mask blocks = strip->unreadable & strip->reconstructed;
    sector_mask left =
        replay->named[strip - window->strips] & sectors_of_blocks(strip->valid & first->valid);
    for (; left; left &= left - 1) {
        size_t skip = (size_t)mask_first(left) * SECTOR_BYTES;
        if (memcmp(strip->data + skip, first->data + skip, SECTOR_BYTES) == 0)
            continue;
        memcpy(strip->data + skip, first->data + skip, SECTOR_BYTES);
        blocks |= 1U << skip / BLOCK_BYTES;
    }
    uint64_t row = window->rows[index];
    blocks &= member_held_blocks(replay->rank, layout_member(layout, row, column), row);
    strip->changed = sectors_of_blocks(blocks);
}

/* It asks for no sums: at a start there are none yet, and rank_resume() holds `flux`. */
static void resync_window(struct replay *replay)
{
    struct window *window = replay->window;
    const struct layout *layout = &replay->rank->layout;
    window_start_reads(window);
    window_finish_reads(window);
    if (layout->parity_lanes) {
        struct verify_rules rules = {VERIFY_EVERYTHING, VERIFY_AFTER_CRASH, REPAIR_ALL};
        window_verify(window, rules, &(struct verify_counts){0});
    } else {
        for (unsigned index = 0; index < window->count; index++)
            for (unsigned column = 0; column < layout->columns; column++)
                align_copy(replay, index, column);
        window_start_writes(window, false);
    }
    if (replay->rank->has_successors)
        copy_to_successors(window);
    window_reset(window, IO_CLIENT, 0);
    memset(replay->named, 0, sizeof replay->named);
}

static void redo_blocks(struct replay *replay)
{
    struct window *window = replay->window;
    const uint8_t *payload = replay->record + STRIPE_HEADER_BYTES;
    for (uint32_t i = 0; i < replay->header.entry_count; i++) {
        const struct stripe_entry *entry = &replay->header.entries[i];
        if (window->count == 0 || window->rows[window->count - 1] != entry->row) {
            if (window->count == window->capacity)
                write_window(window);
            window_add_row(window, entry->row);
        }
        struct strip *strip = window_strip(window, window->count - 1, entry->member);
        sector_mask left = entry->blocks;
        for (struct run run; mask_take_run(&left, &run); payload += run.count * BLOCK_BYTES)
            memcpy(strip->data + run.first * BLOCK_BYTES, payload, run.count * BLOCK_BYTES);
        if (member_is_current(replay->rank, entry->member, entry->row))
            strip->changed |= sectors_of_blocks(entry->blocks);
    }
    write_window(window);
}

static void name_fragment(struct replay *replay, struct fragment fragment)
{
    struct window *window = replay->window;
    const struct layout *layout = &replay->rank->layout;
    if (window->count == 0 || window->rows[window->count - 1] != fragment.row) {
        if (window->count == window->capacity)
            resync_window(replay);
        window_add_row(window, fragment.row);
    }
    unsigned first = layout->parity_lanes ? 0 : layout_column(layout, fragment.row, fragment.lane);
    for (unsigned i = 0; i < layout_set_columns(layout); i++) {
        struct strip *strip = window_strip(window, window->count - 1, first + i);
        replay->named[strip - window->strips] |= sectors_of_fragment(fragment);
        strip->needed |= blocks_touched(sectors_of_fragment(fragment));
    }
}

static void resync_named(struct replay *replay)
{
    const struct layout *layout = &replay->rank->layout;
    for (uint32_t i = 0; i < replay->header.entry_count; i++) {
        struct reach reach = reach_of(layout, &replay->header, &replay->header.entries[i]);
        struct fragment fragment;
        for (uint64_t at = reach.first * SECTOR_BYTES; at < reach.end * SECTOR_BYTES;
             at += fragment.length) {
            fragment = layout_fragment(layout, at, reach.end * SECTOR_BYTES);
            name_fragment(replay, fragment);
        }
    }
    resync_window(replay);
}

static int replay_slot(struct replay *replay, struct stripe_slot *slot)
{
    struct rank *rank = replay->rank;
    const struct stripe_header *header = &replay->header;
    int result;
    stripe_slot_rewind(slot);
    while ((result = stripe_slot_read(rank->log, slot, true, &replay->header, replay->record)) >
           0) {
        if (header->rank_number != rank->number || !fits_rank(rank, header)) {
            log_error("rank %s: ignoring a stripe log record that does not fit it", rank->name);
            return 0;
        }
        if (header->kind == STRIPE_REDO)
            redo_blocks(replay);
        else
            resync_named(replay);
        /* Even if nothing was changed: what was read may not have been durable. */
        members_flush(rank, UINT32_MAX);
        for (uint32_t i = 0; i < header->entry_count; i++) {
            struct reach reach = reach_of(&rank->layout, header, &header->entries[i]);
            uint64_t row = reach.first / row_sectors(&rank->layout);
            members_note_missed(rank, row, divide_up(reach.end, row_sectors(&rank->layout)) - row);
        }
    }
    return result;
}

int rank_resync(struct rank *rank, struct error *error)
{
    bool is_redundant = layout_is_redundant(&rank->layout);
    if (!is_redundant && !rank->has_successors)
        return 0;
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    rank_record_lose_journal(&record, is_redundant);
    int result = members_commit(rank, &record);
    if (result)
        return fail_to_record(rank, result, error);
    SCOPED_LOCK(&rank->lock);
    rank->progress.resync_row = 0;
    rank_task_changed(rank);
    return 0;
}

static int replay_slots(struct rank *rank, struct list *slots)
{
    AUTO_FREE uint8_t *record = must_alloc_aligned(STRIPE_RECORD_BYTES_MAX);
    struct replay replay = {.rank = rank, .window = rank_window(rank, 0), .record = record};
    window_reset(replay.window, IO_CLIENT, 0);
    /* An intent may name stripes that only a redo record can put right. */
    static const enum stripe_kind order[] = {STRIPE_REDO, STRIPE_INTENT};
    bool lost = false;
    for (size_t i = 0; i < ARRAY_LENGTH(order); i++) {
        list_for_each (link, slots) {
            struct stripe_slot *slot = container_of(link, struct stripe_slot, link);
            int result = slot->kind == order[i] ? replay_slot(&replay, slot) : 0;
            if (result && result != -ENODATA)
                return result;
            lost |= result == -ENODATA;
        }
    }
    struct error error;
    return lost ? rank_resync(rank, &error) : 0;
}

/* Retires the slots, or keeps them once there is an error. Returns the first. */
static int leave_slots(struct stripe_log *log, struct list *slots, int result)
{
    for (struct list *link; (link = list_pop(slots));) {
        struct stripe_slot *slot = container_of(link, struct stripe_slot, link);
        if (result == 0)
            result = stripe_slot_retire(log, slot);
        else
            stripe_slot_keep(log, slot);
    }
    return result;
}

int rank_complete_writes(struct rank *rank)
{
    if (rank->failed)
        return -EIO;
    struct list slots;
    stripe_log_take_kept(rank->log, rank->number, rank->number, &slots);
    if (list_is_empty(&slots))
        return 0;
    int result = replay_slots(rank, &slots);
    if (result == 0)
        result = members_record_drops(rank);
    result = leave_slots(rank->log, &slots, result);
    if (result == 0)
        log_info("rank %s: completed the writes that were cut off", rank->name);
    return result;
}

/* An earlier write's records must not outlive a later one, or they would undo it after a crash. */
int rank_claim_rows(struct rank *rank, struct range_hold *claim, uint64_t first, uint64_t last)
{
    range_lock_take(&rank->claims, claim, first, last, false);
    if (rank->failed)
        return -EIO;
    if (rank->read_only || !stripe_log_has_kept(rank->log, rank->number))
        return 0;
    range_lock_release(&rank->claims, claim);
    range_lock_take_all(&rank->claims, claim);
    return rank_complete_writes(rank);
}

static int recover_rank(struct rank *rank, bool log_is_damaged, struct error *error)
{
    struct range_hold claim;
    range_lock_take_all(&rank->claims, &claim);
    /* A killed process may have left writes in the disks' caches, and they are about to be read. */
    members_flush(rank, UINT32_MAX);
    int result = rank_complete_writes(rank);
    range_lock_release(&rank->claims, &claim);
    if (result && !rank->failed)
        return error_set(error, -result,
                         "cannot complete the cut-off writes of rank %s: %s; check the journal's "
                         "devices and start again",
                         rank->name, strerror(-result));
    return log_is_damaged ? rank_resync(rank, error) : 0;
}

int stripe_log_recover(struct stripe_log *log, struct rank *const *ranks, unsigned rank_count,
                       struct error *error)
{
    bool damaged;
    stripe_log_scan(log, &damaged);
    if (damaged)
        log_error("part of the stripe log cannot be read, so redundancy needs a resync");
    if (stripe_log_is_read_only(log))
        return 0;
    unsigned unknown_from = 0;
    for (unsigned i = 0; i < rank_count; i++) {
        unknown_from = max_u64(unknown_from, ranks[i]->number + 1);
        int result = recover_rank(ranks[i], damaged, error);
        if (result)
            return result;
    }
    struct list ownerless;
    stripe_log_take_kept(log, unknown_from, UINT_MAX, &ownerless);
    int result = leave_slots(log, &ownerless, 0);
    if (result)
        return error_set(error, -result,
                         "cannot write the stripe log: %s; check the journal's devices",
                         strerror(-result));
    return 0;
}
