/*
 * The whole state as records, for the catalog's image. The state changes meanwhile, so a load
 * applies all records since the image began on top of it. The first of those may undo what the
 * image shows, and only the last puts that right. As a crash may keep the last from the journal,
 * the image ends with the outbox.
 */
#include "backend/store/sums/state.h"
#include "base/memory.h"

#define PAGES_IN_A_RECORD 1024
#define PART_SHIFT 60

enum part {
    PART_PROGRESS,
    PART_TROUBLES,
    PART_RECENT,
    PART_DIRECTORY,
    PART_OUTBOX,
    PART_END,
};

static bool has_room(const struct encoder *memo)
{
    return memo->length + RECORD_BYTES_MAX <= MEMO_BYTES_MAX;
}

/* Each goes on from `*key` while the memo has room, and returns true once its part is done. */
static bool encode_progress(struct sums *sums, uint64_t *key, struct encoder *memo)
{
    (void)key;
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        if (sums->tables[rank])
            record_fill(memo, rank, sums->tables[rank]->filled_to, sums->tables[rank]->is_lenient);
    if (sums->journal_identity)
        record_journal(memo, sums->journal_identity, sums->is_sealed);
    return true;
}

static bool encode_troubles(struct sums *sums, uint64_t *key, struct encoder *memo)
{
    AUTO_FREE uint64_t *keys = NULL;
    size_t count = troubles_list(sums, *key, &keys), done = 0;

    for (; done < count && has_room(memo); *key = keys[done++] + 1) {
        unsigned rank = rank_of_key(keys[done]);
        uint64_t block = number_of_key(keys[done]) * TRACK_SEGMENTS;
        const struct trouble *trouble = trouble_find(sums, rank, block);
        for (unsigned i = 0; i < TRACK_SEGMENTS; i++)
            if (trouble->doubted_sectors[i])
                record_doubt(memo, rank, block + i, 1, trouble->doubted_sectors[i],
                             trouble->sums_of_rest[i]);
        if (trouble->lost || trouble->disputed)
            record_damage(memo, keys[done], trouble->lost, trouble->disputed);
    }
    return done == count;
}

/* Each encodes something at or after `page`, and returns the page to go on from. */
static uint64_t encode_next_recent(struct sum_table *table, uint64_t page, struct encoder *memo)
{
    page = bits_find(table->has_recent, page, table->page_count, true);
    if (page < table->page_count) {
        const struct recent_page *recent = recent_find(table, page);
        record_begin(memo, RECORD_RECENT, table->number, page);
        record_add_sums(memo, recent->sums, recent->count, NULL);
    }
    return page + 1;
}

static uint64_t encode_next_pages(struct sum_table *table, uint64_t page, struct encoder *memo)
{
    uint64_t end = min_u64(page + PAGES_IN_A_RECORD, table->page_count), last = end;

    while (page < last && !table->page_copies[page])
        page++;
    while (page < last && !table->page_copies[last - 1])
        last--;
    if (page < last)
        record_pages(memo, table, page, last - page, UINT8_MAX, 0);
    return end;
}

static bool encode_tables(struct sums *sums, uint64_t *key, struct encoder *memo,
                          uint64_t (*encode_next)(struct sum_table *, uint64_t, struct encoder *))
{
    while (rank_of_key(*key) < POOL_RANKS_MAX && has_room(memo)) {
        struct sum_table *table = sums->tables[rank_of_key(*key)];
        *key = table && number_of_key(*key) < table->page_count
                   ? key_of(table->number, encode_next(table, number_of_key(*key), memo))
                   : key_of(rank_of_key(*key) + 1, 0);
    }
    return rank_of_key(*key) == POOL_RANKS_MAX;
}

static bool encode_part(struct sums *sums, enum part part, uint64_t *key, struct encoder *memo)
{
    return part == PART_PROGRESS    ? encode_progress(sums, key, memo)
           : part == PART_TROUBLES  ? encode_troubles(sums, key, memo)
           : part == PART_RECENT    ? encode_tables(sums, key, memo, encode_next_recent)
           : part == PART_DIRECTORY ? encode_tables(sums, key, memo, encode_next_pages)
                                    : outbox_encode(sums, key, memo);
}

bool sums_encode_memo(struct sums *sums, uint64_t *cursor, struct encoder *memo)
{
    enum part part = *cursor >> PART_SHIFT;
    uint64_t key = *cursor & ((1ULL << PART_SHIFT) - 1);

    SCOPED_LOCK(&sums->lock);
    while (part < PART_END && has_room(memo)) {
        if (!encode_part(sums, part, &key, memo))
            break;
        part++;
        key = 0;
    }
    *cursor = (uint64_t)part << PART_SHIFT | key;
    return memo->length > 0;
}
