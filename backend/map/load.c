/* Loading the chain: every copy is read, and each page is taken from any that has it. */
#include <inttypes.h>

#include "backend/map/chain.h"
#include "backend/map/change.h"
#include "base/memory.h"

/* Past the pages that the root knows of, reads begin this small. */
#define PROBE_PAGES 32U

struct run_of_pages {
    struct rank *rank;
    uint64_t offset, bytes;
};

struct loader {
    struct catalog *catalog;
    uint64_t at_least;
    struct encoder block; /* as far as it has been read */
    struct stamp stamp;   /* of the last that was applied */
    bool is_inconsistent;
    bool may_lack_end; /* the open chunk may go on beyond what could be read */

    /* The window: a stretch of one chunk, from each of its copies. */
    uint32_t first, count;
    uint8_t *data[CHUNK_COPIES_MAX];
    bool valid[CHUNK_COPIES_MAX][WINDOW_PAGES];

    struct run_of_pages *found; /* only these are known to have sound redundancy */
    size_t found_count;
};

static struct rank *rank_of(const struct loader *loader, const struct chunk *chunk, unsigned copy)
{
    return loader->catalog->ranks[chunk->places[copy].rank]->rank;
}

static void note_found(struct loader *loader, struct rank *rank, uint64_t offset)
{
    for (size_t back = 1; back <= min_u64(loader->found_count, CHUNK_COPIES_MAX); back++) {
        struct run_of_pages *run = &loader->found[loader->found_count - back];
        if (run->rank == rank && run->offset + run->bytes == offset) {
            run->bytes += PAGE_BYTES;
            return;
        }
    }
    loader->found = must_realloc(loader->found, loader->found_count + 1, sizeof *loader->found);
    loader->found[loader->found_count++] = (struct run_of_pages){rank, offset, PAGE_BYTES};
}

static void read_window(struct loader *loader, const struct chunk *chunk, uint32_t first)
{
    uint32_t wanted = first < chunk->pages ? chunk->pages - first
                                           : (uint32_t)max_u64(PROBE_PAGES, first - chunk->pages);
    loader->first = first;
    loader->count = (uint32_t)min_u64(min_u64(wanted, WINDOW_PAGES), chunk->capacity - first);
    for (unsigned copy = 0; copy < chunk->copies; copy++)
        chunk_read(loader->catalog->pool, chunk, copy, first, loader->count, chunk->pages,
                   loader->data[copy], loader->valid[copy]);
}

/* NULL if no copy has it. */
static const uint8_t *page_in_window(const struct loader *loader, const struct chunk *chunk,
                                     uint32_t at)
{
    for (unsigned copy = 0; copy < chunk->copies; copy++)
        if (loader->valid[copy][at])
            return loader->data[copy] + (size_t)at * PAGE_BYTES;
    return NULL;
}

static const uint8_t *fetch_page(struct loader *loader, const struct chunk *chunk, uint32_t index)
{
    if (index == loader->first + loader->count)
        read_window(loader, chunk, index);
    uint32_t at = index - loader->first;
    for (unsigned copy = 0; index >= chunk->pages && copy < chunk->copies; copy++)
        if (!loader->valid[copy][at])
            chunk_read(loader->catalog->pool, chunk, copy, index, 1, index + 1,
                       loader->data[copy] + (size_t)at * PAGE_BYTES, &loader->valid[copy][at]);
    return page_in_window(loader, chunk, at);
}

/* A power cut may have kept the last checkpoint from some copies. No disk is to blame for that. */
static void compare_copies(struct loader *loader, const struct chunk *chunk, uint32_t index,
                           const struct page *page, bool *is_flawed,
                           uint64_t damaged[CHUNK_COPIES_MAX])
{
    bool is_known = index < chunk->pages;
    for (unsigned copy = 0; copy < chunk->copies; copy++) {
        struct rank *rank = rank_of(loader, chunk, copy);
        if (loader->valid[copy][index - loader->first] || (is_known && rank_is_failed(rank))) {
            uint64_t offset = chunk->places[copy].offset + (uint64_t)index * PAGE_BYTES;
            note_found(loader, rank, offset);
            rank_vouch(rank, offset, page->payload - PAGE_HEADER_BYTES, PAGE_BYTES);
            continue;
        }
        *is_flawed = true;
        damaged[copy] += !chunk->is_flawed && !rank_is_failed(rank) &&
                         (is_known || page->stamp.sequence <= loader->at_least);
    }
}

