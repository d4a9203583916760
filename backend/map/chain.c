#include "backend/map/chain.h"

#include <assert.h>
#include <inttypes.h>

#include "backend/map/copies.h"
#include "base/log.h"
#include "base/memory.h"

#define CHUNKS_MAX 1200 /* what a root can list */
#define CHANGE_CHUNK_BYTES (64 * MIB)
/* Each chunk costs a start a seek. */
#define LONG_CHUNKS 32
#define LONG_BYTES_MIN (8 * MIB)

enum chunk_flags {
    CHUNK_OPEN = 1,
    CHUNK_FLAWED = 2,
};

struct chain *chain_create(struct catalog *catalog)
{
    struct chain *chain = must_calloc(1, sizeof *chain);
    chain->catalog = catalog;
    chain->is_broken = true;
    return chain;
}

void chain_destroy(struct chain *chain)
{
    free(chain->chunks.items);
    free(chain->retired.items);
    free(chain->draft.items);
    free(chain);
}

static void encode_root(const struct chain *chain, struct encoder *root)
{
    encode_u64(root, chain->stamp.sequence);
    encode_u64(root, chain->stamp.position);
    encode_u16(root, (uint16_t)chain->image_chunks);
    encode_u16(root, (uint16_t)chain->chunks.count);
    for (size_t i = 0; i < chain->chunks.count; i++) {
        const struct chunk *chunk = &chain->chunks.items[i];
        encode_u64(root, chunk->identity);
        encode_u32(root, chunk->pages);
        encode_u32(root, chunk->capacity);
        encode_u8(root, chunk->is_open * CHUNK_OPEN | chunk->is_flawed * CHUNK_FLAWED);
        encode_u8(root, (uint8_t)chunk->copies);
        for (unsigned copy = 0; copy < chunk->copies; copy++) {
            encode_u16(root, (uint16_t)chunk->places[copy].rank);
            encode_u64(root, chunk->places[copy].offset);
        }
    }
}

static bool decode_chunk(struct decoder *root, const struct room *room, struct chunk *chunk)
{
    chunk->identity = decode_u64(root);
    chunk->pages = decode_u32(root);
    chunk->capacity = decode_u32(root);
    uint8_t flags = decode_u8(root);
    chunk->is_open = flags & CHUNK_OPEN;
    chunk->is_flawed = flags & CHUNK_FLAWED;
    chunk->copies = decode_u8(root);
    if (!chunk->copies || chunk->copies > CHUNK_COPIES_MAX || !chunk->capacity ||
        chunk->capacity % GRANULE_PAGES || chunk->pages > chunk->capacity)
        return false;
    for (unsigned copy = 0; copy < chunk->copies; copy++) {
        chunk->places[copy].rank = decode_u16(root);
        chunk->places[copy].offset = decode_u64(root);
        if (!room_has_place(room, chunk->places[copy], (uint64_t)chunk->capacity * PAGE_BYTES))
            return false;
    }
    return true;
}

static bool decode_root(struct chain *chain, struct decoder *root)
{
    chain->stamp.sequence = decode_u64(root);
    chain->stamp.position = decode_u64(root);
    chain->image_chunks = decode_u16(root);
    size_t count = decode_u16(root);
    for (size_t i = 0; i < count; i++) {
        struct chunk chunk = {0};
        if (!decode_chunk(root, chain->catalog->room, &chunk) ||
            (chunk.is_open && (i + 1 < count || i < chain->image_chunks)))
            return false;
        chunks_add(&chain->chunks, &chunk);
    }
    return !root->failed && !root->left && chain->image_chunks <= count && count <= CHUNKS_MAX &&
           chain->stamp.position <= JOURNAL_POSITION_MAX &&
           chain->stamp.position % JOURNAL_HEADER_BYTES == 0;
}

bool chain_read_root(struct chain *chain)
{
    struct encoder root = {0};
    pool_get_root(chain->catalog->pool, &root);
    chain->is_broken = !root.length;
    bool is_sound =
        !root.length || decode_root(chain, &(struct decoder){root.data, root.length, false});
    encoder_free(&root);
    return is_sound;
}

static struct chunk *open_chunk_of(const struct chunks *chunks)
{
    struct chunk *last = chunks->count ? &chunks->items[chunks->count - 1] : NULL;
    return last && last->is_open ? last : NULL;
}

static uint64_t written_bytes(const struct chunks *chunks, size_t first, size_t end)
{
    uint64_t bytes = 0;
    for (size_t i = first; i < end; i++)
        bytes += (uint64_t)chunks->items[i].pages * PAGE_BYTES;
    return bytes;
}

static uint64_t unwritten_bytes(const struct chunks *chunks)
{
    const struct chunk *open = open_chunk_of(chunks);
    return open ? (uint64_t)(open->capacity - open->pages) * PAGE_BYTES : 0;
}

