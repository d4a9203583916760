#include "backend/rank/stripe_log.h"

#include <assert.h>
#include <limits.h>
#include <string.h>

#include "backend/pool/journal_area.h"
#include "backend/rank/range_lock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"

#define SLOT_CELLS 8 /* in a slot of full size */

enum cell_state {
    CELL_FREE,
    CELL_TAKEN,
    CELL_KEPT,
};

struct shelf {
    uint64_t offset, cell_bytes;
    unsigned cell_count, slot_cells;
    struct range_lock queue; /* so that takers are served in order */
    uint8_t *states;         /* under the log's lock */
};

struct stripe_log {
    struct journal_area *area;
    bool read_only;
    struct shelf shelves[STRIPE_KIND_COUNT];
    uint8_t *zeros; /* a block */

    struct mutex lock; /* guards the rest */
    struct condition changed;
    struct list kept;
};

static void shelf_init(struct shelf *shelf, uint64_t offset, uint64_t bytes, uint64_t cell_bytes,
                       unsigned slot_cells)
{
    shelf->offset = offset;
    shelf->cell_bytes = cell_bytes;
    shelf->cell_count = bytes / cell_bytes;
    shelf->slot_cells = slot_cells;
    shelf->states = must_calloc(shelf->cell_count, 1);
    range_lock_init(&shelf->queue);
}

struct stripe_log *stripe_log_create(struct journal_area *area, bool read_only)
{
    struct stripe_log *log = must_calloc(1, sizeof *log);
    uint64_t slot_bytes = journal_area_slot_bytes(journal_area_size(area));
    uint64_t bytes = slot_bytes * journal_area_slot_count(journal_area_size(area));
    uint64_t cell_bytes = round_down(slot_bytes / SLOT_CELLS, BLOCK_BYTES);
    log->area = area;
    log->read_only = read_only;
    shelf_init(&log->shelves[STRIPE_INTENT], 0, cell_bytes, STRIPE_HEADER_BYTES, 1);
    shelf_init(&log->shelves[STRIPE_REDO], cell_bytes, bytes - cell_bytes, cell_bytes, SLOT_CELLS);
    log->zeros = memset(must_alloc_aligned(BLOCK_BYTES), 0, BLOCK_BYTES);
    mutex_init(&log->lock);
    condition_init(&log->changed);
    list_init(&log->kept);
    return log;
}

void stripe_log_destroy(struct stripe_log *log)
{
    if (!log)
        return;
    for (struct list *link; (link = list_pop(&log->kept));)
        free(container_of(link, struct stripe_slot, link));
    for (unsigned kind = 0; kind < STRIPE_KIND_COUNT; kind++) {
        range_lock_destroy(&log->shelves[kind].queue);
        free(log->shelves[kind].states);
    }
    condition_destroy(&log->changed);
    mutex_destroy(&log->lock);
    free(log->zeros);
    free(log);
}

bool stripe_log_is_read_only(const struct stripe_log *log)
{
    return log->read_only;
}

/* Sets the state of the slot's cells. The caller holds the lock. */
static void mark_cells(struct stripe_log *log, const struct stripe_slot *slot,
                       enum cell_state state)
{
    memset(log->shelves[slot->kind].states + slot->first_cell, state, slot->cell_count);
    condition_broadcast(&log->changed);
}

static struct stripe_slot *slot_create(struct stripe_log *log, enum stripe_kind kind,
                                       unsigned first_cell, unsigned cell_count)
{
    const struct shelf *shelf = &log->shelves[kind];
    struct stripe_slot *slot = must_calloc(1, sizeof *slot);
    slot->kind = kind;
    slot->first_cell = first_cell;
    slot->cell_count = cell_count;
    slot->offset = shelf->offset + first_cell * shelf->cell_bytes;
    slot->capacity = cell_count * shelf->cell_bytes;
    return slot;
}

/* The first of `count` adjacent cells with no state beyond `worst`, or -1. */
static int find_cells(const struct shelf *shelf, unsigned count, enum cell_state worst)
{
    for (unsigned cell = 0, run = 0; cell < shelf->cell_count; cell++) {
        run = shelf->states[cell] <= worst ? run + 1 : 0;
        if (run == count)
            return (int)(cell + 1 - count);
    }
    return -1;
}

