/* What the ranks ask and tell. backend/rank/sums.h says when. */

#include "backend/store/sums/state.h"

/* Beyond that, the list of damage is incomplete. Reads still fail, as the sums say so. */
#define DAMAGED_PLACES_MAX 65536

static int get(void *context, unsigned rank, uint64_t offset, size_t count, uint32_t *found)
{
    return sums_get(context, rank, offset, count, found);
}

static bool is_in_an_area(struct sums *sums, unsigned rank, uint64_t offset)
{
    return offset < 2 * geometry_area_bytes(pool_rank(sums->pool, rank));
}

static bool is_used(struct sums *sums, unsigned rank, uint64_t offset)
{
    uint64_t block = offset / SEGMENT_BYTES;

    if (is_in_an_area(sums, rank, offset))
        return false;
    SCOPED_CATALOG_READ(sums->catalog);
    SCOPED_LOCK(&sums->lock);
    const struct trouble *trouble = trouble_find(sums, rank, block);
    return (trouble && trouble->arrived >> block % TRACK_SEGMENTS & 1) ||
           catalog_block_is_used(sums->catalog, rank, offset);
}

static bool is_metadata(struct sums *sums, unsigned rank, uint64_t offset)
{
    uint64_t page;
    unsigned copy;

    SCOPED_CATALOG_READ(sums->catalog);
    if (catalog_block_is_own(sums->catalog, rank, offset))
        return true;
    SCOPED_LOCK(&sums->lock);
    const struct sum_table *table = table_of(sums, rank);
    return page_at(table, offset / SEGMENT_BYTES, &copy, &page) &&
           table->page_copies[page] >> copy & 1;
}

static bool may_be_newer(const struct sum_table *table, uint64_t offset)
{
    return table->is_lenient && offset >= table->filled_to;
}

static enum block_verdict judge(void *context, unsigned rank, uint64_t offset, const void *contents)
{
    struct sums *sums = context;
    uint64_t block = offset / SEGMENT_BYTES, page;
    unsigned index = block % TRACK_SEGMENTS, copy;
    uint32_t sum = SUM_UNKNOWN;

    bool is_needed = is_used(sums, rank, offset);
    /* Metadata checks itself, so any contents will do that it might have. */
    bool is_made_up = !is_needed && block_is_stand_in(contents) && is_metadata(sums, rank, offset);
    if ((is_needed || is_made_up) && sums_get(sums, rank, offset, 1, &sum))
        return BLOCK_IS_WRONG;
    /* The rank may have asked while the sum's page could not be read. */
    if (is_needed && block_sum(contents) == sum)
        return BLOCK_WILL_DO;
    SCOPED_LOCK(&sums->lock);
    struct sum_table *table = table_of(sums, rank);
    const struct trouble *trouble = trouble_find(sums, rank, block);
    uint8_t doubted = trouble ? trouble->doubted_sectors[index] : 0;

    /* A page is mended from its other copy. */
    if (page_at(table, block, &copy, &page) && table->page_copies[page] >> copy & 1)
        page_doubt_copy(table, page);
    if (is_made_up && sum != SUM_UNKNOWN)
        return BLOCK_IS_WRONG;
    if (!is_needed || doubted == ALL_BLOCK_SECTORS ||
        (doubted && sum_of_rest(contents, doubted) == trouble->sums_of_rest[index]))
        return BLOCK_WILL_DO;
    if (sum == SUM_UNKNOWN && !doubted)
        return BLOCK_MAY_BE_RIGHT;
    bool was_lost = trouble && trouble->lost >> index & 1;
    return may_be_newer(table, offset) && !was_lost ? BLOCK_MAY_BE_RIGHT : BLOCK_IS_WRONG;
}

static bool has_doubt(const struct trouble *trouble, size_t first, size_t count, uint8_t sectors,
                      uint32_t rest)
{
    for (size_t i = first; i < first + count; i++)
        if (trouble->doubted_sectors[i] != sectors || trouble->sums_of_rest[i] != rest)
            return false;
    return true;
}

/* Takes the first changes that one record can name, and returns how many. */
static size_t doubt_run(struct sums *sums, unsigned rank, const struct block_change *changes,
                        size_t count, bool *has_doubts)
{
    uint64_t block = changes->offset / SEGMENT_BYTES;
    size_t most = min_u64(count, TRACK_SEGMENTS - block % TRACK_SEGMENTS), taken = 1;
    struct encoder record = {0};

    while (taken < most && (changes->sectors & changes[taken].sectors) == ALL_BLOCK_SECTORS &&
           changes[taken].offset == changes->offset + taken * SEGMENT_BYTES)
        taken++;
    SCOPED_LOCK(&sums->lock);
    const struct trouble *trouble = trouble_find(sums, rank, block);
    if (!trouble || !trouble->overwriters)
        return taken;
    /* An earlier try may have left the block torn. */
    uint8_t sectors = changes->sectors | trouble->doubted_sectors[block % TRACK_SEGMENTS];
    uint32_t rest = sectors == ALL_BLOCK_SECTORS ? 0 : sum_of_rest(changes->data, sectors);
    /* While the journal has no room, the same write is tried again and again. */
    if (!has_doubt(trouble, block % TRACK_SEGMENTS, taken, sectors, rest)) {
        record_doubt(&record, rank, block, taken, sectors, rest);
        records_commit(sums, &record);
    }
    *has_doubts = true;
    return taken;
}

