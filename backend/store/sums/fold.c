/*
 * Writing pages. At each moment one copy of a page is whole, and the directory knows which:
 *
 *   1. The first copy is struck from the directory, and then written.
 *   2. The directory takes the new page, in the first copy alone, and its recent sums go.
 *   3. The second copy is written, and then entered.
 *
 * Each write waits until the step before it is durable in the journal.
 */
#include <endian.h>
#include <inttypes.h>

#include "backend/store/sums/state.h"
#include "base/log.h"
#include "base/memory.h"

#define ROUND_PAGES 512
/* Writing over this many unchanged pages costs less than a second command. */
#define GAP_PAGES_MAX 32
/* Streams leave such pages. They go first, so that scattered sums can gather for longer. */
#define DENSE_SUMS (PAGE_SUMS / 4)
#define ALL_RECENT_BYTES_MAX (16 * MIB)

enum choice {
    CHOOSE_DOUBTED,
    CHOOSE_DENSE,
    CHOOSE_ANY,
};

struct round {
    struct sum_table *table;
    unsigned first_copy;
    size_t count;
    uint64_t pages[ROUND_PAGES]; /* ascending */
    uint32_t (*contents)[PAGE_SUMS];
    struct rank_piece pieces[ROUND_PAGES];
    uint64_t first_lost; /* a page of which no copy is right, or UINT64_MAX */
};

static uint64_t recent_limit(const struct sum_table *table)
{
    return table->sums->limits.recent_bytes
               ?: min_u64(table->page_count * PAGE_BYTES / 4,
                          ALL_RECENT_BYTES_MAX / pool_rank_count(table->sums->pool));
}

static uint64_t next_chosen(const struct sum_table *table, enum choice choice, uint64_t page)
{
    const uint64_t *bits = choice == CHOOSE_DOUBTED ? table->needs_mending : table->has_recent;
    while ((page = bits_find(bits, page, table->page_count, true)) < table->page_count &&
           choice == CHOOSE_DENSE && recent_find(table, page)->count < DENSE_SUMS)
        page++;
    return page;
}

/* A page's only copy is never the first to be written. */
static bool may_join(const struct round *round, uint64_t page)
{
    return round->count < ROUND_PAGES && round->table->page_copies[page] != 1U << round->first_copy;
}

static void choose_pages(struct round *round, enum choice choice, uint64_t page)
{
    struct sum_table *table = round->table;

    round->count = 0;
    page = next_chosen(table, choice, page);
    round->first_copy = page < table->page_count && table->page_copies[page] == 1;
    while (page < table->page_count && may_join(round, page)) {
        uint64_t next = next_chosen(table, choice, page + 1);
        uint64_t end = next < table->page_count && next - page <= GAP_PAGES_MAX ? next : page + 1;
        for (; page < end && may_join(round, page); page++)
            round->pages[round->count++] = page;
        page = next;
    }
}

/* Leaves the contents as they will be on the disk. */
static int compose(struct round *round, size_t index)
{
    struct sum_table *table = round->table;
    uint64_t page = round->pages[index];
    uint32_t *contents = round->contents[index];

    SCOPED_LOCK(&table->sums->lock);
    if (recent_get(table, page, 0, PAGE_SUMS, contents) < PAGE_SUMS) {
        int result = page_get(table, page, 0, PAGE_SUMS, contents);
        if (result == -EIO)
            return result;
        if (result) {
            round->first_lost = min_u64(round->first_lost, page);
            table->sums->pages_lost += !table->is_lenient;
        }
        recent_get(table, page, 0, PAGE_SUMS, contents);
    }
    for (unsigned i = 0; i < PAGE_SUMS; i++)
        contents[i] = htole32(contents[i]);
    return 0;
}

/* Sums that are missing are filled in again. */
static void note_loss(struct round *round)
{
    struct sum_table *table = round->table;
    uint64_t offset = round->first_lost * PAGE_SUMS * SEGMENT_BYTES;
    struct encoder record = {0};

    SCOPED_LOCK(&table->sums->lock);
    if (!table->is_lenient)
        log_limited(LOG_LEVEL_ERROR,
                    "rank %s: both copies of the checksums for offset %" PRIu64 " are damaged; "
                    "they are computed again from the data",
                    rank_name(table->rank), offset);
    if (offset >= table->filled_to)
        return;
    record_fill(&record, table->number, offset, table->is_lenient);
    records_commit(table->sums, &record);
    table->refill_from = offset;
    upkeep_request(table);
}

