/* The warm start: picks a ledger, then fills the index from the summaries of its strides. */
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/size.h"
#include "cache/stride/log_state.h"
#include "cache/stride/picture.h"

/* A bad spot in a ledger area hides only the piece that it lies in. */
#define LEDGER_PIECE_BYTES (128 * KIB)
#define SUMMARIES_AT_ONCE 256
/* Tags rise, but leap at each start: a stride that no ledger came to list has a tag as well. */
#define TAG_LEAP_MASK ((1ULL << 44) - 1)

struct choice {
    uint8_t *area; /* NULL if no ledger can be believed */
    struct ledger_end end;
    bool saw_stale;
};

static void read_area(struct stride_log *log, unsigned device, unsigned area, uint8_t *data)
{
    uint64_t bytes = log->array.layout.ledger_bytes;
    AUTO_FREE struct array_batch *batch =
        array_batch_new(&log->array, IO_CLIENT, (unsigned)(bytes / LEDGER_PIECE_BYTES));
    for (uint64_t at = 0; at < bytes; at += LEDGER_PIECE_BYTES)
        array_batch_add(batch, device, IO_READ, area * bytes + at, data + at, LEDGER_PIECE_BYTES);
    array_batch_run(batch);
    for (unsigned i = 0; i < batch->count; i++)
        if (batch->ios[i].io.completion.error)
            memset(batch->ios[i].io.data, 0, LEDGER_PIECE_BYTES);
}

/* Any ledger that reaches the journal's tail is safe. The latest is merely the warmest. */
static bool is_better(const struct ledger_end *end, uint64_t journal_tail, struct choice *choice)
{
    if (end->blocks && end->mark < journal_tail)
        choice->saw_stale = true;
    return end->blocks && end->mark >= journal_tail &&
           (!choice->area || end->commit > choice->end.commit);
}

static void consider_area(struct stride_log *log, unsigned device, unsigned area,
                          uint64_t journal_tail, struct choice *choice)
{
    uint8_t *data = try_alloc_aligned(log->array.layout.ledger_bytes);
    if (!data)
        return;
    read_area(log, device, area, data);
    struct ledger_end end = picture_find_end(data, &log->array.layout, log->salt);
    log->ledger.commit = max_u64(log->ledger.commit, end.commit);
    if (!is_better(&end, journal_tail, choice)) {
        free(data);
        return;
    }
    free(choice->area);
    choice->area = data;
    choice->end = end;
    log->ledger.area = area; /* the next chain leaves it alone */
}

/* The summary that the ledger expects in one place. */
struct expected {
    struct array_judge judge;
    const struct stride_log *log;
    struct stride_place place;
    uint64_t tag;
    struct summary *summary; /* receives it */
};

static bool is_expected(const struct array_judge *judge, const void *block)
{
    const struct expected *expected = container_of(judge, struct expected, judge);
    const struct summary *summary = expected->summary;
    return summary_decode(block, expected->log->salt, expected->summary) &&
           summary->tag == expected->tag && summary->stride == expected->place.stride &&
           summary->strip == expected->place.strip &&
           summary->count == expected->log->array.layout.shape.strip_slots;
}

/* A summary that is not there is no error: the stride may have been used again since. */
static void load_strip(struct stride_log *log, const struct ledger_entry *entry, unsigned strip,
                       const struct array_io *io)
{
    struct summary summary;
    struct expected expected = {
        {is_expected}, log, {entry->stride, strip, 0}, entry->tag, &summary};
    if ((io->io.completion.error || !is_expected(&expected.judge, io->io.data)) &&
        !array_recover(&log->array, expected.place, io->device, &expected.judge, io->io.data))
        return;
    for (unsigned i = 0; i < summary.count; i++)
        stride_policy_expect(log->policy, summary.keys[i]);
    for (unsigned i = 0; i < summary.count; i++) {
        uint32_t in_stride = strip * summary.count + i;
        if (!bits_test(entry->held, in_stride) || summary.keys[i] == SUMMARY_NO_KEY)
            continue;
        uint32_t slot = entry->stride * log_stride_slots(log) + in_stride;
        stride_policy_restore(log->policy, slot, summary.keys[i]);
        log->checksums[slot] = summary.checksums[i];
    }
}

static void load_strides(struct stride_log *log, const struct picture *picture, uint32_t first,
                         uint32_t count)
{
    unsigned strips = log->array.layout.shape.strips;
    AUTO_FREE uint8_t *blocks = must_alloc_aligned(SUMMARIES_AT_ONCE * SEGMENT_BYTES);
    AUTO_FREE struct array_batch *batch = array_batch_new(&log->array, IO_CLIENT, count * strips);
    for (uint32_t i = 0; i < count * strips; i++) {
        struct stride_place place = {picture->strides[first + i / strips].stride, i % strips, 0};
        array_batch_read(batch, place, 1, blocks + (size_t)i * SEGMENT_BYTES);
    }
    array_batch_run(batch);
    for (uint32_t i = 0; i < count; i++) {
        struct ledger_entry entry;
        picture_get_entry(picture, first + i, &entry);
        log->strides[entry.stride].tag = log->last_tag = entry.tag;
        for (unsigned strip = 0; strip < strips; strip++)
            load_strip(log, &entry, strip, &batch->ios[i * strips + strip]);
    }
}

static void load_picture(struct stride_log *log, const struct choice *choice)
{
    uint64_t began_ns = clock_now_ns();
    struct picture picture;
    if (!picture_build(&picture, choice->area, choice->end.blocks, &log->array.layout, log->salt))
        return;
    uint32_t step = SUMMARIES_AT_ONCE / log->array.layout.shape.strips;
    for (uint32_t first = 0; first < picture.count; first += step)
        load_strides(log, &picture, first, (uint32_t)min_u64(step, picture.count - first));
    free(picture.strides);
    log->ledger.is_empty = !picture.count;
    if (picture.count)
        log_info("cache %s: the stride log is warm with %s, found in %llu ms", log->array.name,
                 size_format(stride_policy_counts(log->policy)->held * SEGMENT_BYTES).text,
                 (clock_now_ns() - began_ns) / NS_PER_MS);
}

void log_load(struct stride_log *log, uint64_t journal_tail, bool start_empty)
{
    struct choice choice = {0};
    for (unsigned device = 0; device < log->array.layout.devices; device++)
        for (unsigned area = 0; area < 2; area++)
            consider_area(log, device, area, journal_tail, &choice);
    log->mark = log->ledger.mark = journal_tail;
    log->ledger.is_empty = true;
    if (start_empty)
        log->wipe_ledger = choice.area;
    else if (choice.area)
        load_picture(log, &choice);
    else if (choice.saw_stale)
        log_info("cache %s: the stride log is older than the journal, so it starts empty",
                 log->array.name);
    free(choice.area);

    uint64_t leap;
    random_bytes(&leap, sizeof leap);
    log->last_tag = log->last_tag % (1ULL << 63) + (leap & TAG_LEAP_MASK);
}
