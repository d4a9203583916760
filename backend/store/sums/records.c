/* The records by which the sums change: their encoding, their effect, and their way to the SSD. */
#include <assert.h>

#include "backend/store/sums/state.h"
#include "base/log.h"
#include "base/memory.h"

/* It leaves room for the record that holds the memo in an image. */
#define OUTBOX_MEMO_BYTES_MAX (MEMO_BYTES_MAX - 32)
#define SERIAL_MAX (1ULL << 56)

struct memo {
    struct list link;
    uint64_t serial;
    struct encoder records;
    bool is_closed; /* it is being saved, or is in an image */
};

void record_begin(struct encoder *record, enum record_type type, unsigned rank, uint64_t number)
{
    encode_u8(record, (uint8_t)type);
    encode_u8(record, (uint8_t)rank);
    encode_varint(record, number);
}

void record_add_sums(struct encoder *record, const struct recent_sum *sums, size_t count,
                     const uint32_t *skipped)
{
    for (size_t first = 0, end; first < count; first = max_u64(end, first + 1)) {
        for (end = first; end < count && sums[end].index - sums[first].index == end - first; end++)
            if (skipped && skipped[sums[end].index] == sums[end].sum)
                break;
        if (end == first)
            continue;
        encode_varint(record, end - first);
        encode_varint(record, sums[first].index);
        for (size_t i = first; i < end; i++)
            encode_u32(record, sums[i].sum);
    }
    encode_varint(record, 0);
}

void record_pages(struct encoder *record, const struct sum_table *table, uint64_t first,
                  uint64_t count, uint8_t kept_copies, uint8_t added_copies)
{
    record_begin(record, RECORD_PAGES, table->number, first);
    encode_varint(record, count);
    for (uint64_t page = first; page < first + count; page++) {
        encode_u8(record, (table->page_copies[page] & kept_copies) | added_copies);
        encode_u32(record, table->page_sums[page]);
    }
}

void record_doubt(struct encoder *record, unsigned rank, uint64_t block, uint64_t count,
                  uint8_t sectors, uint32_t sum_of_rest)
{
    record_begin(record, RECORD_DOUBT, rank, block);
    encode_u8(record, (uint8_t)count);
    encode_u8(record, sectors);
    if (sectors != ALL_BLOCK_SECTORS)
        encode_u32(record, sum_of_rest);
}

void record_damage(struct encoder *record, uint64_t key, uint16_t lost, uint16_t disputed)
{
    record_begin(record, RECORD_DAMAGE, rank_of_key(key), number_of_key(key));
    encode_u16(record, lost);
    encode_u16(record, disputed);
}

void record_fill(struct encoder *record, unsigned rank, uint64_t filled_to, bool is_lenient)
{
    record_begin(record, RECORD_FILL, rank, filled_to);
    encode_u8(record, is_lenient);
}

void record_journal(struct encoder *record, uint64_t identity, bool is_sealed)
{
    record_begin(record, RECORD_JOURNAL, 0, identity);
    encode_u8(record, is_sealed);
}

static bool apply_runs(struct sum_table *table, uint64_t page, struct decoder *record,
                       bool were_written)
{
    uint32_t sums[PAGE_SUMS];

    for (uint64_t count; (count = decode_varint(record));) {
        uint64_t first = decode_varint(record);
        if (page >= table->page_count || count > PAGE_SUMS || first > PAGE_SUMS - count)
            return false;
        for (uint64_t i = 0; i < count; i++)
            sums[i] = decode_u32(record);
        recent_set(table, page, (unsigned)first, (unsigned)count, sums);
        if (were_written)
            troubles_end(table->sums, table->number, page * PAGE_SUMS + first, count);
    }
    return true;
}

static bool apply_pages(struct sum_table *table, uint64_t first, uint64_t count,
                        struct decoder *record)
{
    if (first >= table->page_count || count > table->page_count - first)
        return false;
    table->directory_changes++;
    for (uint64_t page = first; page < first + count; page++) {
        uint8_t copies = decode_u8(record);
        uint32_t sum = decode_u32(record);
        if (copies > PAGE_OF_ZEROS || record->failed)
            return false;
        table->page_copies[page] = copies;
        table->page_sums[page] = sum;
    }
    return true;
}

