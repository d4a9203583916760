#include "sim/medium.h"

#include <stdatomic.h>
#include <string.h>

#include "base/memory.h"

#define PAGE_BYTES SEGMENT_BYTES
#define NOISE_FROM_PAGE (MIB / PAGE_BYTES)
#define LINE_BYTES (PAGE_BYTES / 64)

/*
 * Shared by disks, images and the undo log, and never changed. It keeps only the lines that are not
 * all zeros, so a journal record of zeros costs little more than its header.
 */
struct page {
    _Atomic unsigned references;
    uint64_t kept; /* a bit for each line */
    uint8_t lines[][LINE_BYTES];
};

static const uint8_t zeros[PAGE_BYTES];

struct place {
    struct table_entry entry;
    struct page *page;    /* NULL if never written */
    uint8_t bad, settled; /* a bit for each 512 bytes */
};

struct sim_undo {
    struct place *place;
    struct page *before;
    uint64_t write_serial;
    uint8_t sectors;
    bool durable;
};

/* The part of a range that lies in its first page. */
struct piece {
    uint64_t number;
    size_t at, length;
    uint8_t sectors;
};

static struct piece first_piece(uint64_t offset, uint64_t end)
{
    struct piece piece = {.number = offset / PAGE_BYTES, .at = offset % PAGE_BYTES};
    piece.length = min_u64(end - offset, PAGE_BYTES - piece.at);
    piece.sectors =
        (1U << divide_up(piece.at + piece.length, SECTOR_BYTES)) - (1U << piece.at / SECTOR_BYTES);
    return piece;
}

static void release(struct page *page)
{
    if (page && --page->references == 0)
        free(page);
}

static struct place *find_place(const struct sim_medium *medium, uint64_t number)
{
    return (struct place *)table_find(&medium->places, number);
}

static struct place *make_place(struct sim_medium *medium, uint64_t number)
{
    struct place *place = find_place(medium, number);
    if (!place) {
        place = must_calloc(1, sizeof *place);
        table_insert(&medium->places, &place->entry, number);
    }
    return place;
}

static void load(const struct sim_medium *medium, uint64_t number, const struct page *page,
                 uint8_t to[PAGE_BYTES])
{
    if (page && page->kept == UINT64_MAX) {
        memcpy(to, page->lines, PAGE_BYTES);
    } else if (page || !medium->noise || number < NOISE_FROM_PAGE) {
        memset(to, 0, PAGE_BYTES);
        size_t next = 0;
        for (uint64_t left = page ? page->kept : 0; left; left &= left - 1)
            memcpy(to + (size_t)__builtin_ctzll(left) * LINE_BYTES, page->lines[next++],
                   LINE_BYTES);
    } else {
        uint64_t step = hash_u64(medium->noise + number) | 1, word = step;
        for (size_t at = 0; at < PAGE_BYTES; at += sizeof word, word += step)
            memcpy(to + at, &word, sizeof word);
    }
}

static bool is_blank(const uint8_t line[LINE_BYTES])
{
    uint64_t words[LINE_BYTES / 8], any = 0;
    memcpy(words, line, LINE_BYTES);
    for (size_t i = 0; i < ARRAY_LENGTH(words); i++)
        any |= words[i];
    return !any;
}

/* Gives the place a new page, and returns the old one. */
static struct page *store(struct place *place, const uint8_t data[PAGE_BYTES])
{
    uint64_t kept = 0;
    for (size_t line = 0; line < PAGE_BYTES / LINE_BYTES; line++)
        kept |= (uint64_t)!is_blank(data + line * LINE_BYTES) << line;

    struct page *old = place->page;
    struct page *page = place->page =
        must_realloc(NULL, 1, sizeof *page + (size_t)__builtin_popcountll(kept) * LINE_BYTES);
    atomic_init(&page->references, 1);
    page->kept = kept;
    for (size_t next = 0; kept; kept &= kept - 1)
        memcpy(page->lines[next++], data + (size_t)__builtin_ctzll(kept) * LINE_BYTES, LINE_BYTES);
    return old;
}

void sim_medium_init(struct sim_medium *medium, unsigned sector_bytes, uint64_t noise)
{
    *medium = (struct sim_medium){.sector_bytes = sector_bytes, .noise = noise};
    table_init(&medium->places);
}

void sim_medium_destroy(struct sim_medium *medium)
{
    sim_medium_flush(medium, UINT64_MAX);
    free(medium->log);
    for (struct table_entry *entry = table_next(&medium->places, NULL), *next; entry;
         entry = next) {
        next = table_next(&medium->places, entry);
        release(((struct place *)entry)->page);
        free(entry);
    }
    table_destroy(&medium->places);
}

void sim_medium_copy(struct sim_medium *to, const struct sim_medium *from)
{
    to->noise = from->noise;
    for (struct table_entry *entry = NULL; (entry = table_next(&from->places, entry));) {
        struct page *page = ((struct place *)entry)->page;
        if (page) {
            page->references++;
            make_place(to, entry->key)->page = page;
        }
    }
}

void sim_medium_read(const struct sim_medium *medium, uint64_t offset, void *data, size_t length)
{
    for (size_t done = 0; done < length;) {
        struct piece piece = first_piece(offset + done, offset + length);
        const struct place *place = find_place(medium, piece.number);
        uint8_t whole[PAGE_BYTES], *to = (uint8_t *)data + done;
        load(medium, piece.number, place ? place->page : NULL,
             piece.length == PAGE_BYTES ? to : whole);
        if (piece.length < PAGE_BYTES)
            memcpy(to, whole + piece.at, piece.length);
        done += piece.length;
    }
}

