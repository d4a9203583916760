#include "tests/support/catalog_fixture.h"

#include "base/memory.h"
#include "tests/support/program.h"

static void ignore(void *context)
{
    (void)context;
}

static void ignore_birth(void *context, uint64_t id)
{
    (void)context, (void)id;
}

const struct catalog_hooks catalog_bench_hooks = {.on_birth = ignore_birth,
                                                  .on_checkpoint = ignore};

static int replay(void *catalog, const struct journal_record *record, struct error *error)
{
    return catalog_replay(catalog, record, error);
}

int catalog_bench_try_start(struct catalog_bench *bench)
{
    struct error *error = &bench->pool->error;

    assert_done(bench->pool, pool_open(&bench->pool->config, 0, &bench->pool->pool, error));
    struct pool *pool = bench->pool->pool;
    struct journal_options options = {.area = pool_journal_area(pool),
                                      .buffer_path = bench->buffer_path,
                                      .on_room = ignore,
                                      .on_filling = ignore,
                                      .site.identities = {1}};
    bool blank = pool_journal_is_blank(pool);
    bench->journal = journal_open(&options);
    if (blank)
        journal_reset(bench->journal, 0);
    bool failed = (!blank && journal_load(bench->journal, error)) ||
                  catalog_load(pool, journal_get_state(bench->journal).checkpoint,
                               &catalog_bench_hooks, &bench->catalog, error) ||
                  (!blank && journal_replay(bench->journal, replay, bench->catalog, error)) ||
                  catalog_verify(bench->catalog, error) || journal_start(bench->journal, error) ||
                  pool_begin_run(pool, error) ||
                  catalog_start(bench->catalog, bench->journal, error) || pool_start(pool, error);
    if (!failed)
        catalog_stop(bench->catalog); /* checkpoints come only when a test asks */
    return failed ? -error->code : 0;
}

void catalog_bench_crash(struct catalog_bench *bench)
{
    if (bench->catalog) {
        (void)journal_sync(bench->journal, journal_get_state(bench->journal).head);
        catalog_destroy(bench->catalog);
    }
    journal_close(bench->journal, false);
    bench->catalog = NULL;
    pool_bench_crash(bench->pool);
}

struct catalog_bench *catalog_bench_launch(enum raid_level level, unsigned ranks,
                                           uint64_t disk_bytes)
{
    struct catalog_bench *bench = must_calloc(1, sizeof *bench);
    bench->pool = pool_bench_create(test_seed(), "j0", level, level == RAID_1 ? "a b" : "a");
    bench->pool->config.rank_count = ranks;
    pool_bench_list(&bench->pool->ranks[1].devices, "b");
    for (const char *const *name = (const char *[]){"a", "b", NULL}; *name; name++)
        sim_disk_add(bench->pool->disks, *name, disk_bytes, SIM_DISK_USED);
    bench->folder = folder_make_in_ram();
    bench->buffer_path = must_asprintf("%s/buffer", bench->folder);
    bench->prng.state = test_seed();
    pool_bench_format(bench->pool);
    assert_done(bench->pool, catalog_bench_try_start(bench));
    return bench;
}

void catalog_bench_destroy(struct catalog_bench *bench)
{
    catalog_bench_crash(bench);
    pool_bench_destroy(bench->pool);
    folder_remove(bench->folder);
    free(bench->buffer_path);
    free(bench->folder);
    free(bench);
}

void catalog_bench_checkpoint(struct catalog_bench *bench)
{
    assert_int_equal(catalog_checkpoint(bench->catalog), 0);
    struct catalog_saved saved = catalog_get_saved(bench->catalog);
    assert_int_equal(journal_release(bench->journal, saved.position, saved.sequence), 0);
}

bool catalog_bench_destage(struct catalog_bench *bench, uint64_t id, uint32_t stored_bytes)
{
    struct catalog *catalog = bench->catalog;
    catalog_read_lock(catalog);
    struct track_place place = catalog_locate(catalog, id);
    bool has_room = place.codec == CODEC_NONE ||
                    catalog_reserve(catalog, place.rank,
                                    place.state == TRACK_WRITTEN ? RESERVE_FOR_OVERWRITE
                                                                 : RESERVE_FOR_NEW_DATA);
    catalog_read_unlock(catalog);
    if (!has_room)
        return false;
    catalog_begin(catalog);
    if (place.codec == CODEC_NONE) {
        catalog_note_written(catalog, id);
    } else {
        place.stored_bytes = stored_bytes;
        place.checksum = (uint32_t)prng_next(&bench->prng);
        assert_int_equal(stored_bytes ? catalog_take_packed_room(catalog, id, &place) : 0, 0);
        catalog_note_packed(catalog, id, &place);
        catalog_unreserve(catalog, place.rank);
    }
    assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_DESTAGE), 0);
    return true;
}

unsigned catalog_bench_free_maps(struct catalog_bench *bench)
{
    unsigned slices = 0;
    for (; catalog_has_maps_to_free(bench->catalog); slices++)
        assert_int_equal(catalog_free_maps_slice(bench->catalog), 0);
    return slices;
}