/* Labels that still call it open do no harm: what comes to lie in its rest has another identity. */
static void seal(struct chain *chain, struct chunks *chunks)
{
    struct chunk *open = open_chunk_of(chunks);
    if (!open)
        return;
    uint32_t kept = (uint32_t)round_up(open->pages, GRANULE_PAGES);
    room_release(chain->catalog->room, open, kept);
    open->capacity = kept;
    open->is_open = false;
    chunks->count -= !kept;
    chain->root_is_behind |= chunks == &chain->chunks;
}

void chain_seal(struct chain *chain)
{
    seal(chain, &chain->chunks);
}

/* What the next image, or the rest of the draft, has yet to get. */
static uint64_t image_bytes_left(const struct chain *chain)
{
    uint64_t bytes = room_image_bytes(chain->catalog->room);
    uint64_t had =
        written_bytes(&chain->draft, 0, chain->draft.count) + unwritten_bytes(&chain->draft);
    return bytes - min_u64(bytes, had);
}

/* The room for checkpoints, beside that. */
static uint64_t spare_bytes(const struct chain *chain)
{
    struct room *room = chain->catalog->room;
    uint64_t bytes =
        room_free_bytes(room, room_best_spread(room)) + unwritten_bytes(&chain->chunks);
    return bytes - min_u64(bytes, image_bytes_left(chain));
}

/* `chunks` has no open chunk, and gets one that is to take `least` bytes and those that follow. */
static int open_chunk(struct chain *chain, struct chunks *chunks, uint64_t least)
{
    struct room *room = chain->catalog->room;
    uint64_t bytes = chunks == &chain->draft ? image_bytes_left(chain)
                                             : min_u64(spare_bytes(chain), CHANGE_CHUNK_BYTES);
    struct chunk chunk;

    bytes = max_u64(round_down(bytes, GRANULE_BYTES), least);
    if (!bytes || chain->chunks.count + chain->draft.count >= CHUNKS_MAX ||
        !room_take(room, bytes, room_best_spread(room), &chunk))
        return -ENOSPC;
    chunks_add(chunks, &chunk);
    chain->root_is_behind |= chunks == &chain->chunks;
    return 0;
}

static void drop_copy(struct chain *chain, struct chunk *chunk, unsigned copy)
{
    chunks_add(
        &chain->retired,
        &(struct chunk){.capacity = chunk->capacity, .copies = 1, .places = {chunk->places[copy]}});
    chunk->places[copy] = chunk->places[--chunk->copies];
}

/* Writes as much of the block as the chunk takes. Copies that fail are dropped, unless all do. */
static int write_part(struct chain *chain, struct chunk *chunk, struct stamp stamp,
                      struct decoder *rest)
{
    uint32_t count = (uint32_t)clamp_u64(divide_up(rest->left, PAGE_PAYLOAD_BYTES), 1,
                                         min_u64(chunk->capacity - chunk->pages, WINDOW_PAGES));
    uint8_t *pages = must_alloc_aligned((size_t)count * PAGE_BYTES);
    int results[CHUNK_COPIES_MAX];
    bool is_durable = false;

    for (uint32_t i = 0; i < count; i++) {
        struct page page = {.stamp = stamp, .length = min_u64(rest->left, PAGE_PAYLOAD_BYTES)};
        page.payload = page.length ? decode_in_place(rest, page.length) : NULL;
        page.ends_block = !rest->left;
        page_encode(&page, chunk, chunk->pages + i, pages + (size_t)i * PAGE_BYTES);
    }
    copies_write(chain->catalog, chunk, chunk->pages, count, pages, results);
    for (unsigned copy = 0; copy < chunk->copies; copy++)
        is_durable |= !results[copy];
    if (!is_durable)
        return -EIO;
    for (unsigned copy = chunk->copies; copy--;)
        if (results[copy])
            drop_copy(chain, chunk, copy);
    chunk->pages += count;
    return 0;
}

static bool takes_pages(const struct chain *chain, const struct chunk *chunk)
{
    for (unsigned copy = 0; chunk->pages < chunk->capacity && copy < chunk->copies; copy++)
        if (room_rank_is_usable(chain->catalog->room, chunk->places[copy].rank))
            return true;
    return false;
}

static uint64_t block_bytes(size_t length)
{
    return max_u64(divide_up(length, PAGE_PAYLOAD_BYTES), 1) * PAGE_BYTES;
}

static int write_block(struct chain *chain, struct chunks *chunks, struct stamp stamp,
                       const struct encoder *changes)
{
    struct decoder rest = {changes->data, changes->length, false};
    int result;
    do {
        if (open_chunk_of(chunks) && !takes_pages(chain, open_chunk_of(chunks)))
            seal(chain, chunks);
        result = open_chunk_of(chunks) ? 0 : open_chunk(chain, chunks, block_bytes(rest.left));
        if (!result)
            result = write_part(chain, open_chunk_of(chunks), stamp, &rest);
    } while (!result && rest.left);
    return result;
}

/* No page is written twice, so a chunk in which a block has failed takes no more. */
static void cut_back(struct chain *chain, uint64_t bytes)
{
    struct chunks *chunks = &chain->chunks;
    for (uint64_t excess; (excess = written_bytes(chunks, 0, chunks->count) - bytes);) {
        struct chunk *last = &chunks->items[chunks->count - 1];
        last->pages -= (uint32_t)min_u64(last->pages, excess / PAGE_BYTES);
        last->is_open = true;
        seal(chain, chunks);
    }
    seal(chain, chunks);
}

