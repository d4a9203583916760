/*
 * The journal's anchors and records, and recovery from two mirrors. The input gives their fields,
 * and they get their right checksums, so that the parsers look further.
 */
#include <assert.h>
#include <string.h>

#include "backend/journal/format.h"
#include "backend/pool/journal_mirrors.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/codec.h"
#include "base/log.h"
#include "base/memory.h"
#include "cache/stage/tiers.h"
#include "sim/disks.h"

#define IDENTITY 7
#define SALT 9
#define ANCHOR_OFFSET MIB
#define RING_OFFSET (ANCHOR_OFFSET + ANCHOR_AREA_BYTES)
#define RING_BYTES (JOURNAL_BYTES_MIN - RING_OFFSET)
#define ANCHOR_SUMMED_BYTES 72

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const char *const mirror_names[] = {"0", "1"};
static uint8_t record_buffer[JOURNAL_RECORD_BYTES_MAX];

/* Its tail lies shortly before the end of a lap. */
static void make_anchor(struct decoder *input, uint8_t block[SEGMENT_BYTES])
{
    uint64_t tail = RING_BYTES - 2 * SEGMENT_BYTES - JOURNAL_HEADER_BYTES;
    anchor_encode(&(struct anchor){IDENTITY, 1, SALT, 1, tail, tail, tail, 0, 1}, block);
    for (unsigned flips = decode_u8(input) % 4; flips; flips--) {
        unsigned at = decode_u8(input) % ANCHOR_SUMMED_BYTES;
        block[at] ^= decode_u8(input);
    }
    store_le32(block + ANCHOR_SUMMED_BYTES, crc32c(0, block, ANCHOR_SUMMED_BYTES));
}

/* Returns its length. */
static size_t make_record(struct decoder *input, uint64_t position)
{
    uint8_t *payload = record_buffer + JOURNAL_HEADER_BYTES, shape = decode_u8(input);
    struct record_header header = {
        .record = {.type = shape % 5, .payload = payload, .position = position},
        .epoch = shape & 0x80 ? 0 : 1,
    };
    header.record.length = (size_t)decode_u8(input) << shape / 5 % 11;
    header.record.subject = decode_u32(input);
    header.lag = decode_u8(input) * JOURNAL_HEADER_BYTES;
    memset(payload, 0, header.record.length);
    if (header.record.type == JOURNAL_CLEAN)
        decode_bytes(input, payload, min_u64(header.record.length, CLEAN_ENTRY_BYTES));
    record_encode_header(&header, record_payload_checksum(SALT, &header.record), record_buffer);
    return record_bytes(header.record.length);
}

/* The index must stay one of disjoint runs, whatever the records say. */
static void index_record(struct tiers *tiers, const struct journal_record *record)
{
    uint64_t id = record->subject >> 16;
    struct write_shard *shard = write_cache_shard_of(tiers->write_cache, id);
    if (!tiers_replay(tiers, record))
        return;
    SCOPED_LOCK(&shard->lock);
    const struct modified_track *track = write_cache_find(shard, id);
    sector_mask seen = 0;
    for (const struct piece *piece = track ? track->pieces : NULL; piece; piece = piece->next) {
        assert(piece->count && !(seen & piece_sectors(piece)));
        assert(piece_is_lost(piece) ||
               (piece->first >= piece->record_first &&
                piece->first + piece->count <= piece->record_first + piece->record_count));
        seen |= piece_sectors(piece);
    }
}

static void fuzz_parsers(struct decoder *input)
{
    struct tiers tiers = {.write_cache = write_cache_create()};
    uint8_t block[SEGMENT_BYTES], again[SEGMENT_BYTES];
    struct record_header header;
    struct anchor anchor;

    if (input->left >= JOURNAL_HEADER_BYTES)
        (void)record_decode(input->data, input->left, SALT, load_le64(input->data + 8), &header);
    make_anchor(input, block);
    if (!anchor_decode(block, &anchor)) {
        anchor_encode(&anchor, again);
        assert(!memcmp(block, again, sizeof block));
    }
    for (uint64_t position = 0, length; input->left && !input->failed; position += length) {
        length = make_record(input, position);
        if (record_decode(record_buffer, length - 1, SALT, position, &header) ||
            record_decode(record_buffer, length, SALT + 1, position, &header) ||
            !record_decode(record_buffer, length, SALT, position, &header))
            abort();
        index_record(&tiers, &header.record);
    }
    write_cache_destroy(tiers.write_cache);
}

static void fill_mirrors(struct sim_disks *disks, struct decoder *input)
{
    uint8_t block[SEGMENT_BYTES];
    make_anchor(input, block);
    for (unsigned mirror = 0; mirror < 2; mirror++) {
        sim_disk_add(disks, mirror_names[mirror], JOURNAL_BYTES_MIN, 0);
        sim_disk_poke(disks, mirror_names[mirror], ANCHOR_OFFSET, block, sizeof block);
    }
    uint64_t position = round_down(load_le64(block + 48), JOURNAL_RECORD_ALIGNMENT);
    for (unsigned count = 0; count < 32 && input->left && !input->failed; count++) {
        uint8_t faults = decode_u8(input);
        uint64_t at = position % RING_BYTES;
        size_t length = min_u64(make_record(input, position), RING_BYTES - at);
        for (unsigned mirror = 0; mirror < 2; mirror++, faults /= 8) {
            if (faults % 8 != 1)
                sim_disk_poke(disks, mirror_names[mirror], RING_OFFSET + at, record_buffer, length);
            if (faults % 8 == 2)
                sim_disk_add_bad_sectors(disks, mirror_names[mirror], RING_OFFSET + at, 1);
        }
        position += length;
    }
}

static int take_record(void *context, const struct journal_record *record, struct error *error)
{
    uint64_t *end = context;
    (void)error;
    assert(record->position >= *end && record->length <= JOURNAL_PAYLOAD_BYTES_MAX);
    *end = record->position + record_bytes(record->length);
    return 0;
}

static void fuzz_recovery(struct decoder *input)
{
    struct sim_disks *disks = sim_disks_create(1);
    struct device_source *source = sim_disks_source(disks);
    struct journal_area_description description = {.size_bytes = JOURNAL_BYTES_MIN,
                                                   .identity = IDENTITY};
    struct journal *journal;
    struct error error;
    uint64_t end = 0;

    fill_mirrors(disks, input);
    for (unsigned mirror = 0; mirror < 2; mirror++)
        if (source->open(source, mirror_names[mirror], true, &description.mirrors[mirror], &error))
            abort();
    struct journal_options options = {
        .area = journal_area_create(&description), .buffer_path = "", .read_only = true};
    journal = journal_open(&options);
    if (!journal_load(journal, &error) && !journal_replay(journal, take_record, &end, &error)) {
        struct journal_state state = journal_get_state(journal);
        assert(end <= state.head && state.head - state.tail <= RING_BYTES);
    }
    journal_close(journal, true);
    journal_area_destroy(options.area);
    for (unsigned mirror = 0; mirror < 2; mirror++)
        device_close(description.mirrors[mirror]);
    sim_disks_destroy(disks);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = {data, size, false};
    log_set_level(LOG_LEVEL_ERROR);
    /* A recovery reads megabytes, so most inputs go to the parsers alone. */
    (crc32c(0, data, size) % 128 == 0 ? fuzz_recovery : fuzz_parsers)(&input);
    return 0;
}