/* At most half of what is not kept, so that a rank that fails leaves room for the others. */
static unsigned cells_to_take(const struct shelf *shelf, unsigned least)
{
    unsigned usable = 0;
    for (unsigned cell = 0; cell < shelf->cell_count; cell++)
        usable += shelf->states[cell] != CELL_KEPT;
    unsigned count = max_u64(least, min_u64(shelf->slot_cells, usable / 2));
    while (count >= least && find_cells(shelf, count, CELL_TAKEN) < 0)
        count--;
    return count >= least ? count : 0;
}

static struct stripe_slot *wait_for_cells(struct stripe_log *log, enum stripe_kind kind,
                                          unsigned least)
{
    const struct shelf *shelf = &log->shelves[kind];
    SCOPED_LOCK(&log->lock);
    for (unsigned count; (count = cells_to_take(shelf, least));) {
        int first = find_cells(shelf, count, CELL_FREE);
        if (first >= 0) {
            struct stripe_slot *slot = slot_create(log, kind, first, count);
            mark_cells(log, slot, CELL_TAKEN);
            return slot;
        }
        condition_wait(&log->changed, &log->lock);
    }
    return NULL;
}

int stripe_slot_take(struct stripe_log *log, enum stripe_kind kind, unsigned rank_number,
                     size_t least_bytes, struct stripe_slot **slot)
{
    struct shelf *shelf = &log->shelves[kind];
    struct range_hold place;
    range_lock_take_all(&shelf->queue, &place);
    *slot = wait_for_cells(log, kind, divide_up(least_bytes, shelf->cell_bytes));
    range_lock_release(&shelf->queue, &place);
    if (!*slot) {
        log_limited(LOG_LEVEL_ERROR, "the stripe log is full of the unfinished writes of failed "
                                     "ranks; use 'rank resume' on one of them");
        return -ENOSPC;
    }
    (*slot)->rank_number = rank_number;
    return 0;
}

void stripe_slot_rewind(struct stripe_slot *slot)
{
    slot->filled = slot->position = 0;
}

static void step_over(struct stripe_slot *slot, size_t length)
{
    slot->filled += length;
    slot->position++;
    slot->most_filled = max_u64(slot->most_filled, slot->filled);
}

int stripe_slot_append(struct stripe_log *log, struct stripe_slot *slot,
                       struct stripe_header *header, uint8_t *record)
{
    if (slot->position == 0)
        random_bytes(&slot->series, sizeof slot->series);
    header->kind = slot->kind;
    header->rank_number = slot->rank_number;
    header->series = slot->series;
    header->position = slot->position;
    size_t length = stripe_record_bytes(header);
    assert(slot->filled + length <= slot->capacity);
    stripe_record_seal(record, header, journal_area_identity(log->area));
    uint64_t offset = slot->offset + slot->filled;
    step_over(slot, length);
    return journal_area_write(log->area, offset, record, length);
}

void stripe_slot_keep(struct stripe_log *log, struct stripe_slot *slot)
{
    uint64_t cell_bytes = log->shelves[slot->kind].cell_bytes;
    SCOPED_LOCK(&log->lock);
    mark_cells(log, slot, CELL_FREE);
    slot->cell_count = max_u64(1, divide_up(slot->most_filled, cell_bytes));
    slot->capacity = slot->cell_count * cell_bytes;
    mark_cells(log, slot, CELL_KEPT);
    list_append(&log->kept, &slot->link);
}

int stripe_slot_retire(struct stripe_log *log, struct stripe_slot *slot)
{
    int result = journal_area_write(log->area, slot->offset, log->zeros, BLOCK_BYTES);
    if (result) {
        stripe_slot_keep(log, slot);
        return result;
    }
    SCOPED_LOCK(&log->lock);
    mark_cells(log, slot, CELL_FREE);
    free(slot);
    return 0;
}

static bool is_next(const struct stripe_slot *slot, const struct stripe_header *header)
{
    return header->kind == slot->kind && header->position == slot->position &&
           (slot->position == 0 || header->series == slot->series) &&
           slot->filled + stripe_record_bytes(header) <= slot->capacity;
}