/* It cannot wait for room, which may take a checkpoint, and so a write to this very rank. */
static int announce(void *context, unsigned rank, const struct block_change *changes, size_t count)
{
    struct sums *sums = context;
    bool has_doubts = false;

    for (size_t done = 0; done < count;)
        done += doubt_run(sums, rank, changes + done, count - done, &has_doubts);
    if (!has_doubts)
        return 0;
    int result = sums_save(sums);
    return result ? result : journal_sync(sums->journal, journal_get_state(sums->journal).head);
}

static void put_run(struct sum_table *table, uint64_t block, unsigned count, const uint32_t *values)
{
    struct encoder record = {0};
    uint64_t page;
    unsigned copy;

    /* The catalog vouches for its own blocks again at each start, so they need no memo. */
    if (block * SEGMENT_BYTES < 2 * geometry_area_bytes(table->rank)) {
        if (!page_at(table, block, &copy, &page))
            recent_set(table, block / PAGE_SUMS, block % PAGE_SUMS, count, values);
        return;
    }
    record_begin(&record, RECORD_WRITTEN, table->number, block / PAGE_SUMS);
    encode_varint(&record, count);
    encode_varint(&record, block % PAGE_SUMS);
    for (unsigned i = 0; i < count; i++)
        encode_u32(&record, values[i]);
    encode_varint(&record, 0);
    records_commit(table->sums, &record);
}

static void put(void *context, unsigned rank, uint64_t offset, size_t count, const uint32_t *values)
{
    struct sums *sums = context;
    uint64_t block = offset / SEGMENT_BYTES;

    SCOPED_LOCK(&sums->lock);
    struct sum_table *table = table_of(sums, rank);
    uint64_t areas_end = 2 * geometry_area_bytes(table->rank) / SEGMENT_BYTES;
    for (size_t done = 0, part; done < count; done += part) {
        /* The parts of an area begin at whole tracks. */
        unsigned most = block + done < areas_end ? TRACK_SEGMENTS : PAGE_SUMS;
        part = min_u64(count - done, most - (block + done) % most);
        put_run(table, block + done, (unsigned)part, values + done);
    }
}

static void note_damage(void *context, unsigned rank, uint64_t offset, enum block_damage damage)
{
    struct sums *sums = context;
    uint64_t block = offset / SEGMENT_BYTES;
    uint16_t bit = (uint16_t)(1U << block % TRACK_SEGMENTS);
    struct encoder record = {0};

    if (is_in_an_area(sums, rank, offset))
        return;
    SCOPED_LOCK(&sums->lock);
    const struct trouble *trouble = trouble_find(sums, rank, block);
    uint16_t lost = trouble ? trouble->lost : 0, disputed = trouble ? trouble->disputed : 0;
    if ((damage == BLOCK_LOST ? lost : disputed) & bit)
        return;
    /* It could not be read. Should it read again after the pass, an old sum would condemn it. */
    if (damage == BLOCK_LOST && may_be_newer(table_of(sums, rank), offset)) {
        record_begin(&record, RECORD_RECENT, rank, block / PAGE_SUMS);
        record_add_sums(&record, &(struct recent_sum){block % PAGE_SUMS, SUM_UNKNOWN}, 1, NULL);
    }
    if (lost || disputed || sums->damaged_places < DAMAGED_PLACES_MAX)
        record_damage(&record, key_of(rank, block / TRACK_SEGMENTS),
                      damage == BLOCK_LOST ? lost | bit : lost & ~bit,
                      damage == BLOCK_LOST ? disputed & ~bit : disputed | bit);
    if (!record.length)
        return;
    records_commit(sums, &record);
    table_of(sums, rank)->has_news = true;
    upkeep_request(table_of(sums, rank));
}

static int filled(void *context, unsigned rank, uint64_t end)
{
    struct sums *sums = context;
    struct encoder record = {0};

    mutex_lock(&sums->lock);
    struct sum_table *table = table_of(sums, rank);
    bool is_lenient = table->is_lenient;
    mutex_unlock(&sums->lock);
    /* Pages may be newer than the directory too. Later on, that would count as damage. */
    int result = is_lenient ? pages_mend(table) : 0;
    if (result)
        return result;

    mutex_lock(&sums->lock);
    if (end > table->filled_to && table->refill_from == FILL_DONE) {
        record_fill(&record, rank, end, table->is_lenient && end != FILL_DONE);
        records_commit(sums, &record);
    }
    mutex_unlock(&sums->lock);
    result = records_save(sums);
    sums_tend(sums, rank);
    return result;
}

struct rank_sums hooks_of(struct sums *sums)
{
    return (struct rank_sums){.get = get,
                              .judge = judge,
                              .announce = announce,
                              .put = put,
                              .note_damage = note_damage,
                              .filled = filled,
                              .context = sums};
}