static bool take_page(struct loader *loader, const struct page *page)
{
    if (page->length)
        encode_bytes(&loader->block, page->payload, page->length);
    if (!page->ends_block)
        return true;
    loader->is_inconsistent =
        page->stamp.sequence < loader->stamp.sequence ||
        !changes_apply(loader->catalog, loader->block.data, loader->block.length);
    loader->stamp = page->stamp;
    loader->block.length = 0;
    return !loader->is_inconsistent;
}

/* A gap is the chain's end, unless a checkpoint was begun after the one that it is in. */
static void look_past_gap(struct loader *loader, const struct chunk *chunk, uint32_t gap)
{
    bool has_working_rank = false, has_ended_block = false;
    uint64_t last = max_u64(loader->stamp.sequence, loader->catalog->chain->stamp.sequence);

    for (unsigned copy = 0; copy < chunk->copies; copy++)
        has_working_rank |= !rank_is_failed(rank_of(loader, chunk, copy));
    loader->may_lack_end = !has_working_rank;
    if (gap + 1 == loader->first + loader->count && gap + 1 < chunk->capacity)
        read_window(loader, chunk, gap + 1);
    for (uint32_t at = gap + 1 - loader->first; at < loader->count; at++) {
        const uint8_t *bytes = page_in_window(loader, chunk, at);
        if (!bytes)
            continue;
        struct page page = page_decode(bytes);
        loader->may_lack_end |= has_ended_block || page.stamp.sequence > last + 1;
        has_ended_block |= page.ends_block;
    }
}

/* False if a page that the root knows of is lacking, or a block is inconsistent. */
static bool load_chunk(struct loader *loader, struct chunk *chunk)
{
    uint64_t damaged[CHUNK_COPIES_MAX] = {0};
    uint32_t index = 0, whole = chunk->pages;
    bool is_flawed = false;

    for (unsigned copy = 0; copy < chunk->copies; copy++)
        rank_mark_used(rank_of(loader, chunk, copy), chunk->places[copy].offset,
                       (uint64_t)chunk->capacity * PAGE_BYTES);
    loader->first = loader->count = 0;
    for (; index < (chunk->is_open ? chunk->capacity : chunk->pages); index++) {
        const uint8_t *bytes = fetch_page(loader, chunk, index);
        if (!bytes && index < chunk->pages)
            return false;
        if (!bytes) {
            look_past_gap(loader, chunk, index);
            break;
        }
        struct page page = page_decode(bytes);
        compare_copies(loader, chunk, index, &page, &is_flawed, damaged);
        if (!take_page(loader, &page))
            return false;
        if (page.ends_block && index >= whole)
            whole = index + 1;
    }
    chunk->pages = whole;
    chunk->is_flawed |= is_flawed;
    for (unsigned copy = 0; copy < chunk->copies; copy++)
        if (damaged[copy])
            chain_note_damage(loader->catalog->chain, chunk->places[copy].rank, damaged[copy]);
    return true;
}

/* Reading took whole chunks to be in use. The data's units are marked only later. */
static void mark_found_pages(const struct loader *loader)
{
    const struct chunks *chunks = &loader->catalog->chain->chunks;
    for (size_t i = 0; i < chunks->count; i++) {
        const struct chunk *chunk = &chunks->items[i];
        for (unsigned copy = 0; copy < chunk->copies; copy++) {
            struct rank *rank = rank_of(loader, chunk, copy);
            uint64_t offset = chunk->places[copy].offset, unit = rank_unit_bytes(rank);
            uint64_t end = round_up(offset + (uint64_t)chunk->capacity * PAGE_BYTES, unit);
            rank_mark_unused(rank, round_down(offset, unit), end - round_down(offset, unit));
        }
    }
    for (size_t i = 0; i < loader->found_count; i++)
        rank_mark_used(loader->found[i].rank, loader->found[i].offset, loader->found[i].bytes);
}

/* For salvage: applies the whole changes that were read of an image, and ends it there. */
static bool cut_image_short(struct loader *loader)
{
    struct catalog *catalog = loader->catalog;
    struct encoder *block = &loader->block;
    struct decoder rest = {block->data, block->length, false};
    struct change change;
    size_t whole = 0;

    while (change_decode(&rest, &change))
        whole = block->length - rest.left;
    if (!changes_apply(catalog, block->data, whole))
        return false;
    loader->stamp = (struct stamp){0};
    block->length = 0;
    if (catalog->maps.is_loading)
        CHANGE(block, CHANGE_IMAGE_END, 0);
    return changes_apply(catalog, block->data, block->length);
}

