/* The life of the checksums, and what the store asks of them beside the sums themselves. */
#include <string.h>

#include "backend/store/sums/state.h"
#include "base/memory.h"

#define CACHED_PAGES 8192 /* 32 MiB, for 32 GiB of data */

struct sums *sums_create(struct pool *pool, struct sums_limits limits)
{
    struct sums *sums = must_calloc(1, sizeof *sums);

    sums->pool = pool;
    sums->limits = limits;
    sums->limits.cached_pages = limits.cached_pages ?: CACHED_PAGES;
    sums->hooks = hooks_of(sums);
    sums->run_upkeep = upkeep_run;
    mutex_init_long(&sums->saving);
    mutex_init(&sums->lock);
    condition_init(&sums->changed);
    table_init(&sums->troubles);
    table_init(&sums->cached_pages);
    list_init(&sums->outbox);
    list_init(&sums->awaited);
    list_init(&sums->pages_by_use);
    list_init(&sums->loads);
    return sums;
}

/* A page with one copy was being written at a crash. */
static void survey_pages(struct sum_table *table)
{
    for (uint64_t page = 0; page < table->page_count; page++) {
        unsigned copies = table->page_copies[page] & BOTH_COPIES;
        for (unsigned copy = 0; copy < TABLE_COPIES; copy++)
            if (copies >> copy & 1)
                rank_mark_used(table->rank,
                               geometry_table_offset(table->rank, copy) + page * PAGE_BYTES,
                               PAGE_BYTES);
        if (copies && copies != BOTH_COPIES)
            page_doubt_copy(table, page);
    }
}

/* The blocks of the track's place that are in use. Needs the catalog's lock. */
static uint16_t used_blocks(const struct sums *sums, uint64_t key)
{
    uint16_t used = 0;
    for (unsigned i = 0; i < TRACK_SEGMENTS; i++)
        used |= (uint16_t)(catalog_block_is_used(sums->catalog, rank_of_key(key),
                                                 number_of_key(key) * TRACK_BYTES +
                                                     (uint64_t)i * SEGMENT_BYTES)
                           << i);
    return used;
}

/* Whatever takes such a place next writes it whole. This needs no record, as each start does it. */
static void forget_unused_troubles(struct sums *sums)
{
    AUTO_FREE uint64_t *keys = NULL;

    SCOPED_CATALOG_READ(sums->catalog);
    SCOPED_LOCK(&sums->lock);
    for (size_t i = 0, count = troubles_list(sums, 0, &keys); i < count; i++)
        if (!used_blocks(sums, keys[i]))
            troubles_end(sums, rank_of_key(keys[i]), number_of_key(keys[i]) * TRACK_SEGMENTS,
                         TRACK_SEGMENTS);
}

/* Notes which journal holds the memos from now on, and what the last one took with it. */
static void take_up_journal(struct sums *sums)
{
    uint64_t identity = journal_area_identity(pool_journal_area(sums->pool)) | 1;
    unsigned rank_count = pool_rank_count(sums->pool);
    bool has_data[POOL_RANKS_MAX];
    struct encoder records = {0};

    for (unsigned rank = 0; rank < rank_count; rank++)
        has_data[rank] = catalog_rank_used_bytes(sums->catalog, rank) > 0;
    SCOPED_LOCK(&sums->lock);
    bool has_sums = sums->journal_identity != 0;
    if (sums->journal_identity == identity && !sums->is_sealed)
        return;
    for (unsigned rank = 0; rank < rank_count && !sums->is_sealed; rank++)
        if (has_data[rank] || has_sums)
            record_fill(&records, rank, 0, has_sums);
    record_journal(&records, identity, false);
    records_commit(sums, &records);
}

