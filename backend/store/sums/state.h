/*
 * What the files of this folder share. `lock` guards all that is not marked.
 *
 * The state that must last changes only by records, which are applied by the same code live and
 * while the catalog is loaded. A file calls only those on the lines below its own:
 *
 *     sums                       its life
 *     hooks                      what the ranks call
 *     fold                       writes pages
 *     pages  image               reads and caches pages; the whole state as records
 *     records                    applies them, and saves them as memos
 *     recent  troubles
 */
#pragma once

#include "backend/map/geometry.h"
#include "backend/store/sums/sums.h"
#include "base/bits.h"
#include "base/thread.h"
#include "base/workers.h"

#define PAGE_BYTES SEGMENT_BYTES
#define PAGE_SUMS 1024U
#define TABLE_COPIES 2U
#define BOTH_COPIES 3U
/* In place of any copies: each of the page's blocks holds zeros. */
#define PAGE_OF_ZEROS 4U
#define ALL_BLOCK_SECTORS 0xffU
#define FILL_DONE UINT64_MAX

struct recent_sum {
    uint32_t index, sum;
};

struct recent_page {
    struct table_entry by_number;
    uint32_t count, capacity;
    struct recent_sum *sums; /* by index */
};

/* What is unusual about the blocks in one track's place. */
struct trouble {
    struct table_entry by_place;
    uint8_t doubted_sectors[TRACK_SEGMENTS];
    uint32_t sums_of_rest[TRACK_SEGMENTS]; /* of the block with zeros in the doubted sectors */
    uint16_t lost, disputed;

    /* Not kept on disk. */
    uint8_t overwriters;
    uint16_t arrivals; /* tracks that are being written here, of which the catalog has not heard */
    uint16_t arrived;  /* the blocks that were written since the first of those began */
};

/* The sums of one rank. */
struct sum_table {
    struct sums *sums;
    struct rank *rank;
    unsigned number;
    uint64_t block_count, page_count;
    struct workers *workers;

    /* The directory. */
    uint32_t *page_sums;
    uint8_t *page_copies; /* a bit for each copy that holds the page; 0 if it knows no sum */
    uint64_t directory_changes;

    struct table recent; /* of struct recent_page */
    uint64_t *has_recent;
    uint64_t recent_bytes;
    uint64_t *needs_mending; /* pages of which a copy was found wrong */
    bool has_news;           /* such pages, or damage that is still to be saved */

    uint64_t filled_to;   /* an offset, or FILL_DONE */
    bool is_lenient;      /* from there on, a block may be newer than its sum */
    uint64_t refill_from; /* a page there was lost, and the rank is still to be told */

    uint64_t unreadable_since_ns, unreadable_last_ns; /* some page, with no long pause between */

    struct job upkeep;
    bool upkeep_is_posted;
    struct mutex folding; /* one fold at a time; guards the next */
    uint64_t next_fold_page;
};

struct sums {
    struct pool *pool;
    struct catalog *catalog;
    struct journal *journal;
    bool has_new_journal; /* at the start, the catalog knew of another or of none */
    struct sums_limits limits;
    struct rank_sums hooks;
    struct sums_shelf shelf;
    void (*run_upkeep)(struct job *job); /* upkeep_run(), for the files below its own */
    _Atomic bool is_interrupted;

    struct mutex saving; /* keeps memos in order; taken before the catalog's locks */

    struct mutex lock; /* taken after the catalog's locks */
    struct condition changed;
    struct sum_table *tables[POOL_RANKS_MAX];
    struct table troubles;
    _Atomic size_t damaged_places; /* may be read with no lock */
    struct list outbox;            /* of struct memo: records that the journal lacks */
    struct list awaited;           /* while loading: those that were in the outbox of the image */
    uint64_t next_serial;          /* of memos */
    struct table cached_pages;
    struct list pages_by_use;  /* the least recently used first */
    struct list loads;         /* reads of pages that are under way */
    uint64_t journal_identity; /* of the journal that holds the later memos; 0 in format 1 */
    bool is_sealed;            /* no block has been written since a drained stop */
    bool takes_upkeep;
    uint64_t pages_read, pages_from_shelf, pages_written, pages_mended, pages_lost;
};

static inline uint64_t key_of(unsigned rank, uint64_t number)
{
    return (uint64_t)rank << 48 | number;
}

static inline unsigned rank_of_key(uint64_t key)
{
    return (unsigned)(key >> 48);
}

static inline uint64_t number_of_key(uint64_t key)
{
    return key & ((1ULL << 48) - 1);
}

/* All that follows needs `lock`, unless it says otherwise. */