static bool apply_folded(struct sum_table *table, uint64_t page, struct decoder *record)
{
    if (!apply_pages(table, page, 1, record))
        return false;
    recent_drop(table, page);
    return apply_runs(table, page, record, false);
}

static bool apply_doubt(struct sum_table *table, uint64_t block, struct decoder *record)
{
    unsigned count = decode_u8(record), first = block % TRACK_SEGMENTS;
    uint8_t sectors = decode_u8(record);
    uint32_t sum = sectors == ALL_BLOCK_SECTORS ? 0 : decode_u32(record);
    if (block >= table->block_count || first + count > TRACK_SEGMENTS)
        return false;

    struct trouble *trouble = trouble_make(table->sums, table->number, block);
    for (unsigned i = first; i < first + count; i++) {
        trouble->doubted_sectors[i] = sectors;
        trouble->sums_of_rest[i] = sum;
    }
    trouble_review(table->sums, trouble);
    return true;
}

static bool apply_damage(struct sum_table *table, uint64_t track, struct decoder *record)
{
    uint16_t lost = decode_u16(record), disputed = decode_u16(record);
    if (track >= table->block_count / TRACK_SEGMENTS)
        return false;

    struct trouble *trouble = trouble_make(table->sums, table->number, track * TRACK_SEGMENTS);
    trouble_set_damage(table->sums, trouble, lost, disputed);
    trouble_review(table->sums, trouble);
    return true;
}

static void memo_free(struct memo *memo)
{
    encoder_free(&memo->records);
    free(memo);
}

static bool note_serial(struct sums *sums, uint64_t serial)
{
    if (serial >= SERIAL_MAX)
        return false;
    sums->next_serial = max_u64(sums->next_serial, serial + 1);
    return true;
}

static void stop_awaiting(struct sums *sums, uint64_t last_serial)
{
    list_for_each_safe (link, &sums->awaited) {
        struct memo *memo = container_of(link, struct memo, link);
        if (memo->serial > last_serial)
            return;
        list_remove(link);
        memo_free(memo);
    }
}

static bool apply_unsaved(struct sums *sums, uint64_t serial, struct decoder *record)
{
    uint64_t length = decode_varint(record);
    if (!length || length > min_u64(record->left, OUTBOX_MEMO_BYTES_MAX) ||
        !note_serial(sums, serial))
        return false;

    struct memo *memo = must_calloc(1, sizeof *memo);
    memo->serial = serial;
    memo->is_closed = true;
    encode_bytes(&memo->records, decode_in_place(record, length), length);
    list_append(&sums->awaited, &memo->link);
    return true;
}

static bool apply_record(struct sums *sums, struct decoder *record)
{
    enum record_type type = decode_u8(record);
    unsigned rank = decode_u8(record);
    uint64_t number = decode_varint(record);
    if (rank >= pool_rank_count(sums->pool))
        return false;

    struct sum_table *table = table_of(sums, rank);
    switch (type) {
    case RECORD_WRITTEN:
    case RECORD_RECENT:
        return apply_runs(table, number, record, type == RECORD_WRITTEN);
    case RECORD_FOLDED:
        return apply_folded(table, number, record);
    case RECORD_PAGES:
        return apply_pages(table, number, decode_varint(record), record);
    case RECORD_DOUBT:
        return apply_doubt(table, number, record);
    case RECORD_DAMAGE:
        return apply_damage(table, number, record);
    case RECORD_FILL:
        table->filled_to = number;
        table->is_lenient = decode_u8(record);
        return true;
    case RECORD_JOURNAL:
        /* Any contents would do for sectors that no journal will write again. */
        if (sums->journal_identity && sums->journal_identity != number)
            troubles_end_doubts(sums);
        sums->journal_identity = number;
        sums->is_sealed = decode_u8(record);
        return true;
    case RECORD_MEMO:
        stop_awaiting(sums, number);
        return note_serial(sums, number);
    case RECORD_UNSAVED:
        return apply_unsaved(sums, number, record);
    }
    return false;
}

