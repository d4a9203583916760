/*
 * The catalog's changes and checkpoint blocks. Whatever is accepted must leave a state that can be
 * walked, and a sound state must come back from its image.
 */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "backend/format1/load.h"
#include "backend/map/chain.h"
#include "backend/map/change.h"
#include "backend/map/image.h"
#include "backend/pool/internal.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/log.h"
#include "tests/support/pool_fixture.h"

#define LABELS_BYTES (2 * MIB)
#define HEADER_BYTES 72

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct pool_bench *bench;

static void ignore_birth(void *context, uint64_t id)
{
    (void)context, (void)id;
}

static bool take_memo(void *context, const void *memo, size_t length)
{
    (void)context, (void)memo;
    return length > 0;
}

static const struct catalog_hooks hooks = {.on_birth = ignore_birth, .apply_memo = take_memo};

static void open_pool(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    bench = pool_bench_create(1, "j0", RAID_JBOD, "a");
    sim_disk_add(bench->disks, "a", 72 * MIB, 0);
    pool_bench_format(bench);
    assert_done(bench, pool_open(&bench->config, POOL_OPEN_READ_ONLY, &bench->pool, &bench->error));
}

/* Two volumes, a plain slab and a packed one, so that short inputs reach far. */
static void encode_prologue(struct encoder *changes)
{
    for (uint32_t number = 1; number <= 2; number++) {
        struct catalog_volume facts = {.name = (char[]){"v"}, .size_bytes = 40 * MIB};
        change_encode_volume(changes, number, &facts);
        CHANGE(changes, CHANGE_SLAB, number, 0, number - 1, 0, false);
        CHANGE(changes, CHANGE_FILL, number, 0, number, 0xff);
    }
}

static void encode_image(struct catalog *catalog, struct encoder *image)
{
    image_begin(catalog);
    while (image_next(catalog, image))
        continue;
    image_end(catalog);
    assert(image->length <= image_bytes_max(catalog));
}

static void check_state(struct catalog *catalog)
{
    if (catalog_verify(catalog, &bench->error))
        return;
    struct catalog *again = catalog_create(bench->pool, &hooks);
    struct encoder image = {0};
    encode_image(catalog, &image);
    if (!changes_apply(again, image.data, image.length) || catalog_verify(again, &bench->error))
        abort();
    assert(catalog_get_space(again).used_bytes == catalog_get_space(catalog).used_bytes);
    for (const struct catalog_volume *volume = catalog_next_volume(catalog, NULL); volume;
         volume = catalog_next_volume(catalog, volume)) {
        const struct catalog_volume *twin =
            catalog_find_volume(again, catalog_volume_number(volume));
        assert(catalog_find_difference(volume, twin, 0, VOLUME_TRACKS_MAX, true) ==
               VOLUME_TRACKS_MAX);
        struct catalog_usage ours = catalog_get_usage(catalog, volume);
        struct catalog_usage theirs = catalog_get_usage(again, twin);
        assert(!memcmp(&ours, &theirs, sizeof ours));
    }
    encoder_free(&image);
    catalog_destroy(again);
}

static void fuzz_changes(const uint8_t *data, size_t size)
{
    struct catalog *catalog = catalog_create(bench->pool, &hooks);
    struct encoder changes = {0};
    encode_prologue(&changes);
    encode_bytes(&changes, data, size);
    struct journal_record record = {JOURNAL_CATALOG, 0, changes.data, changes.length, 0};
    if (!catalog_replay(catalog, &record, &bench->error))
        check_state(catalog);
    encoder_free(&changes);
    catalog_destroy(catalog);
}

/* Pairs of bytes say where to flip which bits in a sound image. The rest are changes after it. */
static void fuzz_image(const uint8_t *data, size_t size)
{
    struct catalog *catalog = catalog_create(bench->pool, &hooks);
    struct encoder changes = {0}, image = {0};

    encode_prologue(&changes);
    CHANGE(&changes, CHANGE_PACKED, id_of(2, 1), 5000, 1, 0, 0);
    for (uint32_t number = 3; number <= 5; number++) {
        struct catalog_volume facts = {.name = (char[]){"v"}, .size_bytes = 40 * MIB};
        change_encode_volume(&changes, number, &facts);
        CHANGE(&changes, CHANGE_COPY, number, 1);
        CHANGE(&changes, CHANGE_MAP, number, number / 2, id_of(1, 8 + number), MAP_INHERIT);
    }
    CHANGE(&changes, CHANGE_DROP, 4);
    if (!changes_apply(catalog, changes.data, changes.length))
        abort();
    encode_image(catalog, &image);
    catalog_destroy(catalog);

    for (; size >= 2 && data[1]; data += 2, size -= 2)
        image.data[data[0] * image.length / 256] ^= data[1];
    if (size > 2)
        encode_bytes(&image, data + 2, size - 2);
    catalog = catalog_create(bench->pool, &hooks);
    if (changes_apply(catalog, image.data, image.length))
        check_state(catalog);
    catalog_destroy(catalog);
    encoder_free(&changes);
    encoder_free(&image);
}

