#include "tests/simulator/image.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

#include "backend/map/catalog.h"
#include "base/checksum.h"
#include "base/memory.h"

#define REGIONS_MAX 4
#define READERS_MAX 256

struct version {
    uint32_t checksum;
    const struct change *change;
};

/* With no versions it has always been zeros. */
struct sector {
    struct version *versions;
    uint16_t count, room;
    bool is_adrift;              /* the journal was lost, and it has not been settled since */
    unsigned __int128 ever_held; /* a bit for each of its checksums so far, by their remainders */
};

struct image {
    struct image *next;
    struct change *unflushed;
    struct sector sectors[];
};

static struct {
    struct region regions[REGIONS_MAX];
    size_t region_count, sector_count;
    uint32_t checksum_of_zeros;
    struct image *images;
    uint64_t readers[READERS_MAX];
    size_t reader_count;
} all;

/* Comes before every change, and outdates none of its own versions. */
static const struct change beginning = {.is_durable = true};

void regions_draw(void)
{
    static const uint8_t zeros[SECTOR_BYTES];
    uint64_t total = ONE_OF(uint64_t, 512 * KIB, MIB, 2 * MIB, 2 * MIB, 6 * MIB, 12 * MIB), end = 0;

    all.checksum_of_zeros = crc32c(0, zeros, sizeof zeros);
    all.region_count = between(1, REGIONS_MAX);
    for (size_t i = 0; i < all.region_count; i++) {
        uint64_t length = round_up(total / all.region_count, TRACK_BYTES);
        /* The edges of extents and of the maps' nodes are where mistakes are. */
        uint64_t edge =
            round_up(end + length, chance(70) ? EXTENT_BYTES : EXTENT_BYTES << below(16));
        uint64_t offset = i == 0 && chance(60) ? 0 : round_down(edge - below(length), TRACK_BYTES);
        all.regions[i] = (struct region){offset, length};
        all.sector_count += length / SECTOR_BYTES;
        end = offset + length;
    }
}

size_t regions_list(const struct region **regions)
{
    *regions = all.regions;
    return all.region_count;
}

/* Goes through the whole sectors of a range that lie in the regions. */
struct walk {
    uint64_t offset, end;
    size_t index;
};

static struct walk walk_of(uint64_t offset, uint64_t length)
{
    return (struct walk){round_up(offset, SECTOR_BYTES), round_down(offset + length, SECTOR_BYTES),
                         0};
}

static bool walk_finds(struct walk *walk)
{
    size_t first = 0;
    for (const struct region *region = all.regions; region < all.regions + all.region_count;
         region++) {
        if (walk->offset < region->offset + region->length) {
            walk->offset = max_u64(walk->offset, region->offset);
            walk->index = first + (walk->offset - region->offset) / SECTOR_BYTES;
            return walk->offset < walk->end;
        }
        first += region->length / SECTOR_BYTES;
    }
    return false;
}

#define sectors_for_each(walk, from, length)                                                       \
    for (struct walk walk = walk_of(from, length); walk_finds(&(walk));                            \
         (walk).offset += SECTOR_BYTES)

static unsigned __int128 bit_of(uint32_t checksum)
{
    return (unsigned __int128)1 << checksum % 128;
}

static void append(struct sector *sector, uint32_t checksum, const struct change *change)
{
    if (sector->count == sector->room) {
        sector->room = sector->room * 2 + 2;
        sector->versions = must_realloc(sector->versions, sector->room, sizeof *sector->versions);
    }
    sector->ever_held |= bit_of(checksum);
    sector->versions[sector->count++] = (struct version){checksum, change};
}

/* For a reader that began then, the versions submitted before the result are outdated. */
static uint64_t horizon_of(const struct sector *sector, uint64_t began, bool must_be_durable)
{
    uint64_t horizon = 0;
    for (uint32_t i = 0; i < sector->count; i++) {
        const struct change *change = sector->versions[i].change;
        if (change->took_effect && change->ended < began &&
            (change->is_durable || !must_be_durable))
            horizon = max_u64(horizon, change->began);
    }
    return horizon;
}

