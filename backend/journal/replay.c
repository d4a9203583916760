/*
 * Recovery. The journal is every record from the tail on that some source holds whole: a mirror,
 * or the buffer of a killed server. What a mirror lacks is written to it on the way.
 */
#include <inttypes.h>
#include <string.h>

#include "backend/journal/internal.h"
#include "base/bytes.h"
#include "base/log.h"
#include "base/memory.h"

#define WINDOW_BYTES (2 * MIB)

/* The same stretch of the ring on each mirror, and as it should be. */
struct window {
    struct journal *journal;
    uint64_t start, end;
    uint8_t *mirrors[JOURNAL_MIRRORS_MAX]; /* NULL for one that is not there */
    bool unreadable[JOURNAL_MIRRORS_MAX][WINDOW_BYTES / SEGMENT_BYTES];
    uint8_t *agreed;
    bool needs_repair, has_repaired;
    bool mirrors_are_damaged; /* they lack a record that was durable, and are no older image */
};

static void read_mirror(struct window *window, unsigned mirror)
{
    struct journal_area *area = window->journal->options.area;
    uint64_t offset = journal_offset_of(window->journal, window->start);
    size_t length = window->end - window->start;
    uint8_t *data = window->mirrors[mirror];

    memset(window->unreadable[mirror], 0, sizeof window->unreadable[mirror]);
    int result = journal_area_read(area, mirror, offset, data, length);
    if (result == -ENODEV) {
        free(data);
        window->mirrors[mirror] = NULL;
        return;
    }
    for (size_t at = 0; result && at < length; at += SEGMENT_BYTES)
        if (journal_area_read(area, mirror, offset + at, data + at, SEGMENT_BYTES)) {
            memset(data + at, 0, SEGMENT_BYTES);
            window->unreadable[mirror][at / SEGMENT_BYTES] = true;
        }
}

/* Moves the window, unless it holds whatever record may begin at `position`. */
static bool must_move(const struct window *window, uint64_t position)
{
    uint64_t longest =
        min_u64(JOURNAL_RECORD_BYTES_MAX, journal_lap_left(window->journal, position));
    return position + longest > window->end;
}

static void move_window(struct window *window, uint64_t position)
{
    window->start = round_down(position, SEGMENT_BYTES);
    window->end =
        window->start + min_u64(WINDOW_BYTES, journal_lap_left(window->journal, window->start));
    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++)
        if (window->mirrors[mirror])
            read_mirror(window, mirror);
}

static int repair(struct window *window, size_t length)
{
    struct journal *journal = window->journal;
    /* The first block loses what lay before the tail, which a mirror's older anchor may name. */
    int result = window->has_repaired ? 0 : journal_write_anchor(journal);
    window->has_repaired = true;
    return result ? result
                  : journal_area_write(journal->options.area,
                                       journal_offset_of(journal, window->start), window->agreed,
                                       length);
}

/* Writes out the records before `position`, and keeps the start of the block that holds it. */
static int settle_window(struct window *window, uint64_t position, struct error *error)
{
    struct journal *journal = window->journal;
    size_t length = position - window->start, whole = round_up(length, SEGMENT_BYTES);

    memset(window->agreed + length, 0, whole - length);
    memset(journal->last_block, 0, SEGMENT_BYTES);
    memcpy(journal->last_block, window->agreed + round_down(length, SEGMENT_BYTES),
           length % SEGMENT_BYTES);
    if (!window->needs_repair || journal->options.read_only)
        return 0;
    window->needs_repair = false;

    /* The last block may hold the start of a record that only the mirrors still have. */
    size_t sure = must_move(window, position) ? round_down(length, SEGMENT_BYTES) : whole;
    window->needs_repair = sure < whole;
    int result = sure ? repair(window, sure) : 0;
    return result ? error_set(error, -result, "cannot write the journal: %s", strerror(-result))
                  : 0;
}

static bool decode_current(const struct window *window, const uint8_t *bytes, uint64_t position,
                           struct record_header *header)
{
    const struct anchor *anchor = &window->journal->anchor;
    return record_decode(bytes, window->end - position, anchor->salt, position, header) &&
           (position < anchor->epoch_start || header->epoch == anchor->epoch);
}

/* True if some mirror could be read all the way through what may have been a record. */
static bool end_is_legible(const struct window *window, uint64_t end)
{
    size_t at = end - window->start;
    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++) {
        const uint8_t *bytes = window->mirrors[mirror];
        if (!bytes)
            continue;
        size_t claimed =
            load_le64(bytes + at + 8) == end ? load_le32(bytes + at + 4) & 0xffffff : 0;
        size_t last = min_u64(at + record_bytes(claimed), window->end - window->start) - 1;
        if (!memchr(&window->unreadable[mirror][at / SEGMENT_BYTES], true,
                    last / SEGMENT_BYTES - at / SEGMENT_BYTES + 1))
            return true;
    }
    return false;
}

