/*
 * The checksums of the ranks' blocks: four bytes for each 4 KiB, kept by place.
 *
 * That is 1 GiB for each TiB, so they lie in a *table* on each rank, in *pages* of 1,024. A write
 * does not touch the table. Its sums stay in RAM as *recent* ones, and are made durable as memos in
 * the catalog, which costs no seek. When there are too many, they are *folded* into their pages, in
 * sorted batches.
 *
 *     a block's sum:   recent  -->  a cached page  -->  the shelf  -->  either copy on the rank
 *
 * The *directory* holds the checksum of each page, in RAM and in the catalog. So a page that is
 * damaged, stale or misplaced is never believed, wherever it comes from.
 *
 * A block that is overwritten in place is neither old nor new for a moment. A *doubt* is made
 * durable first. It names the sectors that change, which the journal holds, and has a checksum of
 * the others. So even after a crash, each byte that can be read is verified.
 *
 * Where sums are missing, as in a pool of format 1, the rank fills them in the background. After
 * the loss of the journal, any block may be newer than its sum. Until that same pass has reached
 * it, a block that matches no sum is then taken as it is.
 */
#pragma once

#include "backend/map/catalog.h"
#include "backend/rank/sums.h"
#include "backend/store/sums/limits.h"

#define SHELF_PAGES 16U

/*
 * A faster place than the ranks for copies of pages, which it names by a set and an index in that.
 * It may forget them, or give old ones. Both are called with no brief lock held.
 */
struct sums_shelf {
    /* Blocks. Fills in that one of the set's `pages`, or returns false. */
    bool (*get)(void *context, unsigned rank, uint64_t set, unsigned index, void *pages);
    /* Replaces those that are not NULL. Never waits for a device. */
    void (*put)(void *context, unsigned rank, uint64_t set, const void *const pages[SHELF_PAGES]);
    void *context;
};

struct sums;

/* Its life, in this order. The catalog is loaded and replayed between the first two. */
struct sums *sums_create(struct pool *pool, struct sums_limits limits);
/* From here on the ranks verify. It writes nothing yet. */
void sums_attach(struct sums *sums, struct catalog *catalog, struct journal *journal,
                 struct sums_shelf shelf);
/* After pool_start(), and before a track is written. */
int sums_start(struct sums *sums, struct error *error);
/* Makes those who wait for room in the journal give up. */
void sums_interrupt(struct sums *sums);
/* Ends its background work and that of the ranks. `is_drained` if the journal may now be lost. */
void sums_stop(struct sums *sums, bool is_drained);
void sums_destroy(struct sums *sums);

/* For the catalog's hooks. */
bool sums_apply_memo(struct sums *sums, const void *memo, size_t length);
bool sums_encode_memo(struct sums *sums, uint64_t *cursor, struct encoder *memo);

/* False if a page would have to be read first. Never blocks. */
bool sums_peek(struct sums *sums, unsigned rank, uint64_t offset, size_t count, uint32_t *found);
/* Fails only while the rank has failed. */
int sums_get(struct sums *sums, unsigned rank, uint64_t offset, size_t count, uint32_t *found);
/* Threads for work that waits for that rank, so that a hung one holds up no other. */
struct workers *sums_workers_of(struct sums *sums, unsigned rank);

/* Around a write that changes a written track in place, so that its blocks get doubts. */
void sums_begin_overwrite(struct sums *sums, unsigned rank, uint64_t track_offset);
void sums_end_overwrite(struct sums *sums, unsigned rank, uint64_t track_offset);
/* From before any other write until the catalog has heard of it, so that no scrub harms it. */
void sums_begin_arrival(struct sums *sums, unsigned rank, uint64_t offset, uint64_t length);
void sums_end_arrival(struct sums *sums, unsigned rank, uint64_t offset, uint64_t length);
/* Appends the memos of all changes so far to the journal. -EAGAIN while that has no room. */
int sums_save(struct sums *sums);
/* After -EAGAIN. False, at once, if the server is stopping. */
bool sums_wait_for_journal(struct sums *sums);
/* Folds the rank's recent sums if they are too many. Whoever adds to them calls it. */
void sums_tend(struct sums *sums, unsigned rank);
/* For `replay`: whole pages of blocks hold zeros, and need not be read to know it. */
void sums_assume_zeros(struct sums *sums, unsigned rank, uint64_t offset, uint64_t length);

/* The blocks of one track's place that a rank could not mend. */
struct damaged_place {
    unsigned rank;
    uint64_t offset;
    uint16_t lost, disputed; /* a bit for each block; see enum block_damage */
};

/* Those in use, in the order of their places. The caller frees the array. */
size_t sums_list_damage(struct sums *sums, struct damaged_place **places);
/* These blocks were read and matched their sums. */
void sums_note_sound(struct sums *sums, unsigned rank, uint64_t offset, size_t count);

void sums_report(struct sums *sums, struct stats_sink *sink);
