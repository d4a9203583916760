/* Looking sums up: the cache of pages, and reading them from a rank. */
#include <assert.h>
#include <endian.h>
#include <string.h>

#include "backend/store/sums/state.h"
#include "base/clock.h"
#include "base/memory.h"

/* One strip, which costs an HDD no more than one page does. */
#define PAGES_READ_AT_ONCE SHELF_PAGES

/* A page that cannot be read is tried for this long, before its blocks go without sums. */
#define PATIENCE_NS (10 * NS_PER_S)
#define RETRY_NS NS_PER_S
/* For a block whose own sum is gone, and which is known not to have matched that. */
#define SUM_OF_LOST_BLOCK 1U

struct cached_page {
    struct table_entry by_number;
    struct list by_use;
    uint32_t page_sum; /* it counts only while the directory has the same */
    uint32_t sums[PAGE_SUMS];
};

struct load {
    struct list link;
    struct sum_table *table;
    uint64_t first;
    unsigned count;
    uint8_t *pages;
    bool was_unreadable;
};

static struct cached_page *find_cached(const struct sum_table *table, uint64_t page)
{
    assert_locked(&table->sums->lock);
    struct table_entry *entry = table_find(&table->sums->cached_pages, key_of(table->number, page));
    return entry ? container_of(entry, struct cached_page, by_number) : NULL;
}

static struct cached_page *find_current(const struct sum_table *table, uint64_t page)
{
    struct cached_page *cached = find_cached(table, page);
    return cached && cached->page_sum == table->page_sums[page] ? cached : NULL;
}

static void forget(struct sums *sums, struct cached_page *cached)
{
    table_remove(&sums->cached_pages, &cached->by_number);
    list_remove(&cached->by_use);
    free(cached);
}

void pages_forget_all(struct sums *sums)
{
    list_for_each_safe (link, &sums->pages_by_use)
        forget(sums, container_of(link, struct cached_page, by_use));
}

/* `contents` are as on the disk, and match the directory. */
void page_remember(struct sum_table *table, uint64_t page, const uint32_t *contents)
{
    struct sums *sums = table->sums;
    struct cached_page *cached = find_cached(table, page);

    if (!cached && sums->cached_pages.count >= sums->limits.cached_pages)
        cached = container_of(sums->pages_by_use.next, struct cached_page, by_use);
    if (cached)
        forget(sums, cached);
    cached = must_realloc(NULL, 1, sizeof *cached);
    cached->page_sum = table->page_sums[page];
    for (unsigned i = 0; i < PAGE_SUMS; i++)
        cached->sums[i] = le32toh(contents[i]);
    table_insert(&sums->cached_pages, &cached->by_number, key_of(table->number, page));
    list_append(&sums->pages_by_use, &cached->by_use);
}

void upkeep_request(struct sum_table *table)
{
    assert_locked(&table->sums->lock);
    if (table->upkeep_is_posted || !table->sums->takes_upkeep)
        return;
    table->upkeep_is_posted = true;
    workers_post(table->workers, &table->upkeep, table->sums->run_upkeep);
}

void page_doubt_copy(struct sum_table *table, uint64_t page)
{
    bits_set(table->needs_mending, page);
    table->has_news = true;
    upkeep_request(table);
}

bool page_at(const struct sum_table *table, uint64_t block, unsigned *copy, uint64_t *page)
{
    for (*copy = 0; *copy < TABLE_COPIES; ++*copy) {
        *page = block - geometry_table_offset(table->rank, *copy) / PAGE_BYTES;
        if (*page < table->page_count)
            return true;
    }
    return false;
}

/* False if the page would have to be read. */
static bool peek_page(struct sum_table *table, uint64_t page, unsigned first, unsigned count,
                      uint32_t *contents)
{
    static const uint8_t zeros[SEGMENT_BYTES];

    if (!(table->page_copies[page] & BOTH_COPIES)) {
        uint32_t sum = table->page_copies[page] == PAGE_OF_ZEROS ? block_sum(zeros) : SUM_UNKNOWN;
        for (unsigned i = 0; i < count; i++)
            contents[i] = sum;
        return true;
    }
    struct cached_page *cached = find_current(table, page);
    if (!cached)
        return false;
    memcpy(contents, cached->sums + first, count * sizeof *contents);
    list_remove(&cached->by_use);
    list_append(&table->sums->pages_by_use, &cached->by_use);
    return true;
}