void sums_attach(struct sums *sums, struct catalog *catalog, struct journal *journal,
                 struct sums_shelf shelf)
{
    sums->shelf = shelf;
    sums->catalog = catalog;
    sums->journal = journal;
    mutex_lock(&sums->lock);
    outbox_restore(sums);
    mutex_unlock(&sums->lock);
    forget_unused_troubles(sums);
    take_up_journal(sums);
    mutex_lock(&sums->lock);
    for (unsigned rank = 0; rank < pool_rank_count(sums->pool); rank++)
        survey_pages(table_of(sums, rank));
    sums->has_new_journal = !list_is_empty(&sums->outbox);
    mutex_unlock(&sums->lock);
    pool_use_sums(sums->pool, &sums->hooks);
}

int sums_start(struct sums *sums, struct error *error)
{
    /* The ranks must know of it before a block changes, or its loss would go unnoticed. */
    int result =
        sums->has_new_journal ? records_save(sums) ?: catalog_checkpoint(sums->catalog) : 0;
    if (result)
        return error_set(error, -result, "cannot record the state of the checksums: %s",
                         strerror(-result));

    for (unsigned rank = 0; rank < pool_rank_count(sums->pool); rank++) {
        mutex_lock(&sums->lock);
        struct sum_table *table = table_of(sums, rank);
        uint64_t filled_to = table->filled_to;
        sums->takes_upkeep = true;
        if (table->has_news)
            upkeep_request(table);
        mutex_unlock(&sums->lock);
        if (filled_to != FILL_DONE)
            rank_fill_sums(table->rank, filled_to);
    }
    return 0;
}

void sums_interrupt(struct sums *sums)
{
    sums->is_interrupted = true;
}

void sums_stop(struct sums *sums, bool is_drained)
{
    struct encoder record = {0};

    sums_interrupt(sums);
    mutex_lock(&sums->lock);
    bool was_started = sums->takes_upkeep;
    sums->takes_upkeep = false;
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        while (sums->tables[rank] && sums->tables[rank]->upkeep_is_posted)
            condition_wait(&sums->changed, &sums->lock);
    mutex_unlock(&sums->lock);
    pool_stop_tasks(sums->pool);
    if (!was_started || !is_drained)
        return;

    mutex_lock(&sums->lock);
    record_journal(&record, sums->journal_identity, true);
    records_commit(sums, &record);
    mutex_unlock(&sums->lock);
    (void)sums_save(sums); /* without it, the next start only reads all data once */
}

void sums_destroy(struct sums *sums)
{
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        if (sums->tables[rank])
            workers_destroy(sums->tables[rank]->workers);
    mutex_lock(&sums->lock);
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        if (sums->tables[rank])
            table_free(sums->tables[rank]);
    for (struct table_entry *entry = table_next(&sums->troubles, NULL), *next; entry;
         entry = next) {
        next = table_next(&sums->troubles, entry);
        free(container_of(entry, struct trouble, by_place));
    }
    pages_forget_all(sums);
    outbox_clear(sums);
    mutex_unlock(&sums->lock);
    table_destroy(&sums->troubles);
    table_destroy(&sums->cached_pages);
    condition_destroy(&sums->changed);
    free(sums);
}

struct workers *sums_workers_of(struct sums *sums, unsigned rank)
{
    SCOPED_LOCK(&sums->lock);
    return table_of(sums, rank)->workers;
}

void sums_begin_overwrite(struct sums *sums, unsigned rank, uint64_t track_offset)
{
    SCOPED_LOCK(&sums->lock);
    trouble_make(sums, rank, track_offset / SEGMENT_BYTES)->overwriters++;
}

void sums_end_overwrite(struct sums *sums, unsigned rank, uint64_t track_offset)
{
    SCOPED_LOCK(&sums->lock);
    struct trouble *trouble = trouble_find(sums, rank, track_offset / SEGMENT_BYTES);
    trouble->overwriters--;
    trouble_review(sums, trouble);
}

void sums_begin_arrival(struct sums *sums, unsigned rank, uint64_t offset, uint64_t length)
{
    SCOPED_LOCK(&sums->lock);
    for (uint64_t at = round_down(offset, TRACK_BYTES); at < offset + length; at += TRACK_BYTES)
        trouble_make(sums, rank, at / SEGMENT_BYTES)->arrivals++;
}