/* Returns how many chunks were loaded in full. */
static size_t load_chunks(struct loader *loader)
{
    struct chain *chain = loader->catalog->chain;
    size_t loaded = 0;

    for (unsigned copy = 0; copy < CHUNK_COPIES_MAX; copy++)
        loader->data[copy] = must_alloc_aligned((size_t)WINDOW_PAGES * PAGE_BYTES);
    while (loaded < chain->chunks.count && load_chunk(loader, &chain->chunks.items[loaded]))
        loaded++;
    if (loaded < chain->image_chunks && loader->at_least == CATALOG_SALVAGE &&
        !loader->is_inconsistent)
        loader->is_inconsistent = !cut_image_short(loader);
    /* The root may stand for a checkpoint that had no changes. */
    if (loaded == chain->chunks.count && loader->stamp.sequence < chain->stamp.sequence)
        loader->stamp = chain->stamp;
    chain->stamp = loader->stamp;
    mark_found_pages(loader);
    for (unsigned copy = 0; copy < CHUNK_COPIES_MAX; copy++)
        free(loader->data[copy]);
    free(loader->found);
    encoder_free(&loader->block);
    return loaded;
}

/* The end of the open chunk may be torn, so no run appends to that of another. */
static bool take_over_chain(struct catalog *catalog)
{
    struct chain *chain = catalog->chain;
    for (size_t i = 0; i < chain->chunks.count; i++) {
        struct chunk *chunk = &chain->chunks.items[i];
        chunk->is_open = false;
        chunk->capacity = (uint32_t)round_up(chunk->pages, GRANULE_PAGES);
        if (!chunk->pages && i + 1 == chain->chunks.count && i >= chain->image_chunks)
            chain->chunks.count--;
        else if (!chunk->pages || !room_occupy(catalog->room, chunk))
            return false;
    }
    chain->root_is_behind = true;
    room_remember_extents(catalog->room);
    return true;
}

static int load(struct catalog *catalog, uint64_t at_least, struct error *error)
{
    AUTO_FREE struct loader *loader = must_calloc(1, sizeof *loader);
    struct chain *chain = catalog->chain;
    bool salvages = at_least == CATALOG_SALVAGE;

    loader->catalog = catalog;
    loader->at_least = at_least;
    if (!chain_read_root(chain))
        return error_set(error, EIO, "the labels' list of the pool's maps makes no sense");
    size_t loaded = load_chunks(loader);
    catalog->saved.sequence = chain->stamp.sequence;
    catalog->saved.position = chain->stamp.position;
    catalog->is_incomplete = loaded < chain->chunks.count || loader->may_lack_end;
    loader->is_inconsistent |= loaded >= chain->image_chunks && catalog->maps.is_loading;
    if (salvages && !loader->is_inconsistent)
        return loaded >= chain->image_chunks || catalog_next_volume(catalog, NULL)
                   ? 0
                   : error_set(error, EIO,
                               "no copy of the beginning of the pool's maps can be read, so there "
                               "is nothing to salvage; reconnect the disks that are missing");

    /* Without the journal, only the mark of a drained stop proves that nothing came later. */
    bool is_unproven = pool_journal_is_blank(catalog->pool) &&
                       (chain->stamp.sequence != pool_checkpoint_mark(catalog->pool));
    if (!loader->is_inconsistent &&
        (loaded < chain->chunks.count || chain->stamp.sequence < at_least ||
         (loader->may_lack_end && is_unproven)))
        return error_set(error, EIO, CATALOG_LACKS_CHECKPOINT);
    if (loader->is_inconsistent || !take_over_chain(catalog))
        return error_set(error, EIO, "checkpoint %" PRIu64 " of the pool's maps is inconsistent",
                         chain->stamp.sequence);
    /* The stripe log went with the journal, so a resync may yet undo the last checkpoint. */
    chain->is_broken |= is_unproven;
    return 0;
}

bool catalog_is_incomplete(const struct catalog *catalog)
{
    return catalog->is_incomplete;
}

int catalog_load(struct pool *pool, uint64_t at_least, const struct catalog_hooks *hooks,
                 struct catalog **loaded, struct error *error)
{
    struct catalog *catalog = catalog_create(pool, hooks);
    int result = load(catalog, at_least, error);
    if (result)
        catalog_destroy(catalog);
    else
        *loaded = catalog;
    return result;
}