/* 1 for the record that comes next, 0 for one that was cut off, -ENOENT for none, or an error. */
static int read_mirror(struct stripe_log *log, unsigned mirror, const struct stripe_slot *slot,
                       struct stripe_header *header, uint8_t *record)
{
    uint64_t identity = journal_area_identity(log->area), offset = slot->offset + slot->filled;
    if (journal_area_read(log->area, mirror, offset, record, STRIPE_HEADER_BYTES))
        return -EIO;
    if (!stripe_header_decode(record, identity, header) || !is_next(slot, header))
        return -ENOENT;
    size_t length = stripe_record_bytes(header);
    if (length > STRIPE_HEADER_BYTES &&
        journal_area_read(log->area, mirror, offset + STRIPE_HEADER_BYTES,
                          record + STRIPE_HEADER_BYTES, length - STRIPE_HEADER_BYTES))
        return -EIO;
    return stripe_record_is_intact(record, length, identity);
}

/*
 * The best answer of any mirror. Mirrors differ only about a record that was being written or
 * replaced, and it is as safe to carry that one out as to ignore it.
 */
static int read_any_mirror(struct stripe_log *log, struct stripe_slot *slot,
                           struct stripe_header *header, uint8_t *record)
{
    _Static_assert(-EIO < -ENOENT, "any answer is better than none");
    int best = -EIO;
    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX && best < 1; mirror++) {
        int result = read_mirror(log, mirror, slot, header, record);
        best = result > best ? result : best;
    }
    return best;
}

int stripe_slot_read(struct stripe_log *log, struct stripe_slot *slot, bool secure,
                     struct stripe_header *header, uint8_t *record)
{
    if (slot->filled == slot->capacity)
        return 0;
    int result = read_any_mirror(log, slot, header, record);
    if (result < 1)
        return result == -EIO ? -ENODATA : 0;
    size_t length = stripe_record_bytes(header);
    if (secure) {
        result = journal_area_write(log->area, slot->offset + slot->filled, record, length);
        if (result)
            return result;
    }
    slot->series = header->series;
    slot->rank_number = header->rank_number;
    step_over(slot, length);
    return 1;
}

/* Returns the number of cells that it has dealt with. */
static unsigned scan_cell(struct stripe_log *log, enum stripe_kind kind, unsigned cell,
                          uint8_t *record, bool *damaged)
{
    const struct shelf *shelf = &log->shelves[kind];
    struct stripe_slot *slot =
        slot_create(log, kind, cell, min_u64(shelf->slot_cells, shelf->cell_count - cell));
    struct stripe_header header;
    int result = read_any_mirror(log, slot, &header, record);
    if (result == -ENOENT) {
        free(slot);
        return 1;
    }
    /* A slot with no whole record belongs to no rank, and is only wiped. */
    slot->rank_number = UINT_MAX;
    while (result > 0)
        result = stripe_slot_read(log, slot, false, &header, record);
    *damaged |= result < 0;
    stripe_slot_keep(log, slot);
    return slot->cell_count;
}

void stripe_log_scan(struct stripe_log *log, bool *damaged)
{
    AUTO_FREE uint8_t *record = must_alloc_aligned(STRIPE_RECORD_BYTES_MAX);
    *damaged = false;
    for (unsigned kind = 0; kind < STRIPE_KIND_COUNT; kind++)
        for (unsigned cell = 0; cell < log->shelves[kind].cell_count;)
            cell += scan_cell(log, kind, cell, record, damaged);
}

bool stripe_log_has_kept(struct stripe_log *log, unsigned rank_number)
{
    SCOPED_LOCK(&log->lock);
    list_for_each (link, &log->kept)
        if (container_of(link, struct stripe_slot, link)->rank_number == rank_number)
            return true;
    return false;
}

void stripe_log_take_kept(struct stripe_log *log, unsigned first, unsigned last, struct list *slots)
{
    list_init(slots);
    SCOPED_LOCK(&log->lock);
    list_for_each_safe (link, &log->kept) {
        unsigned number = container_of(link, struct stripe_slot, link)->rank_number;
        if (number >= first && number <= last) {
            list_remove(link);
            list_append(slots, link);
        }
    }
}

unsigned stripe_log_unfinished(struct stripe_log *log)
{
    unsigned count = 0;
    SCOPED_LOCK(&log->lock);
    list_for_each (link, &log->kept)
        count++;
    return count;
}