static bool is_visible(const struct version *version, uint64_t horizon)
{
    return version->change->submitted >= horizon && !version->change->is_void;
}

static bool sector_allows(const struct sector *sector, uint64_t began, uint32_t checksum)
{
    uint64_t horizon = horizon_of(sector, began, false);
    for (uint32_t i = 0; i < sector->count; i++)
        if (sector->versions[i].checksum == checksum && is_visible(&sector->versions[i], horizon))
            return true;
    return (!sector->count && checksum == all.checksum_of_zeros) ||
           (sector->is_adrift &&
            (checksum == all.checksum_of_zeros || sector->ever_held & bit_of(checksum)));
}

static uint64_t oldest_reader(void)
{
    uint64_t oldest = MOMENT_NEVER;
    for (size_t i = 0; i < all.reader_count; i++)
        oldest = min_u64(oldest, all.readers[i]);
    return oldest;
}

uint64_t reading_begin(void)
{
    assert(all.reader_count < READERS_MAX);
    return all.readers[all.reader_count++] = moment_now();
}

void reading_end(uint64_t began)
{
    size_t i = 0;
    while (all.readers[i] != began)
        i++;
    all.readers[i] = all.readers[--all.reader_count];
}

struct image *image_create(void)
{
    struct image *image = must_calloc(1, sizeof *image + all.sector_count * sizeof(struct sector));
    image->next = all.images;
    return all.images = image;
}

struct image *image_copy(const struct image *image, uint64_t since)
{
    struct image *copy = image_create();
    for (size_t index = 0; index < all.sector_count; index++) {
        const struct sector *sector = &image->sectors[index];
        uint64_t horizon = horizon_of(sector, since, false);
        copy->sectors[index].ever_held = sector->ever_held;
        for (uint32_t i = 0; i < sector->count; i++)
            if (is_visible(&sector->versions[i], horizon))
                append(&copy->sectors[index], sector->versions[i].checksum, &beginning);
    }
    return copy;
}

void image_cut(struct image *image, uint64_t size_bytes)
{
    sectors_for_each (walk, size_bytes, VOLUME_BYTES_MAX)
        image->sectors[walk.index].count = 0;
}

struct change *image_begin_change(struct image *image)
{
    struct change *change = must_calloc(1, sizeof *change);
    *change = (struct change){.began = moment_now(),
                              .submitted = MOMENT_NEVER,
                              .ended = MOMENT_NEVER,
                              .next_unflushed = image->unflushed};
    return image->unflushed = change;
}

static void forget_outdated(struct sector *sector, uint64_t oldest)
{
    uint64_t horizon = horizon_of(sector, oldest, true);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < sector->count; i++)
        if (is_visible(&sector->versions[i], horizon))
            sector->versions[kept++] = sector->versions[i];
    sector->count = kept;
}

static uint32_t checksum_at(const uint8_t *data, uint64_t skipped)
{
    return data ? crc32c(0, data + skipped, SECTOR_BYTES) : all.checksum_of_zeros;
}

void image_write(struct image *image, struct change *change, uint64_t offset, uint64_t length,
                 const uint8_t *data)
{
    uint64_t oldest = oldest_reader();
    sectors_for_each (walk, offset, length) {
        struct sector *sector = &image->sectors[walk.index];
        if (!sector->count)
            append(sector, all.checksum_of_zeros, &beginning);
        forget_outdated(sector, oldest);
        append(sector, checksum_at(data, walk.offset - offset), change);
    }
}

void image_flush(struct image *image, uint64_t began)
{
    for (struct change **link = &image->unflushed; *link;) {
        struct change *change = *link;
        if (change->ended < began) {
            change->is_durable = true;
            *link = change->next_unflushed;
        } else {
            link = &change->next_unflushed;
        }
    }
}

static bool is_zeros(const uint8_t *data, size_t length)
{
    return !length || (!data[0] && !memcmp(data, data + 1, length - 1));
}

