/*
 * What each change does to the state. This one piece of code serves the live server, replay and the
 * loading of a checkpoint, so it checks each change against the state before it touches anything.
 */
#include "backend/map/change.h"

#include "backend/map/map.h"
#include "base/bytes.h"

static struct slab *find_slab_of(const struct catalog *catalog, uint64_t id)
{
    return slab_find(catalog, id / EXTENT_TRACKS);
}

static bool has_base(const struct slab *slab, uint64_t id)
{
    return slab->bases && slab->bases[slot_of(id)] != TRACK_ID_NONE;
}

static bool apply_volume(struct catalog *catalog, const struct change *change)
{
    uint64_t number = change->numbers[0], size_bytes = change->numbers[1];
    struct catalog_volume *volume = volume_with_map(catalog, number);
    if (number == CATALOG_POOL_VOLUME || number >= UINT32_MAX ||
        size_bytes > VOLUME_TRACKS_MAX * TRACK_BYTES || (volume && catalog->maps.is_loading))
        return false;

    if (!volume) {
        volume = volume_create(catalog, (uint32_t)number);
        volume->created_unix_s = change->numbers[2];
        store_le64(volume->uuid, change->numbers[3]);
        store_le64(volume->uuid + 8, change->numbers[4]);
    } else if (size_bytes < volume->size_bytes ||
               (size_bytes > volume->size_bytes && volume->has_overhang)) {
        map_clear(catalog, volume, divide_up(min_u64(size_bytes, volume->size_bytes), TRACK_BYTES),
                  VOLUME_TRACKS_MAX);
        map_set_overhang(catalog, volume, false);
    }
    volume_set_name(catalog, volume, change->texts[0]);
    volume->size_bytes = size_bytes;
    if (volume->version)
        version_assign(catalog, volume->version, volume); /* the name says if it is a snapshot */
    else if (!catalog->maps.is_loading)
        map_create(catalog, volume);
    return true;
}

static bool apply_shrink(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    if (!volume || change->numbers[1] > volume->size_bytes)
        return false;
    volume->size_bytes = change->numbers[1];
    map_set_overhang(catalog, volume, true);
    return true;
}

static bool apply_property(struct catalog *catalog, const struct change *change)
{
    uint64_t number = change->numbers[0];
    struct catalog_volume *volume =
        number <= UINT32_MAX ? catalog_find_volume(catalog, (uint32_t)number) : NULL;
    if (volume)
        volume_set_property(catalog, volume, change->texts[0], change->texts[1]);
    return volume != NULL;
}

static bool apply_drop(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    if (!volume)
        return false;
    map_drop(catalog, volume);
    map_create(catalog, volume);
    return true;
}

static bool apply_sweep(struct catalog *catalog, const struct change *change)
{
    uint64_t end = change->numbers[0];
    if (list_is_empty(&catalog->maps.dropped) || end > VOLUME_EXTENTS_MAX ||
        (end && end <= catalog->maps.swept_until))
        return false;
    sweep_until(catalog, end ? end : EXTENTS_END);
    return true;
}

/* There is nothing to sweep after a DROP. Format 1 had none, and used the ids again at once. */
static void free_map_at_once(struct catalog *catalog, struct catalog_volume *volume)
{
    const struct list *last = catalog->maps.dropped.previous;
    map_drop(catalog, volume);
    if (catalog->maps.dropped.previous != last)
        while (!list_is_empty(&catalog->maps.dropped))
            sweep_until(catalog, EXTENTS_END);
}

static bool apply_copy(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    struct catalog_volume *source = volume_with_map(catalog, change->numbers[1]);
    if (!volume || !source || volume == source || volume->size_bytes < source->size_bytes ||
        source->family->count == VERSIONS_MAX)
        return false;

    free_map_at_once(catalog, volume);
    map_copy(catalog, volume, source);
    if (source->has_overhang && volume->size_bytes > source->size_bytes)
        map_clear(catalog, volume, volume_track_count(source), volume_track_count(volume));
    return true;
}

static bool apply_delete(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    if (!volume)
        return false;
    free_map_at_once(catalog, volume);
    volume_destroy(catalog, volume);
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
    slab_create(catalog, (uint32_t)number, (unsigned)rank, (enum codec)codec, home);
    return true;
}