static void remember(struct sim_medium *medium, struct sim_undo undo)
{
    if (undo.durable && medium->log_count == 0) {
        release(undo.before);
        return;
    }
    if (medium->log_count == medium->log_capacity) {
        medium->log_capacity = max_u64(2 * medium->log_capacity, 256);
        medium->log = must_realloc(medium->log, medium->log_capacity, sizeof *medium->log);
    }
    if (undo.durable) {
        release(undo.before);
        undo.before = NULL;
    }
    medium->log[medium->log_count++] = undo;
}

static void write_piece(struct sim_medium *medium, struct piece piece, const uint8_t *data,
                        bool durable)
{
    if (medium->is_thin && !find_place(medium, piece.number) &&
        (data == zeros || memcmp(data, zeros, piece.length) == 0))
        return;

    struct place *place = make_place(medium, piece.number);
    uint8_t whole[PAGE_BYTES];
    if (piece.length < PAGE_BYTES) {
        load(medium, piece.number, place->page, whole);
        memcpy(whole + piece.at, data, piece.length);
    }
    struct page *before = store(place, piece.length < PAGE_BYTES ? whole : data);
    place->bad &= ~piece.sectors;
    remember(medium,
             (struct sim_undo){place, before, medium->write_serial, piece.sectors, durable});
}

void sim_medium_write(struct sim_medium *medium, uint64_t offset, const void *data, size_t length,
                      bool durable)
{
    medium->write_serial++;
    for (size_t done = 0; done < length;) {
        struct piece piece = first_piece(offset + done, offset + length);
        write_piece(medium, piece, data ? (const uint8_t *)data + done : zeros, durable);
        done += piece.length;
    }
}

bool sim_medium_is_allocated(const struct sim_medium *medium, uint64_t offset, uint64_t length)
{
    for (uint64_t number = offset / PAGE_BYTES; number * PAGE_BYTES < offset + length; number++) {
        const struct place *place = find_place(medium, number);
        if (!place || !place->page)
            return false;
    }
    return true;
}

void sim_medium_flush(struct sim_medium *medium, uint64_t write_serial)
{
    size_t done = 0;
    for (; done < medium->log_count && medium->log[done].write_serial <= write_serial; done++) {
        medium->log[done].place->settled = 0;
        release(medium->log[done].before);
    }
    medium->log_count -= done;
    if (medium->log_count)
        memmove(medium->log, medium->log + done, medium->log_count * sizeof *medium->log);
}

static void roll_back(const struct sim_medium *medium, const struct sim_undo *undo, uint8_t sectors)
{
    struct place *place = undo->place;
    uint8_t data[PAGE_BYTES], before[PAGE_BYTES];

    load(medium, place->entry.key, place->page, data);
    load(medium, place->entry.key, undo->before, before);
    for (size_t at = 0; at < PAGE_BYTES; at += SECTOR_BYTES)
        if (sectors >> at / SECTOR_BYTES & 1)
            memcpy(data + at, before + at, SECTOR_BYTES);
    release(store(place, data));
}

/* From the newest write back, each sector keeps the first version that survives. */
void sim_medium_lose_power(struct sim_medium *medium, struct prng *prng)
{
    static const unsigned odds_percent[] = {0, 50, 50, 90, 100};
    unsigned odds = odds_percent[prng_below(prng, ARRAY_LENGTH(odds_percent))];
    uint64_t salt = prng_next(prng);
    for (size_t i = medium->log_count; i--;) {
        const struct sim_undo *undo = &medium->log[i];
        uint64_t fate = hash_u64(salt + undo->write_serial);
        uint8_t kept = undo->durable || fate % 100 < odds ? 0xff : 0;
        if (!kept && odds && fate >> 63) {
            kept = (uint8_t)prng_next(prng);
            if (medium->sector_bytes == PAGE_BYTES)
                kept = kept & 1 ? 0xff : 0;
        }
        undo->place->settled |= undo->sectors & kept;
        uint8_t lost = undo->sectors & ~undo->place->settled;
        if (lost)
            roll_back(medium, undo, lost);
    }
    sim_medium_flush(medium, UINT64_MAX);
}

void sim_medium_add_bad(struct sim_medium *medium, uint64_t offset, uint64_t length)
{
    for (uint64_t end = offset + length; offset < end;) {
        struct piece piece = first_piece(offset, end);
        make_place(medium, piece.number)->bad |= piece.sectors;
        offset += piece.length;
    }
}

void sim_medium_clear_bad(struct sim_medium *medium)
{
    for (struct table_entry *entry = NULL; (entry = table_next(&medium->places, entry));)
        ((struct place *)entry)->bad = 0;
}

bool sim_medium_is_bad(const struct sim_medium *medium, uint64_t offset, uint64_t length)
{
    for (uint64_t end = offset + length; offset < end;) {
        struct piece piece = first_piece(offset, end);
        const struct place *place = find_place(medium, piece.number);
        if (place && place->bad & piece.sectors)
            return true;
        offset += piece.length;
    }
    return false;
}

uint64_t sim_medium_rot(struct sim_medium *medium, uint64_t offset, uint64_t length,
                        unsigned percent, struct prng *prng)
{
    uint64_t count = 0;
    for (struct table_entry *entry = NULL; (entry = table_next(&medium->places, entry));) {
        struct place *place = (struct place *)entry;
        uint64_t at = entry->key * PAGE_BYTES;
        if (!place->page || at < offset || at - offset >= length ||
            prng_below(prng, 100) >= percent)
            continue;
        uint8_t data[PAGE_BYTES];
        load(medium, entry->key, place->page, data);
        uint64_t bit = prng_below(prng, 8ULL * PAGE_BYTES);
        data[bit / 8] ^= 1U << bit % 8;
        release(store(place, data));
        count++;
    }
    return count;
}