/* recent.c */
/* It is made at its first use. */
struct sum_table *table_of(struct sums *sums, unsigned rank);
void table_free(struct sum_table *table);
const struct recent_page *recent_find(const struct sum_table *table, uint64_t page);
void recent_set(struct sum_table *table, uint64_t page, unsigned first, unsigned count,
                const uint32_t *sums);
void recent_drop(struct sum_table *table, uint64_t page);
/* Lays the recent ones over `found`. Returns how many of that run are recent. */
unsigned recent_get(const struct sum_table *table, uint64_t page, unsigned first, unsigned count,
                    uint32_t *found);

/* troubles.c */
struct trouble *trouble_find(const struct sums *sums, unsigned rank, uint64_t block);
struct trouble *trouble_make(struct sums *sums, unsigned rank, uint64_t block);
void trouble_set_damage(struct sums *sums, struct trouble *trouble, uint16_t lost,
                        uint16_t disputed);
/* Frees it if nothing is unusual any more. */
void trouble_review(struct sums *sums, struct trouble *trouble);
/* The blocks have known contents again. */
void troubles_end(struct sums *sums, unsigned rank, uint64_t block, size_t count);
void troubles_end_doubts(struct sums *sums);
/* The keys from `first` on, in order. The caller frees the array. */
size_t troubles_list(const struct sums *sums, uint64_t first, uint64_t **keys);
/* Needs no lock. */
uint32_t sum_of_rest(const void *block, uint8_t doubted_sectors);

/* records.c. docs/format/checksums.md lists the records. */
enum record_type {
    RECORD_WRITTEN = 1,
    RECORD_RECENT,
    RECORD_FOLDED,
    RECORD_PAGES,
    RECORD_DOUBT,
    RECORD_DAMAGE,
    RECORD_FILL,
    RECORD_JOURNAL,
    RECORD_MEMO,
    RECORD_UNSAVED,
};

#define RECORD_BYTES_MAX (6 * KIB)

/* Its type, the rank, and a page's, block's or track's number. */
void record_begin(struct encoder *record, enum record_type type, unsigned rank, uint64_t number);
/* The sums as runs, which end a record. `skipped`, if not NULL, is a page of those to leave out. */
void record_add_sums(struct encoder *record, const struct recent_sum *sums, size_t count,
                     const uint32_t *skipped);
void record_pages(struct encoder *record, const struct sum_table *table, uint64_t first,
                  uint64_t count, uint8_t kept_copies, uint8_t added_copies);
void record_doubt(struct encoder *record, unsigned rank, uint64_t block, uint64_t count,
                  uint8_t sectors, uint32_t sum_of_rest);
void record_damage(struct encoder *record, uint64_t key, uint16_t lost, uint16_t disputed);
void record_fill(struct encoder *record, unsigned rank, uint64_t filled_to, bool is_lenient);
void record_journal(struct encoder *record, uint64_t identity, bool is_sealed);
/* Applies the records, puts them in the outbox to be saved together, and frees them. */
void records_commit(struct sums *sums, struct encoder *records);
/* For an image: adds the outbox's memos from `*serial` on while they fit. True after the last. */
bool outbox_encode(struct sums *sums, uint64_t *serial, struct encoder *memo);
/* After replay: applies those of them that never came, and puts them back in the outbox. */
void outbox_restore(struct sums *sums);
void outbox_clear(struct sums *sums);
/* These two need no lock. They wait for room in the journal; the second also for the SSD. */
int records_save(struct sums *sums);
int records_make_durable(struct sums *sums);

/* pages.c */
void page_remember(struct sum_table *table, uint64_t page, const uint32_t *contents);
void pages_forget_all(struct sums *sums);
void page_doubt_copy(struct sum_table *table, uint64_t page);
/*
 * Gives the page as the directory has it, and may let go of `lock` to read it. -EBADMSG if no copy
 * is right; then only blocks that are known to be lost get a sum, which they do not match. -EIO
 * while the rank has failed.
 */
int page_get(struct sum_table *table, uint64_t page, unsigned first, unsigned count,
             uint32_t *contents);
/* Which page of which copy of the table the block is. False if it is none. Needs no lock. */
bool page_at(const struct sum_table *table, uint64_t block, unsigned *copy, uint64_t *page);
/* Has the table's `upkeep` job run soon. */
void upkeep_request(struct sum_table *table);

/* fold.c; needs no lock */
/* Writes again the pages of which a copy was found wrong. */
int pages_mend(struct sum_table *table);
void upkeep_run(struct job *job);

/* hooks.c; needs no lock */
struct rank_sums hooks_of(struct sums *sums);