static bool is_being_loaded(const struct sum_table *table, uint64_t page)
{
    list_for_each (link, &table->sums->loads) {
        const struct load *load = container_of(link, struct load, link);
        if (load->table == table && page - load->first < load->count)
            return true;
    }
    return false;
}

static void read_from_shelf(struct load *load, uint64_t wanted)
{
    struct sum_table *table = load->table;
    struct sums *sums = table->sums;
    unsigned index = (unsigned)(wanted - load->first);
    const void *contents = load->pages + (size_t)index * PAGE_BYTES;

    mutex_unlock(&sums->lock);
    bool is_there = sums->shelf.get(sums->shelf.context, table->number, load->first / SHELF_PAGES,
                                    index, load->pages);
    uint32_t sum = is_there ? block_sum(contents) : SUM_UNKNOWN;
    mutex_lock(&sums->lock);
    if (!is_there || sum != table->page_sums[wanted])
        return;
    sums->pages_from_shelf++;
    page_remember(table, wanted, contents);
}

/* Caches those of the pages that this copy has right. The `wanted` one last, so that it stays. */
static void read_copy(struct load *load, unsigned copy, uint64_t wanted)
{
    struct sum_table *table = load->table;
    struct sums *sums = table->sums;
    uint64_t changes = table->directory_changes, lost = 0;
    uint32_t expected[PAGES_READ_AT_ONCE];

    for (unsigned i = 0; i < load->count; i++) {
        uint64_t page = load->first + i;
        bool is_useful = table->page_copies[page] >> copy & 1 && !find_current(table, page);
        expected[i] = is_useful ? table->page_sums[page] : SUM_UNKNOWN;
    }
    mutex_unlock(&sums->lock);
    int result = rank_read_searching(
        table->rank, geometry_table_offset(table->rank, copy) + load->first * PAGE_BYTES,
        load->pages, load->count, expected, &lost);
    load->was_unreadable |= result == -EIO;
    bool has_failed = rank_is_failed(table->rank);
    const void *right[SHELF_PAGES] = {0};
    for (unsigned i = 0; i < load->count; i++)
        if (block_sum(load->pages + (size_t)i * PAGE_BYTES) == expected[i])
            right[i] = load->pages + (size_t)i * PAGE_BYTES;
    sums->shelf.put(sums->shelf.context, table->number, load->first / SHELF_PAGES, right);
    mutex_lock(&sums->lock);

    for (unsigned step = 1; step <= load->count; step++) {
        unsigned i = (unsigned)(wanted - load->first + step) % load->count;
        if (expected[i] == SUM_UNKNOWN || expected[i] != table->page_sums[load->first + i])
            continue;
        sums->pages_read++;
        if (right[i])
            page_remember(table, load->first + i, right[i]);
        /* A fold may have been writing there. */
        if ((!right[i] || result > 0) && !has_failed && changes == table->directory_changes)
            page_doubt_copy(table, load->first + i);
    }
}

/* True if a member's read has failed. */
static bool load_around(struct sum_table *table, uint64_t page)
{
    struct load load = {.table = table, .first = round_down(page, PAGES_READ_AT_ONCE)};

    load.count = (unsigned)min_u64(PAGES_READ_AT_ONCE, table->page_count - load.first);
    load.pages = must_alloc_aligned((size_t)PAGES_READ_AT_ONCE * PAGE_BYTES);
    memset(load.pages, 0, (size_t)load.count * PAGE_BYTES);
    list_append(&table->sums->loads, &load.link);
    read_from_shelf(&load, page);
    for (unsigned copy = 0; copy < TABLE_COPIES && !find_current(table, page); copy++)
        if (table->page_copies[page] >> copy & 1)
            read_copy(&load, copy, page);
    list_remove(&load.link);
    condition_broadcast(&table->sums->changed);
    free(load.pages);
    return load.was_unreadable;
}