int chain_append(struct chain *chain, struct stamp stamp, const struct encoder *changes,
                 bool spares_image)
{
    assert(stamp.sequence > chain->stamp.sequence);
    uint64_t bytes_before = written_bytes(&chain->chunks, 0, chain->chunks.count);
    int result = 0;

    if (!changes->length && !open_chunk_of(&chain->chunks))
        chain->root_is_behind = true; /* which can say all that there is to say */
    else if (spares_image && block_bytes(changes->length) > spare_bytes(chain))
        return -ENOSPC;
    else
        result = write_block(chain, &chain->chunks, stamp, changes);
    if (result)
        cut_back(chain, bytes_before);
    else
        chain->stamp = stamp;
    return result;
}

static void release_all(struct chain *chain, struct chunks *chunks)
{
    while (chunks->count)
        room_release(chain->catalog->room, &chunks->items[--chunks->count], 0);
}

int chain_commit(struct chain *chain)
{
    if (!chain->root_is_behind)
        return 0;
    /* A chunk that is ready saves the next checkpoint an update of the labels. */
    if (!chain->is_broken && !open_chunk_of(&chain->chunks))
        (void)open_chunk(chain, &chain->chunks, 0);

    struct encoder root = {0};
    struct error error;
    encode_root(chain, &root);
    int result = pool_set_root(chain->catalog->pool, &root, &error);
    encoder_free(&root);
    if (result) {
        log_limited(LOG_LEVEL_ERROR, "cannot record where the pool's maps lie: %s", error.text);
        return result;
    }
    chain->root_is_behind = false;
    release_all(chain, &chain->retired);
    return 0;
}

void chain_begin_draft(struct chain *chain, struct stamp stamp)
{
    assert(!chain->has_draft && !chain->draft.count);
    chain_seal(chain);
    chain->has_draft = true;
    chain->draft_from = chain->chunks.count;
    chain->draft_stamp = stamp;
}

int chain_extend_draft(struct chain *chain, const struct encoder *changes)
{
    assert(chain->has_draft);
    return changes->length ? write_block(chain, &chain->draft, chain->draft_stamp, changes) : 0;
}

void chain_end_draft(struct chain *chain)
{
    seal(chain, &chain->draft);
}

void chain_adopt_draft(struct chain *chain)
{
    assert(chain->has_draft && !open_chunk_of(&chain->draft));
    chain->image_chunks = chain->draft.count;
    for (size_t i = 0; i < chain->chunks.count; i++)
        chunks_add(i < chain->draft_from ? &chain->retired : &chain->draft,
                   &chain->chunks.items[i]);
    free(chain->chunks.items);
    chain->chunks = chain->draft;
    chain->draft = (struct chunks){0};
    chain->has_draft = chain->is_broken = false;
    chain->root_is_behind = true;
}

void chain_discard_draft(struct chain *chain)
{
    release_all(chain, &chain->draft);
    chain->has_draft = false;
}

void chain_note_damage(struct chain *chain, unsigned rank, uint64_t pages)
{
    struct catalog *catalog = chain->catalog;
    log_limited(LOG_LEVEL_WARNING,
                "rank %s: a copy of the pool's maps has %" PRIu64
                " damaged block%s; another copy stands in",
                rank_name(catalog->ranks[rank]->rank), pages, pages == 1 ? "" : "s");
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->damaged_pages += pages;
}

static enum spread spread_of(const struct chain *chain, const struct chunk *chunk)
{
    unsigned copies = 0, ranks = 0;
    for (unsigned copy = 0; copy < chunk->copies; copy++) {
        unsigned rank = chunk->places[copy].rank;
        if (rank_is_failed(chain->catalog->ranks[rank]->rank))
            continue;
        copies++;
        ranks += !copy || rank != chunk->places[0].rank;
    }
    return chunk->is_flawed || copies < 2 ? SPREAD_NONE
           : ranks == 1                   ? SPREAD_REGIONS
           : ranks == 2                   ? SPREAD_TWO_RANKS
                                          : SPREAD_THREE_RANKS;
}

enum spread chain_spread(const struct chain *chain)
{
    enum spread worst = SPREAD_THREE_RANKS;
    for (size_t i = 0; i < chain->chunks.count; i++)
        worst = (enum spread)min_u64(worst, spread_of(chain, &chain->chunks.items[i]));
    return worst;
}

bool chain_is_long(const struct chain *chain)
{
    const struct chunks *chunks = &chain->chunks;
    uint64_t image = written_bytes(chunks, 0, chain->image_chunks);
    uint64_t changes = written_bytes(chunks, chain->image_chunks, chunks->count);
    return chunks->count > 2 * chain->image_chunks + LONG_CHUNKS ||
           changes > max_u64(image, LONG_BYTES_MIN) ||
           (changes > GRANULE_BYTES && changes / 3 > spare_bytes(chain));
}
