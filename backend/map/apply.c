/*
 * What each change does to the state. This one piece of code serves the live server, replay and the
 * loading of a checkpoint, so it checks each change against the state before it touches anything.
 */
#include "backend/map/change.h"

#include "base/bytes.h"
#include "base/memory.h"

static struct catalog_volume *find_volume(const struct catalog *catalog, uint64_t number)
{
    return number <= UINT32_MAX ? catalog_find_volume(catalog, (uint32_t)number) : NULL;
}

static struct slab *find_slab_of(const struct catalog *catalog, uint64_t id)
{
    return slab_find(catalog, id / EXTENT_TRACKS);
}

static uint64_t track_count(const struct catalog_volume *volume)
{
    return divide_up(volume->size_bytes, TRACK_BYTES);
}

static bool has_base(const struct slab *slab, uint64_t id)
{
    return slab->bases && slab->bases[slot_of(id)] != TRACK_ID_NONE;
}

/* True if the volume has no node there yet, and reaches as far as those tracks of the extent. */
static bool takes_node(const struct catalog_volume *volume, uint64_t extent,
                       const uint64_t *present)
{
    if (extent >= divide_up(track_count(volume), EXTENT_TRACKS) || node_find(volume, extent))
        return false;
    uint64_t inside = track_count(volume) - extent * EXTENT_TRACKS;
    return bits_find(present, inside, EXTENT_TRACKS, true) == EXTENT_TRACKS;
}

static bool apply_volume(struct catalog *catalog, const struct change *change)
{
    uint64_t number = change->numbers[0], size_bytes = change->numbers[1];
    if (number == CATALOG_POOL_VOLUME || number >= UINT32_MAX ||
        size_bytes > VOLUME_TRACKS_MAX * TRACK_BYTES)
        return false;

    struct catalog_volume *volume = find_volume(catalog, number);
    if (!volume) {
        volume = must_calloc(1, sizeof *volume);
        volume->created_unix_s = change->numbers[2];
        store_le64(volume->uuid, change->numbers[3]);
        store_le64(volume->uuid + 8, change->numbers[4]);
        table_insert(&catalog->volumes, &volume->by_number, number);
        catalog->next_volume_number = (uint32_t)max_u64(catalog->next_volume_number, number + 1);
    }
    free(volume->name);
    volume->name = must_strdup(change->texts[0]);
    volume->size_bytes = size_bytes;
    map_clear(catalog, volume, track_count(volume), VOLUME_TRACKS_MAX);
    return true;
}

static bool apply_property(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    const char *key = change->texts[0], *value = change->texts[1];
    if (!volume)
        return false;

    for (size_t i = 0; i < volume->property_count; i++)
        if (!strcmp(volume->properties[i].key, key)) {
            free(volume->properties[i].key);
            free(volume->properties[i].value);
            volume->properties[i] = volume->properties[--volume->property_count];
            break;
        }
    if (*value) {
        volume->properties = must_realloc(volume->properties, volume->property_count + 1,
                                          sizeof *volume->properties);
        volume->properties[volume->property_count++] =
            (struct property){must_strdup(key), must_strdup(value)};
    }
    return true;
}

static bool apply_copy(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    const struct catalog_volume *source = find_volume(catalog, change->numbers[1]);
    if (!volume || !source || volume == source || volume->size_bytes < source->size_bytes)
        return false;

    map_clear(catalog, volume, 0, VOLUME_TRACKS_MAX);
    nodes_for_each (extent, source)
        map_share_node(catalog, volume, extent, node_at(source, extent));
    return true;
}

static bool apply_delete(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    if (!volume || change->numbers[0] == CATALOG_POOL_VOLUME)
        return false;
    map_clear(catalog, volume, 0, VOLUME_TRACKS_MAX);
    catalog_free_volume(catalog, volume);
    return true;
}

static bool apply_slab(struct catalog *catalog, const struct change *change)
{
    uint64_t number = change->numbers[0], rank = change->numbers[1], codec = change->numbers[2];
    uint64_t home = change->numbers[3];
    if (number == 0 || number >= catalog_slab_limit(catalog) || slab_find(catalog, number) ||
        rank >= catalog->rank_count || codec > CODEC_ZSTD)
        return false;
    const struct rank_space *space = catalog->ranks[rank];
    if (codec == CODEC_NONE && (home >= space->extent_count || bits_test(space->taken, home)))
        return false;
    slab_create(catalog, (uint32_t)number, (unsigned)rank, (enum codec)codec, home)->shared =
        change->numbers[4];
    return true;
}

static bool apply_map(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    uint64_t track = change->numbers[1], id = change->numbers[2], flags = change->numbers[3];
    const struct slab *slab = find_slab_of(catalog, id);
    if (!volume || track >= track_count(volume) || !slab || flags > (MAP_INHERIT | MAP_REHOME) ||
        (flags & MAP_INHERIT && (bits_test(slab->live, slot_of(id)) || has_base(slab, id))))
        return false;

    uint64_t old_id = catalog_find_track(volume, track);
    if (flags & MAP_INHERIT && old_id != TRACK_ID_NONE)
        id_set_base(catalog, id, old_id);
    map_set(catalog, volume, track, id, flags & MAP_REHOME);
    return true;
}