/* The input flips bits in a sound block, which then gets its right checksums. */
static void put_block(uint64_t offset, uint64_t sequence, const uint8_t *flips, size_t size)
{
    uint8_t block[SEGMENT_BYTES] = "STRDCKPT\1";
    struct encoder changes = {0};

    if (sequence == 1)
        encode_prologue(&changes);
    CHANGE(&changes, CHANGE_UNMAP, 1, sequence, 1);
    memcpy(block + 16, pool_uuid(bench->pool), 16);
    store_le64(block + 40, sequence);
    store_le64(block + 56, changes.length);
    memcpy(block + HEADER_BYTES, changes.data, changes.length);
    for (size_t i = 0; i < size && i < sizeof block; i++)
        block[i] ^= flips[i];
    size_t length = min_u64(load_le64(block + 56), sizeof block - HEADER_BYTES);
    store_le32(block + 64, crc32c(0, block + HEADER_BYTES, length));
    store_le32(block + 68, crc32c(0, block, 68));
    sim_disk_poke(bench->disks, "a", LABELS_BYTES + offset, block, sizeof block);
    encoder_free(&changes);
}

static void fuzz_blocks(const uint8_t *data, size_t size)
{
    struct catalog *catalog;
    put_block(0, 1, data, size / 2);
    put_block(TRACK_BYTES, 2, data + size / 2, size - size / 2);
    if (format1_load_catalog(bench->pool, 1, &hooks, &catalog, &bench->error))
        return;
    check_state(catalog);
    catalog_destroy(catalog);
}

/* Triples of bytes say where to flip which bits in a sound root and the two pages of its chunk. */
static void fuzz_chain(const uint8_t *data, size_t size)
{
    const struct chunk chunk = {.identity = 7};
    struct encoder root = {0}, changes = {0};
    uint8_t pages[2][PAGE_BYTES];
    struct catalog *catalog;

    encode_u64(&root, 1);
    encode_u64(&root, 0);
    encode_u32(&root, 1 << 16); /* no image, and one chunk */
    encode_u64(&root, chunk.identity);
    encode_u32(&root, 1);
    encode_u32(&root, GRANULE_PAGES);
    encode_u16(&root, 1 << 8 | 1); /* open, with one copy */
    encode_u16(&root, 0);
    encode_u64(&root, 0);
    encode_prologue(&changes);
    for (uint32_t i = 0; i < 2; i++, changes.length = 0) {
        CHANGE(&changes, CHANGE_UNMAP, 1, i, 1);
        page_encode(&(struct page){{i + 1, 0}, changes.data, changes.length, true}, &chunk, i,
                    pages[i]);
    }
    for (; size >= 3; data += 3, size -= 3)
        *(data[0] < 2 ? &pages[data[0]][data[1]] : &root.data[data[1] % root.length]) ^= data[2];
    for (unsigned i = 0; i < 2; i++)
        store_le32(pages[i] + 8, crc32c(0, pages[i] + 12, PAGE_BYTES - 12));
    sim_disk_poke(bench->disks, "a", LABELS_BYTES, pages, sizeof pages);
    topology_set_root(bench->pool->topology, root.data, root.length);
    if (!catalog_load(bench->pool, size ? CATALOG_SALVAGE : 1, &hooks, &catalog, &bench->error)) {
        check_state(catalog);
        catalog_destroy(catalog);
    }
    encoder_free(&root);
    encoder_free(&changes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!bench)
        open_pool();
    if (size && data[0] == 2)
        fuzz_chain(data + 1, size - 1);
    else if (size)
        (data[0] == 0 ? fuzz_blocks : data[0] % 2 ? fuzz_image : fuzz_changes)(data + 1, size - 1);
    return 0;
}
