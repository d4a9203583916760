/*
 * The memos of the checksums. Whatever is accepted must leave a state that can be looked up, and
 * that comes back from its image.
 */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "backend/store/sums/state.h"
#include "base/log.h"
#include "tests/support/pool_fixture.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct pool_bench *bench;

static void open_pool(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    bench = pool_bench_create(1, "j0", RAID_JBOD, "a");
    sim_disk_add(bench->disks, "a", 73 * MIB, 0); /* its last page is not whole */
    pool_bench_format(bench);
    assert_done(bench, pool_open(&bench->config, POOL_OPEN_READ_ONLY, &bench->pool, &bench->error));
}

static struct sums *create(void)
{
    struct sums *sums = sums_create(bench->pool, (struct sums_limits){0});
    SCOPED_LOCK(&sums->lock);
    table_of(sums, 0);
    return sums;
}

/* Applies it to `twin` as well, unless that is NULL. */
static void encode_image(struct sums *sums, struct encoder *image, struct sums *twin)
{
    struct encoder memo = {0};

    for (uint64_t cursor = 0; sums_encode_memo(sums, &cursor, &memo); memo.length = 0) {
        assert(memo.length <= MEMO_BYTES_MAX);
        if (twin && !sums_apply_memo(twin, memo.data, memo.length))
            abort();
        encode_bytes(image, memo.data, memo.length);
    }
    encoder_free(&memo);
}

static void compare_sums(struct sums *sums, struct sums *twin)
{
    uint64_t block_count = sums->tables[0]->block_count;
    uint32_t ours[PAGE_SUMS], theirs[PAGE_SUMS];

    for (uint64_t block = 0; block < block_count; block += PAGE_SUMS) {
        size_t count = min_u64(PAGE_SUMS, block_count - block);
        bool is_at_hand = sums_peek(sums, 0, block * SEGMENT_BYTES, count, ours);
        if (is_at_hand != sums_peek(twin, 0, block * SEGMENT_BYTES, count, theirs) ||
            (is_at_hand && memcmp(ours, theirs, count * sizeof *ours) != 0))
            abort();
    }
}

static void check_state(struct sums *sums)
{
    struct sums *twin = create();
    struct encoder ours = {0}, theirs = {0};

    encode_image(sums, &ours, twin);
    encode_image(twin, &theirs, NULL);
    assert(ours.data && theirs.data);
    assert(ours.length == theirs.length && !memcmp(ours.data, theirs.data, ours.length));
    assert(sums->damaged_places == twin->damaged_places);
    compare_sums(sums, twin);

    mutex_lock(&sums->lock);
    outbox_restore(sums);
    mutex_unlock(&sums->lock);
    encode_image(sums, &ours, twin);
    encoder_free(&ours);
    encoder_free(&theirs);
    sums_destroy(twin);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!bench)
        open_pool();
    struct sums *sums = create();
    if (sums_apply_memo(sums, data, size))
        check_state(sums);
    sums_destroy(sums);
    return 0;
}