static bool apply_fill(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    uint64_t extent = change->numbers[1];
    const struct slab *slab = slab_find(catalog, change->numbers[2]);
    if (!volume || !slab || !takes_node(volume, extent, &change->numbers[3]))
        return false;

    bits_for_each (slot, &change->numbers[3], EXTENT_TRACKS)
        map_set(catalog, volume, extent * EXTENT_TRACKS + slot, id_of(slab->number, slot), false);
    return true;
}

static bool apply_unmap(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    uint64_t track = change->numbers[1], count = change->numbers[2];
    if (!volume || track > track_count(volume) || count > track_count(volume) - track)
        return false;
    map_clear(catalog, volume, track, track + count);
    return true;
}

static bool apply_written(struct catalog *catalog, const struct change *change)
{
    const struct slab *slab = slab_find(catalog, change->numbers[0]);
    if (!slab || slab->codec != CODEC_NONE)
        return false;

    bits_for_each (slot, &change->numbers[1], EXTENT_TRACKS) {
        if (!bits_test(slab->live, slot))
            return false;
        id_set_written(catalog, id_of(slab->number, slot), true);
    }
    return true;
}

static bool apply_packed(struct catalog *catalog, const struct change *change)
{
    uint64_t id = change->numbers[0], stored_bytes = change->numbers[1];
    uint64_t extent = change->numbers[2], segment = change->numbers[3];
    struct slab *slab = find_slab_of(catalog, id);
    if (!slab || slab->codec == CODEC_NONE || !bits_test(slab->live, slot_of(id)) ||
        stored_bytes > TRACK_BYTES || extent >= catalog->ranks[slab->rank]->extent_count ||
        segment > EXTENT_SEGMENTS - divide_up(stored_bytes, SEGMENT_BYTES))
        return false;

    struct packed_place place = {(uint32_t)extent, (uint32_t)change->numbers[4], (uint16_t)segment,
                                 (uint16_t)(stored_bytes - 1)};
    if (stored_bytes && !packed_occupy(catalog, slab, &place))
        return false;
    id_set_written(catalog, id, stored_bytes > 0);
    slab->places[slot_of(id)] = place;
    return true;
}

static bool apply_share(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = find_volume(catalog, change->numbers[0]);
    const struct catalog_volume *source = find_volume(catalog, change->numbers[2]);
    uint64_t extent = change->numbers[1];
    struct node *node = source ? node_find(source, extent) : NULL;
    if (!volume || !node || !takes_node(volume, extent, node->present))
        return false;
    map_share_node(catalog, volume, extent, node);
    return true;
}

static bool apply_base(struct catalog *catalog, const struct change *change)
{
    uint64_t id = change->numbers[0], base = change->numbers[1];
    const struct slab *slab = find_slab_of(catalog, id);
    if (!slab || !find_slab_of(catalog, base) || has_base(slab, id) ||
        bits_test(slab->written, slot_of(id)))
        return false;
    for (uint64_t link = base; link != TRACK_ID_NONE;) {
        if (link == id)
            return false;
        slab = find_slab_of(catalog, link);
        link = slab->bases ? slab->bases[slot_of(link)] : TRACK_ID_NONE;
    }
    id_set_base(catalog, id, base);
    return true;
}

static bool apply_memo(struct catalog *catalog, const struct change *change)
{
    return catalog->journal ||
           catalog->hooks.apply_memo(catalog->hooks.context, change->memo, change->numbers[0]);
}

static bool (*const appliers[CHANGE_TYPE_END])(struct catalog *, const struct change *) = {
    [CHANGE_VOLUME] = apply_volume,   [CHANGE_PROPERTY] = apply_property,
    [CHANGE_COPY] = apply_copy,       [CHANGE_DELETE] = apply_delete,
    [CHANGE_SLAB] = apply_slab,       [CHANGE_MAP] = apply_map,
    [CHANGE_FILL] = apply_fill,       [CHANGE_UNMAP] = apply_unmap,
    [CHANGE_WRITTEN] = apply_written, [CHANGE_PACKED] = apply_packed,
    [CHANGE_SHARE] = apply_share,     [CHANGE_BASE] = apply_base,
    [CHANGE_MEMO] = apply_memo,
};

bool changes_apply(struct catalog *catalog, const void *changes, size_t length)
{
    assert_writable(catalog);
    struct decoder decoder = {changes, length, false};
    struct change change;

    while (change_decode(&decoder, &change)) {
        if (!appliers[change.type](catalog, &change))
            return false;
        if (!catalog->journal) {
            /* A checkpoint follows recovery, before anything can use what is freed here. */
            slabs_begin_saving(catalog);
            slabs_finish_saving(catalog);
        }
    }
    catalog->image_bytes += length;
    return !decoder.failed;
}