void sums_end_arrival(struct sums *sums, unsigned rank, uint64_t offset, uint64_t length)
{
    SCOPED_LOCK(&sums->lock);
    for (uint64_t at = round_down(offset, TRACK_BYTES); at < offset + length; at += TRACK_BYTES) {
        struct trouble *trouble = trouble_find(sums, rank, at / SEGMENT_BYTES);
        if (!--trouble->arrivals)
            trouble->arrived = 0;
        trouble_review(sums, trouble);
    }
}

void sums_assume_zeros(struct sums *sums, unsigned rank, uint64_t offset, uint64_t length)
{
    const uint64_t page_span = (uint64_t)PAGE_SUMS * SEGMENT_BYTES;

    SCOPED_LOCK(&sums->lock);
    struct sum_table *table = table_of(sums, rank);
    for (uint64_t page = offset / page_span; page * page_span < offset + length; page++)
        table->page_copies[page] = PAGE_OF_ZEROS;
}

size_t sums_list_damage(struct sums *sums, struct damaged_place **places)
{
    AUTO_FREE uint64_t *keys = NULL;
    size_t count = 0;

    mutex_lock(&sums->lock);
    size_t key_count = sums->damaged_places ? troubles_list(sums, 0, &keys) : 0;
    mutex_unlock(&sums->lock);
    *places = must_calloc(key_count + 1, sizeof **places);
    for (size_t i = 0; i < key_count; i++) {
        unsigned rank = rank_of_key(keys[i]);
        SCOPED_CATALOG_READ(sums->catalog);
        SCOPED_LOCK(&sums->lock);
        const struct trouble *trouble =
            trouble_find(sums, rank, number_of_key(keys[i]) * TRACK_SEGMENTS);
        uint16_t used = used_blocks(sums, keys[i]);
        if (trouble && (trouble->lost | trouble->disputed) & used)
            (*places)[count++] =
                (struct damaged_place){rank, number_of_key(keys[i]) * TRACK_BYTES,
                                       trouble->lost & used, trouble->disputed & used};
    }
    return count;
}

void sums_note_sound(struct sums *sums, unsigned rank, uint64_t offset, size_t count)
{
    uint64_t first = offset / SEGMENT_BYTES;

    if (!sums->damaged_places)
        return;
    SCOPED_LOCK(&sums->lock);
    for (uint64_t block = first; block < first + count; block++) {
        const struct trouble *trouble = trouble_find(sums, rank, block);
        uint16_t bit = (uint16_t)(1U << block % TRACK_SEGMENTS);
        struct encoder record = {0};
        if (!trouble || !(trouble->lost & bit))
            continue;
        record_damage(&record, trouble->by_place.key, trouble->lost & ~bit, trouble->disputed);
        records_commit(sums, &record);
        table_of(sums, rank)->has_news = true;
        upkeep_request(table_of(sums, rank));
    }
}

void sums_report(struct sums *sums, struct stats_sink *sink)
{
    uint64_t recent_bytes = 0;

    mutex_lock(&sums->lock);
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        recent_bytes += sums->tables[rank] ? sums->tables[rank]->recent_bytes : 0;
    uint64_t cached = sums->cached_pages.count, read = sums->pages_read;
    uint64_t from_shelf = sums->pages_from_shelf;
    uint64_t written = sums->pages_written, mended = sums->pages_mended, lost = sums->pages_lost;
    mutex_unlock(&sums->lock);

    stats_gauge(sink, "checksum_ram_bytes", recent_bytes + cached * PAGE_BYTES);
    stats_counter(sink, "checksum_pages_read", read);
    stats_counter(sink, "checksum_pages_from_ssd", from_shelf);
    stats_counter(sink, "checksum_pages_written", written);
    stats_counter(sink, "checksum_pages_mended", mended);
    stats_counter(sink, "checksum_pages_lost", lost);
}
