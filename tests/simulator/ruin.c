#include "tests/simulator/ruin.h"

#include <string.h>

#include "backend/map/geometry.h"
#include "backend/pool/topology.h"
#include "base/memory.h"
#include "cache/admin/damage.h"
#include "cache/internal.h"
#include "tests/simulator/inventory.h"
#include "tests/simulator/transfer.h"

/* With both copies of the checksums gone, nothing could tell. So the areas are spared. */
static uint64_t first_extent_on_members(struct rank *rank, const struct rank_status *status)
{
    unsigned count = status->member_count;
    const unsigned lanes[] = {[RAID_JBOD] = 1,       [RAID_0] = count,     [RAID_1] = 1,
                              [RAID_10] = count / 2, [RAID_5] = count - 1, [RAID_6] = count - 2};
    return DATA_OFFSET +
           round_up(2 * geometry_area_bytes(rank) / lanes[status->level], TRACK_BYTES);
}

static void ruin(struct rank *rank)
{
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);

    rank_get_status(rank, status);
    narrate("all members of %s rot", status->name);
    for (unsigned i = 0; i < status->member_count; i++)
        sim_disk_rot(world.disks, status->members[i].path, first_extent_on_members(rank, status),
                     TIB, (unsigned)between(1, 30));
}

/* A compressed track whose last block alone is lost may be hurt only in its padding. */
static bool may_be_readable_even_so(struct volume *volume, uint64_t offset)
{
    struct catalog *catalog = world.storage->catalog;
    AUTO_FREE struct damaged_place *places = NULL;
    size_t count = sums_list_damage(world.storage->sums, &places), lost_blocks = 0;
    bool last_is_lost = false;

    SCOPED_CATALOG_READ(catalog);
    struct track_place track =
        catalog_locate(catalog, catalog_find_track(volume->map, offset / TRACK_BYTES));
    for (uint64_t at = 0; at < track.stored_bytes; at += SEGMENT_BYTES) {
        uint64_t block = track.offset + at;
        last_is_lost = false;
        for (size_t i = 0; i < count; i++)
            last_is_lost |= places[i].rank == track.rank &&
                            places[i].offset == round_down(block, TRACK_BYTES) &&
                            places[i].lost >> block % TRACK_BYTES / SEGMENT_BYTES & 1;
        lost_blocks += last_is_lost;
    }
    return track.stored_bytes % SEGMENT_BYTES && last_is_lost && lost_blocks == 1;
}

static void expect_listed(struct volume *volume, uint64_t offset, bool has_failed)
{
    const char *name = volume_name(volume);
    struct damage_list list;
    struct error error;
    bool is_listed = false;

    expect(!storage_list_damage(world.storage, name, &list, &error), "%s", error.text);
    for (const struct damaged_range *range = list.ranges; range < list.ranges + list.count; range++)
        is_listed |= range->is_lost && range->offset < offset + TRACK_BYTES &&
                     range->offset + range->length > offset;
    free(list.ranges);
    expect(is_listed == has_failed || (is_listed && may_be_readable_even_so(volume, offset)),
           "the list of damage is wrong about %s", name);
}

static void read_track(const struct subject *subject, struct volume *volume, uint64_t offset)
{
    static uint8_t data[TRACK_BYTES];
    uint64_t began = moment_now();
    struct volume_request request = {.operation = VOLUME_READ,
                                     .offset = offset,
                                     .length = min_u64(TRACK_BYTES, subject->size_bytes - offset),
                                     .data = data};

    bool has_failed = transfer_perform(volume, &request) == -EIO;
    if (chance(3))
        expect_listed(volume, offset, has_failed);
    if (!has_failed) {
        transfer_judge(&request, subject->name.text, began);
        image_expect(subject->image, subject->name.text, began, offset, request.length, data);
        return;
    }
    world.tally->damaged_reads++;
    if (request.length < TRACK_BYTES || volume_is_read_only(volume))
        return;
    memset(data, 1, sizeof data);
    request.operation = VOLUME_WRITE;
    if (!transfer_perform(volume, &request))
        image_settle(subject->image, offset, TRACK_BYTES, data, false);
    transfer_judge(&request, subject->name.text, began);
}

void ruin_and_read(void)
{
    struct pool *pool = storage_pool(world.storage);
    const struct region *regions;
    size_t region_count = regions_list(&regions);
    struct error error;

    for (unsigned i = 0; i < pool_rank_count(pool); i++)
        ruin(pool_rank(pool, i));
    for (size_t i = 0; i < inventory_now()->count; i++) {
        const struct subject *subject = &inventory_now()->subjects[i];
        struct volume *volume;
        expect(!volume_open(world.storage, subject->name.text, &volume), "a volume is gone");
        for (const struct region *region = regions; region < regions + region_count; region++)
            for (uint64_t offset = region->offset;
                 offset < min_u64(region->offset + region->length, subject->size_bytes);
                 offset += TRACK_BYTES)
                read_track(subject, volume, offset);
        volume_close(volume);
    }
    expect(!storage_drain(world.storage, &error), "writes over damage are stuck: %s", error.text);
}