/* Lets go of `lock` for a while. False, at once, if the table has been unreadable for too long. */
static bool wait_to_read_again(struct sum_table *table, bool is_first_try)
{
    uint64_t now_ns = clock_now_ns();

    if (is_first_try &&
        (!table->unreadable_last_ns || now_ns - table->unreadable_last_ns > PATIENCE_NS))
        table->unreadable_since_ns = now_ns;
    table->unreadable_last_ns = now_ns;
    if (now_ns - table->unreadable_since_ns >= PATIENCE_NS)
        return false;
    mutex_unlock(&table->sums->lock);
    thread_sleep(RETRY_NS);
    mutex_lock(&table->sums->lock);
    return true;
}

static void make_up_sums(const struct sum_table *table, uint64_t block, unsigned count,
                         uint32_t *contents)
{
    for (unsigned i = 0; i < count; i++) {
        const struct trouble *trouble = trouble_find(table->sums, table->number, block + i);
        bool is_lost = trouble && trouble->lost >> (block + i) % TRACK_SEGMENTS & 1;
        contents[i] = is_lost ? SUM_OF_LOST_BLOCK : SUM_UNKNOWN;
    }
}

int page_get(struct sum_table *table, uint64_t page, unsigned first, unsigned count,
             uint32_t *contents)
{
    for (unsigned tries = 0; !peek_page(table, page, first, count, contents);) {
        if (is_being_loaded(table, page)) {
            condition_wait(&table->sums->changed, &table->sums->lock);
            continue;
        }
        uint64_t changes = table->directory_changes;
        bool was_unreadable = load_around(table, page);
        if (find_current(table, page) || changes != table->directory_changes)
            continue;
        if (rank_is_failed(table->rank))
            return -EIO;
        if (!was_unreadable || !wait_to_read_again(table, tries++ == 0)) {
            make_up_sums(table, page * PAGE_SUMS + first, count, contents);
            return -EBADMSG;
        }
    }
    return 0;
}

/* The table's own blocks have their sums in the directory. */
static void overlay_directory(const struct sum_table *table, uint64_t block, size_t count,
                              uint32_t *found)
{
    uint64_t areas_end = 2 * geometry_area_bytes(table->rank) / SEGMENT_BYTES, page;
    unsigned copy;

    for (size_t i = 0; i < count && block + i < areas_end; i++)
        if (page_at(table, block + i, &copy, &page))
            found[i] = table->page_copies[page] >> copy & 1 ? table->page_sums[page] : SUM_UNKNOWN;
}

static int look_up(struct sums *sums, unsigned rank, uint64_t offset, size_t count, uint32_t *found,
                   bool may_read)
{
    SCOPED_LOCK(&sums->lock);
    struct sum_table *table = table_of(sums, rank);
    uint64_t block = offset / SEGMENT_BYTES;

    assert(offset % SEGMENT_BYTES == 0 && block + count <= table->block_count);
    for (size_t done = 0, part; done < count; done += part) {
        uint64_t page = (block + done) / PAGE_SUMS;
        unsigned first = (block + done) % PAGE_SUMS;
        part = min_u64(count - done, PAGE_SUMS - first);
        if (recent_get(table, page, first, (unsigned)part, found + done) == part)
            continue;
        if (may_read ? page_get(table, page, first, (unsigned)part, found + done) == -EIO
                     : !peek_page(table, page, first, (unsigned)part, found + done))
            return -EIO;
        recent_get(table, page, first, (unsigned)part, found + done);
    }
    overlay_directory(table, block, count, found);
    return 0;
}

bool sums_peek(struct sums *sums, unsigned rank, uint64_t offset, size_t count, uint32_t *found)
{
    return !look_up(sums, rank, offset, count, found, false);
}

int sums_get(struct sums *sums, unsigned rank, uint64_t offset, size_t count, uint32_t *found)
{
    assert_may_block();
    return look_up(sums, rank, offset, count, found, true);
}