static bool apply_map(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    uint64_t track = change->numbers[1], id = change->numbers[2], flags = change->numbers[3];
    const struct slab *slab = find_slab_of(catalog, id);
    if (!volume || track >= volume_track_count(volume) || !slab ||
        flags > (MAP_INHERIT | MAP_REHOME) || bits_test(slab->live, slot_of(id)))
        return false;

    uint64_t old_id = catalog_find_track(volume, track);
    if (flags & MAP_INHERIT && old_id != TRACK_ID_NONE)
        id_set_base(catalog, id, old_id);
    map_set(catalog, volume, track, id, flags & MAP_REHOME);
    return true;
}

static bool apply_fill(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    uint64_t extent = change->numbers[1];
    const struct slab *slab = slab_find(catalog, change->numbers[2]);
    const uint64_t *slots = &change->numbers[3];
    if (!volume || !slab || extent >= divide_up(volume_track_count(volume), EXTENT_TRACKS) ||
        !layer_is_empty(map_layer(volume, extent)))
        return false;
    uint64_t inside = volume_track_count(volume) - extent * EXTENT_TRACKS;
    if (bits_find(slots, inside, EXTENT_TRACKS, true) != EXTENT_TRACKS)
        return false;
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        if (slots[i] & slab->live[i])
            return false;

    map_fill(catalog, volume, extent, slab->number, slots);
    return true;
}

static bool apply_unmap(struct catalog *catalog, const struct change *change)
{
    struct catalog_volume *volume = volume_with_map(catalog, change->numbers[0]);
    uint64_t track = change->numbers[1], count = change->numbers[2];
    if (!volume || track > VOLUME_TRACKS_MAX || count > VOLUME_TRACKS_MAX - track)
        return false;
    map_clear(catalog, volume, track, track + count);
    if (track + count == VOLUME_TRACKS_MAX && track >= volume_track_count(volume))
        map_set_overhang(catalog, volume, false);
    else if (track >= volume_track_count(volume))
        volume->cut_until = track + count;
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
    uint64_t old_bytes = slab_stored_bytes(slab, slot_of(id));
    id_set_written(catalog, id, stored_bytes > 0);
    slab->places[slot_of(id)] = place;
    map_note_repacked(catalog, id, old_bytes);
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
           catalog->hooks.apply_memo(catalog->hooks.context, change->body, change->numbers[0]);
}

static const struct {
    bool (*apply)(struct catalog *, const struct change *);
    bool inside_image, outside_image;
} appliers[CHANGE_TYPE_END] = {
    [CHANGE_VOLUME] = {apply_volume, true, true},
    [CHANGE_PROPERTY] = {apply_property, true, true},
    [CHANGE_COPY] = {apply_copy, false, true},
    [CHANGE_DELETE] = {apply_delete, false, true},
    [CHANGE_SLAB] = {apply_slab, true, true},
    [CHANGE_MAP] = {apply_map, false, true},
    [CHANGE_FILL] = {apply_fill, false, true},
    [CHANGE_UNMAP] = {apply_unmap, false, true},
    [CHANGE_WRITTEN] = {apply_written, false, true},
    [CHANGE_PACKED] = {apply_packed, false, true},
    [CHANGE_BASE] = {apply_base, true, false},
    [CHANGE_MEMO] = {apply_memo, true, true},
    [CHANGE_DROP] = {apply_drop, false, true},
    [CHANGE_SWEEP] = {apply_sweep, false, true},
    [CHANGE_SHRINK] = {apply_shrink, false, true},
    [CHANGE_IMAGE] = {image_load_change, false, true},
    [CHANGE_FAMILY] = {image_load_change, true, false},
    [CHANGE_DROPPED] = {image_load_change, true, false},
    [CHANGE_CONTENTS] = {image_load_change, true, false},
    [CHANGE_NODE] = {image_load_change, true, false},
    [CHANGE_IMAGE_END] = {image_load_change, true, false},
};

bool changes_apply(struct catalog *catalog, const void *changes, size_t length)
{
    assert_writable(catalog);
    struct decoder decoder = {changes, length, false};
    struct change change;

    while (change_decode(&decoder, &change)) {
        bool is_in_place = catalog->maps.is_loading ? appliers[change.type].inside_image
                                                    : appliers[change.type].outside_image;
        if (!is_in_place || !appliers[change.type].apply(catalog, &change))
            return false;
        if (!catalog->journal)
            slabs_free_at_once(catalog);
    }
    return !decoder.failed;
}