static size_t run_length(const struct round *round, size_t first)
{
    size_t end = first + 1;
    while (end < round->count && round->pages[end] == round->pages[end - 1] + 1)
        end++;
    return end - first;
}

static void change_copies(struct round *round, uint8_t kept, uint8_t added)
{
    SCOPED_LOCK(&round->table->sums->lock);
    for (size_t first = 0, count; first < round->count; first += count) {
        struct encoder record = {0};
        count = run_length(round, first);
        record_pages(&record, round->table, round->pages[first], count, kept, added);
        records_commit(round->table->sums, &record);
    }
}

static int write_copy(struct round *round, unsigned copy)
{
    struct rank *rank = round->table->rank;
    size_t piece_count = 0;

    for (size_t first = 0, count; first < round->count; first += count) {
        count = run_length(round, first);
        round->pieces[piece_count++] = (struct rank_piece){
            .offset = geometry_table_offset(rank, copy) + round->pages[first] * PAGE_BYTES,
            .length = count * PAGE_BYTES,
            .data = round->contents[first],
            .kind = RANK_PIECE_REPLAYABLE,
        };
    }
    int result = records_make_durable(round->table->sums);
    return result ? result : rank_write(rank, round->pieces, piece_count, 0);
}

/* Sums that have changed again since the page was composed stay recent. */
static void adopt_page(struct round *round, size_t index)
{
    struct sum_table *table = round->table;
    uint64_t page = round->pages[index];
    uint32_t sums[PAGE_SUMS];
    struct encoder record = {0};

    for (unsigned i = 0; i < PAGE_SUMS; i++)
        sums[i] = le32toh(round->contents[index][i]);
    record_begin(&record, RECORD_FOLDED, table->number, page);
    encode_u8(&record, 1U << round->first_copy);
    encode_u32(&record, block_sum(round->contents[index]));

    const void *set[SHELF_PAGES] = {0};
    set[page % SHELF_PAGES] = round->contents[index];
    table->sums->shelf.put(table->sums->shelf.context, table->number, page / SHELF_PAGES, set);

    SCOPED_LOCK(&table->sums->lock);
    const struct recent_page *recent = recent_find(table, page);
    record_add_sums(&record, recent ? recent->sums : NULL, recent ? recent->count : 0, sums);
    records_commit(table->sums, &record);
    page_remember(table, page, round->contents[index]);
    table->sums->pages_written++;
    table->sums->pages_mended += bits_test(table->needs_mending, page);
    bits_clear(table->needs_mending, page);
}

static bool has_both_copies(struct round *round, size_t index)
{
    SCOPED_LOCK(&round->table->sums->lock);
    return round->table->page_copies[round->pages[index]] == BOTH_COPIES;
}

/*
 * The copy that is not written first may be the damaged one. Then a crash would leave none, so the
 * other is used where that one cannot be read back right.
 */
static bool has_right_copy(struct round *round, size_t index, unsigned copy)
{
    struct sum_table *table = round->table;
    uint64_t page = round->pages[index], lost = 0;
    AUTO_FREE uint8_t *found = must_alloc_aligned(PAGE_BYTES);

    mutex_lock(&table->sums->lock);
    uint32_t expected = table->page_sums[page];
    mutex_unlock(&table->sums->lock);
    return rank_read_searching(table->rank,
                               geometry_table_offset(table->rank, copy) + page * PAGE_BYTES, found,
                               1, &expected, &lost) >= 0;
}

static int write_round(struct round *round)
{
    unsigned second_copy = !round->first_copy;
    int result = 0;

    round->first_lost = UINT64_MAX;
    for (size_t i = 0; i < round->count && !result; i++)
        result = compose(round, i);
    if (result)
        return result;
    if (round->first_lost != UINT64_MAX)
        note_loss(round);
    change_copies(round, 1U << second_copy | PAGE_OF_ZEROS, 0);
    result = write_copy(round, round->first_copy);
    if (result)
        return result;
    for (size_t i = 0; i < round->count; i++)
        adopt_page(round, i);
    result = write_copy(round, second_copy);
    if (result)
        return result;
    change_copies(round, BOTH_COPIES, BOTH_COPIES);
    return records_save(round->table->sums);
}