/* The offset of the first wrong sector, and its versions if it has any. */
static bool find_wrong(const struct image *image, uint64_t began, uint64_t offset, uint64_t length,
                       const uint8_t *data, uint64_t *wrong, const struct sector **sector)
{
    *sector = NULL;
    *wrong = round_up(offset, SECTOR_BYTES);
    sectors_for_each (walk, offset, length) {
        if (data && !is_zeros(data + (*wrong - offset), walk.offset - *wrong))
            return true;
        *wrong = walk.offset;
        if (!sector_allows(&image->sectors[walk.index], began,
                           checksum_at(data, walk.offset - offset))) {
            *sector = &image->sectors[walk.index];
            return true;
        }
        *wrong += SECTOR_BYTES;
    }
    uint64_t end = round_down(offset + length, SECTOR_BYTES);
    return data && *wrong < end && !is_zeros(data + (*wrong - offset), end - *wrong);
}

bool image_allows(const struct image *image, uint64_t began, uint64_t offset, uint64_t length,
                  const uint8_t *data)
{
    const struct sector *sector;
    uint64_t wrong;
    return !find_wrong(image, began, offset, length, data, &wrong, &sector);
}

void image_expect(const struct image *image, const char *name, uint64_t began, uint64_t offset,
                  uint64_t length, const uint8_t *data)
{
    const struct sector *sector;
    uint64_t wrong;

    if (!find_wrong(image, began, offset, length, data, &wrong, &sector))
        return;
    for (uint32_t i = 0; sector && i < sector->count; i++) {
        const struct change *change = sector->versions[i].change;
        narrate("version %08x: began %" PRIu64 ", ended %" PRId64 "%s%s%s",
                sector->versions[i].checksum, change->began, (int64_t)change->ended,
                change->took_effect ? ", took effect" : "", change->is_durable ? ", durable" : "",
                change->is_void ? ", void" : "");
    }
    broken("%s holds %08x at %" PRIu64 " (zeros are %08x), for a reader that began at %" PRIu64,
           name, checksum_at(data, wrong - offset), wrong, all.checksum_of_zeros, began);
}

bool images_may_agree(const struct image *one, const struct image *other, uint64_t began,
                      uint64_t offset, uint64_t length)
{
    sectors_for_each (walk, offset, length) {
        const struct sector *mine = &one->sectors[walk.index],
                            *theirs = &other->sectors[walk.index];
        uint64_t horizon = horizon_of(mine, began, false);
        bool agree = !mine->count && sector_allows(theirs, began, all.checksum_of_zeros);
        for (uint32_t i = 0; i < mine->count && !agree; i++)
            agree = is_visible(&mine->versions[i], horizon) &&
                    sector_allows(theirs, began, mine->versions[i].checksum);
        if (!agree)
            return false;
    }
    return true;
}

void image_settle(struct image *image, uint64_t offset, uint64_t length, const uint8_t *data,
                  bool is_durable)
{
    struct change *change = image_begin_change(image);
    image_write(image, change, offset, length, data);
    change->submitted = change->ended = moment_now();
    change->took_effect = true;
    change->is_durable = is_durable;
    sectors_for_each (walk, offset, length)
        image->sectors[walk.index].is_adrift = false;
}

#define unflushed_for_each(item)                                                                   \
    for (struct image *image = all.images; image; image = image->next)                             \
        for (struct change * (item) = image->unflushed; (item); (item) = (item)->next_unflushed)

void images_lose_process(void)
{
    uint64_t now = moment_now();
    all.reader_count = 0;
    unflushed_for_each (change) {
        change->submitted = min_u64(change->submitted, now);
        change->ended = min_u64(change->ended, now);
    }
}

void images_lose_power(void)
{
    unflushed_for_each (change)
        change->took_effect &= change->is_durable;
    images_flush();
}

void images_flush(void)
{
    for (struct image *image = all.images; image; image = image->next)
        image_flush(image, moment_now());
}

void images_lose_journal(void)
{
    for (struct image *image = all.images; image; image = image->next)
        for (size_t i = 0; i < all.sector_count; i++)
            image->sectors[i].is_adrift = true;
}