static bool apply(struct sums *sums, const void *records, size_t length)
{
    struct decoder decoder = {records, length, false};
    while (decoder.left)
        if (!apply_record(sums, &decoder) || decoder.failed)
            return false;
    return true;
}

bool sums_apply_memo(struct sums *sums, const void *memo, size_t length)
{
    SCOPED_LOCK(&sums->lock);
    return apply(sums, memo, length);
}

void records_commit(struct sums *sums, struct encoder *records)
{
    struct memo *last = container_of(sums->outbox.previous, struct memo, link);

    assert(records->length <= RECORD_BYTES_MAX);
    if (!records->length)
        return;
    if (!apply(sums, records->data, records->length))
        log_fatal("a change to the checksums does not fit their table");
    if (list_is_empty(&sums->outbox) || last->is_closed ||
        last->records.length + records->length > OUTBOX_MEMO_BYTES_MAX) {
        last = must_calloc(1, sizeof *last);
        last->serial = sums->next_serial++;
        record_begin(&last->records, RECORD_MEMO, 0, last->serial);
        list_append(&sums->outbox, &last->link);
    }
    encode_bytes(&last->records, records->data, records->length);
    encoder_free(records);
}

bool outbox_encode(struct sums *sums, uint64_t *serial, struct encoder *to)
{
    list_for_each (link, &sums->outbox) {
        struct memo *memo = container_of(link, struct memo, link);
        if (memo->serial < *serial)
            continue;
        if (to->length + memo->records.length > OUTBOX_MEMO_BYTES_MAX)
            return false;
        memo->is_closed = true;
        record_begin(to, RECORD_UNSAVED, 0, memo->serial);
        encode_varint(to, memo->records.length);
        encode_bytes(to, memo->records.data, memo->records.length);
        *serial = memo->serial + 1;
    }
    return true;
}

void outbox_restore(struct sums *sums)
{
    struct list awaited;

    list_init(&awaited);
    list_splice(&awaited, &sums->awaited);
    for (struct list *link; (link = list_pop(&awaited));) {
        struct memo *memo = container_of(link, struct memo, link);
        if (apply(sums, memo->records.data, memo->records.length)) {
            list_append(&sums->outbox, link);
        } else {
            log_error("the catalog holds a change to the checksums that makes no sense");
            memo_free(memo);
        }
    }
}

void outbox_clear(struct sums *sums)
{
    for (struct list *link; (link = list_pop(&sums->awaited));)
        memo_free(container_of(link, struct memo, link));
    for (struct list *link; (link = list_pop(&sums->outbox));)
        memo_free(container_of(link, struct memo, link));
}

/* Returns how many there are. Later records go to a new memo. */
static size_t close_memos(struct sums *sums)
{
    size_t count = 0;

    SCOPED_LOCK(&sums->lock);
    list_for_each (link, &sums->outbox) {
        container_of(link, struct memo, link)->is_closed = true;
        count++;
    }
    return count;
}

int sums_save(struct sums *sums)
{
    SCOPED_LOCK(&sums->saving);
    for (size_t count = close_memos(sums); count; count--) {
        mutex_lock(&sums->lock);
        struct memo *memo = container_of(sums->outbox.next, struct memo, link);
        mutex_unlock(&sums->lock);

        catalog_begin(sums->catalog);
        catalog_note_memo(sums->catalog, memo->records.data, memo->records.length);
        int result = catalog_commit(sums->catalog, JOURNAL_FOR_DESTAGE);
        if (result)
            return result;
        SCOPED_LOCK(&sums->lock);
        list_remove(&memo->link);
        memo_free(memo);
    }
    return 0;
}

bool sums_wait_for_journal(struct sums *sums)
{
    if (sums->is_interrupted)
        return false;
    journal_wait_for_room(sums->journal);
    return true;
}

int records_save(struct sums *sums)
{
    int result;
    while ((result = sums_save(sums)) == -EAGAIN && sums_wait_for_journal(sums))
        continue;
    return result;
}

int records_make_durable(struct sums *sums)
{
    int result = records_save(sums);
    return result ? result : journal_sync(sums->journal, journal_get_state(sums->journal).head);
}