/* After a round that failed. No upkeep is asked for, as that would fail as well just now. */
static void note_single_copies(struct round *round)
{
    struct sum_table *table = round->table;

    SCOPED_LOCK(&table->sums->lock);
    for (size_t i = 0; i < round->count; i++) {
        unsigned copies = table->page_copies[round->pages[i]] & BOTH_COPIES;
        if (copies && copies != BOTH_COPIES)
            bits_set(table->needs_mending, round->pages[i]);
    }
}

/* Chooses the next round's pages. False if there is no more to do. */
static bool plan_round(struct round *round, enum choice choice, uint64_t from)
{
    struct sum_table *table = round->table;

    SCOPED_LOCK(&table->sums->lock);
    if (table->sums->is_interrupted ||
        (choice == CHOOSE_ANY && table->recent_bytes <= recent_limit(table) / 2))
        return false;
    choose_pages(round, choice, from);
    return round->count > 0;
}

/* Goes through the table once, from `*cursor` to its end. */
static int fold(struct sum_table *table, enum choice choice, uint64_t *cursor)
{
    AUTO_FREE struct round *round = must_calloc(1, sizeof *round);
    int result = 0;

    assert_locked(&table->folding);
    round->table = table;
    round->contents = must_alloc_aligned((size_t)ROUND_PAGES * PAGE_BYTES);
    while (!result && plan_round(round, choice, *cursor)) {
        /* One page at a time, as the copy to rely on differs among them. */
        if (choice == CHOOSE_DOUBTED) {
            round->count = 1;
            if (has_both_copies(round, 0) && !has_right_copy(round, 0, !round->first_copy))
                round->first_copy = !round->first_copy;
        }
        result = write_round(round);
        if (result)
            note_single_copies(round);
        *cursor = round->pages[round->count - 1] + 1;
    }
    free(round->contents);
    return result;
}

static bool has_too_many(struct sums *sums, unsigned rank, struct sum_table **table)
{
    SCOPED_LOCK(&sums->lock);
    *table = table_of(sums, rank);
    return (*table)->recent_bytes > recent_limit(*table);
}

void sums_tend(struct sums *sums, unsigned rank)
{
    struct sum_table *table;

    if (!has_too_many(sums, rank, &table))
        return;
    SCOPED_LOCK(&table->folding);
    /* Mending comes first, as the other rounds rely on a copy without reading it. */
    if (!has_too_many(sums, rank, &table) || fold(table, CHOOSE_DOUBTED, &(uint64_t){0}) ||
        fold(table, CHOOSE_DENSE, &(uint64_t){0}))
        return;
    for (unsigned lap = 0; lap < 2 && !fold(table, CHOOSE_ANY, &table->next_fold_page); lap++) {
        SCOPED_LOCK(&sums->lock);
        if (table->recent_bytes <= recent_limit(table) / 2)
            return;
        table->next_fold_page = 0;
    }
}

int pages_mend(struct sum_table *table)
{
    SCOPED_LOCK(&table->folding);
    return fold(table, CHOOSE_DOUBTED, &(uint64_t){0});
}

void upkeep_run(struct job *job)
{
    struct sum_table *table = container_of(job, struct sum_table, upkeep);
    struct sums *sums = table->sums;

    SCOPED_LOCK(&sums->lock);
    while (sums->takes_upkeep && (table->has_news || table->refill_from != FILL_DONE)) {
        uint64_t refill_from = table->refill_from;
        table->has_news = false;
        table->refill_from = FILL_DONE;
        mutex_unlock(&sums->lock);
        if (refill_from != FILL_DONE)
            rank_fill_sums(table->rank, refill_from);
        int result = records_save(sums) ?: pages_mend(table);
        mutex_lock(&sums->lock);
        if (result)
            break; /* the next fold, or the next page that is found wrong, goes on */
    }
    table->upkeep_is_posted = false;
    condition_broadcast(&sums->changed);
}