/*
 * A power cut may keep records beyond the end, but none that knows the end to have been durable.
 * No more than a buffer's worth is ever in flight, which bounds the search.
 */
static bool end_was_durable(struct window *window, uint64_t end)
{
    const struct journal *journal = window->journal;
    uint64_t last = end + journal->buffer_bytes + 2 * JOURNAL_RECORD_BYTES_MAX;

    for (uint64_t position = end; position < last; position += JOURNAL_RECORD_ALIGNMENT) {
        if (position + JOURNAL_RECORD_BYTES_MAX > window->end && must_move(window, position))
            move_window(window, position);
        for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++) {
            struct record_header header;
            if (window->mirrors[mirror] &&
                decode_current(window, window->mirrors[mirror] + (position - window->start),
                               position, &header) &&
                position - header.lag > end)
                return true;
        }
    }
    return false;
}

/* Judges the end through a window of its own, and spoils what `window` has read. */
static bool end_is_damage(struct window *window, uint64_t end)
{
    AUTO_FREE struct window *ahead = must_calloc(1, sizeof *ahead);

    *ahead = *window;
    bool damaged = end < window->journal->anchor.durable || !end_is_legible(window, end) ||
                   end_was_durable(ahead, end);
    memcpy(window->mirrors, ahead->mirrors, sizeof window->mirrors);
    return damaged;
}

/* No mirror has the record at `position`. False if they look as they did before it was written. */
static bool mirrors_lost_record(struct window *window, uint64_t position)
{
    bool lost = false;
    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++)
        lost |=
            window->mirrors[mirror] &&
            record_claims_position(window->mirrors[mirror] + (position - window->start), position);
    lost = lost || end_is_damage(window, position);
    move_window(window, window->start);
    return lost;
}

/*
 * If the mirrors end cleanly before what the killed run had made durable, they are an image taken
 * during that run. Its later records speak of ranks that have gone back in time too.
 */
static const uint8_t *find_in_buffer(struct window *window, uint64_t position,
                                     struct record_header *found)
{
    struct journal *journal = window->journal;
    struct journal_buffer *left = &journal->left;

    if (left->trailer && position < left->trailer->durable && !window->mirrors_are_damaged) {
        window->mirrors_are_damaged = mirrors_lost_record(window, position);
        if (!window->mirrors_are_damaged) {
            log_warning("the journal is an older image than its buffer %s, which is left unused",
                        left->path);
            journal_close_buffer(journal, left, true);
        }
    }
    if (!left->records)
        return NULL;
    const uint8_t *bytes = left->records + position % journal->buffer_bytes;
    return decode_current(window, bytes, position, found) ? bytes : NULL;
}

/* Copies the record at `position` into the agreed image, if any source has it. */
static bool find_record(struct window *window, uint64_t position, struct record_header *found)
{
    size_t at = position - window->start;
    const uint8_t *source = NULL;
    bool on_every_mirror = true;

    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++) {
        struct record_header header;
        if (!window->mirrors[mirror])
            continue;
        if (decode_current(window, window->mirrors[mirror] + at, position, &header)) {
            source = window->mirrors[mirror] + at;
            *found = header;
        } else {
            on_every_mirror = false;
        }
    }
    if (!source)
        source = find_in_buffer(window, position, found);
    if (!source)
        return false;
    memcpy(window->agreed + at, source, record_bytes(found->record.length));
    window->needs_repair |= !on_every_mirror;
    return true;
}

static int walk(struct window *window,
                int (*apply)(void *, const struct journal_record *, struct error *), void *context,
                struct error *error)
{
    struct journal *journal = window->journal;
    struct record_header header;
    int result = 0;

    move_window(window, journal->head);
    memset(window->agreed, 0, SEGMENT_BYTES);
    while (!result && find_record(window, journal->head, &header)) {
        if (header.record.type != JOURNAL_PAD)
            result = apply(context, &header.record, error);
        journal->head += record_bytes(header.record.length);
        if (!result && must_move(window, journal->head)) {
            result = settle_window(window, journal->head, error);
            move_window(window, journal->head);
            memcpy(window->agreed, journal->last_block, SEGMENT_BYTES);
        }
    }
    return result;
}

int journal_replay(struct journal *journal,
                   int (*apply)(void *context, const struct journal_record *record,
                                struct error *error),
                   void *context, struct error *error)
{
    struct window *window = must_calloc(1, sizeof *window);
    window->journal = journal;
    window->agreed = must_alloc_aligned(WINDOW_BYTES);
    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++)
        window->mirrors[mirror] = must_alloc_aligned(WINDOW_BYTES);

    int result = walk(window, apply, context, error);
    if (!result && end_is_damage(window, journal->head))
        result =
            error_set(error, EBADMSG, "the journal is damaged or unreadable at position %" PRIu64,
                      journal->head);
    if (!result)
        result = settle_window(window, journal->head, error);

    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++)
        free(window->mirrors[mirror]);
    free(window->agreed);
    free(window);
    return result;
}
