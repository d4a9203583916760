/* What an open volume tells about itself. */
#include "base/memory.h"
#include "cache/admin/admin.h"

const char *volume_name(const struct volume *volume)
{
    return volume->name;
}

const uint8_t *volume_uuid(const struct volume *volume)
{
    return volume->map->uuid;
}

uint64_t volume_size(const struct volume *volume)
{
    return volume->size_bytes;
}

bool volume_is_read_only(const struct volume *volume)
{
    return volume->read_only;
}

void volume_set_fence(struct volume *volume, enum volume_fence fence)
{
    volume->fence = fence;
}

enum volume_fence volume_get_fence(const struct volume *volume)
{
    return volume->fence;
}

char *volume_get_property(struct volume *volume, const char *key)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    const char *value = property_in_force(volume->storage, volume->map, key);
    return value ? must_strdup(value) : NULL;
}

int volume_store_property(struct volume *volume, const char *key, const char *value)
{
    struct storage *storage = volume->storage;
    struct error error;
    int result;

    if (value && strlen(value) > VOLUME_PROPERTY_MAX)
        return -EINVAL;
    do {
        catalog_begin(storage->catalog);
        catalog_note_property(storage->catalog, volume->number, key, value ? value : "");
    } while (admin_commit(storage, &result, &error));
    return result ? result : admin_sync(storage, &error);
}

/* The runs of tracks in which the volume differs from `other` get `if_different`, the rest not. */
static size_t describe(struct volume *volume, const struct catalog_volume *other, uint64_t offset,
                       uint64_t length, struct volume_extent *extents, size_t most,
                       unsigned if_different, unsigned if_same)
{
    /* Bounds the time under the lock. Callers ask again for what is left. */
    const uint64_t tracks_at_once = 1ULL << 20;
    uint64_t end = offset + length, track = offset / TRACK_BYTES;
    uint64_t end_track = min_u64(divide_up(end, TRACK_BYTES), track + tracks_at_once);
    size_t count = 0;

    SCOPED_CATALOG_READ(volume->storage->catalog);
    while (track < end_track && count < most) {
        bool different =
            catalog_find_difference(volume->map, other, track, track + 1, true) == track;
        track = catalog_find_difference(volume->map, other, track, end_track, !different);
        uint64_t next = min_u64(end, track * TRACK_BYTES);
        extents[count++] =
            (struct volume_extent){next - offset, different ? if_different : if_same};
        offset = next;
    }
    return count;
}

size_t volume_allocation(struct volume *volume, uint64_t offset, uint64_t length,
                         struct volume_extent *extents, size_t most)
{
    return describe(volume, NULL, offset, length, extents, most, 0, VOLUME_EXTENT_HOLE);
}

/* While the snapshot holds an id, nobody can write to it, so the same id means the same data. */
size_t volume_changes(struct volume *volume, struct volume *since, uint64_t offset, uint64_t length,
                      struct volume_extent *extents, size_t most)
{
    return describe(volume, since->map, offset, length, extents, most, VOLUME_EXTENT_CHANGED, 0);
}
