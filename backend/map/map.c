#include "backend/map/map.h"

#include <assert.h>

/* What these add to `replay_cost`. One short record can stand for very many of them. */
#define COST_OF_NODE 64
#define COST_OF_TRACK 4

/* The versions that hold an id, apart from one. */
struct holders {
    uint32_t count; /* it stops at 2 */
    uint32_t index; /* of the only one */
    bool on_both_sides;
};

static bool holds(const struct view *view, uint32_t index, unsigned slot, uint64_t id)
{
    return index != NO_VERSION && node_id(view->family, view->node, index, slot) == id;
}

static struct holders search_row(const struct view *view, uint32_t index, unsigned slot,
                                 uint64_t id)
{
    struct holders found = {0};
    struct column column = column_begin(view, slot);

    while (found.count < 2 && column_next(&column)) {
        uint32_t count =
            view_count(view, column.from, column.to) - (column.from <= index && index < column.to);
        if (column.id != id || !count)
            continue;
        found.count = (uint32_t)min_u64(found.count + count, 2);
        found.index = column.from == index ? view_after(view, index) : column.from;
    }
    return found;
}

/* Version `index` holds the id. The others are its neighbours, unless the slab says otherwise. */
static struct holders other_holders(const struct catalog *catalog, const struct view *view,
                                    uint32_t index, unsigned slot, uint64_t id)
{
    uint32_t before = view_before(view, index), after = view_after(view, index);
    bool is_before = holds(view, before, slot, id), is_after = holds(view, after, slot, id);

    if (is_before && is_after)
        return (struct holders){.count = 2, .on_both_sides = true};
    if ((is_before && holds(view, view_before(view, before), slot, id)) ||
        (is_after && holds(view, view_after(view, after), slot, id)))
        return (struct holders){.count = 2};
    if (catalog->slabs[slab_number_of(id)]->has_scattered_holders)
        return search_row(view, index, slot, id);
    return (struct holders){.count = is_before || is_after, .index = is_before ? before : after};
}

static void add_stored(struct catalog_usage *usage, const struct slab *slab, uint64_t bytes)
{
    usage->used_bytes += bytes;
    if (slab->places)
        usage->packed_bytes += bytes;
}

/* The version is losing an id. `retaker` is as for id_unmap(). */
static void let_go(struct catalog *catalog, struct version *version, uint64_t id,
                   struct holders others, uint64_t retaker)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    uint64_t bytes = slab_stored_bytes(slab, slot_of(id));

    version->usage.mapped_bytes -= TRACK_BYTES;
    add_stored(&version->usage, slab, -bytes);
    if (others.count == 0) {
        version->usage.exclusive_bytes -= bytes;
        id_unmap(catalog, id, retaker);
    } else if (others.count == 1) {
        version->family->versions[others.index]->usage.exclusive_bytes += bytes;
        id_note_unshared(catalog, id);
    } else if (others.on_both_sides && version->volume) {
        slab->has_scattered_holders = true; /* a dropped version leaves no gap, as it goes too */
    }
}

static uint64_t retaker_at(const struct version *version, uint64_t extent)
{
    return version->volume ? retaker_of(version->volume, extent) : NO_RETAKER;
}

static void let_go_of_slots(struct catalog *catalog, const struct view *view,
                            struct version *version, const uint64_t *slots)
{
    /* In such a node, all tracks have the same holders. */
    bool is_uniform = view->node->layer_count == 1 && !view->node->groups;
    uint32_t index = version_index(version);
    uint64_t retaker = retaker_at(version, view->extent);
    struct holders others = {0};
    bool knows_others = false;

    catalog->maps.replay_cost += COST_OF_NODE + COST_OF_TRACK * bits_count(slots, SLAB_WORDS);
    bits_for_each (slot, slots, EXTENT_TRACKS) {
        uint64_t id = is_uniform ? id_of(view->node->first.home, slot)
                                 : node_id(view->family, view->node, index, (unsigned)slot);
        if (!knows_others)
            others = other_holders(catalog, view, index, (unsigned)slot, id);
        knows_others = is_uniform;
        let_go(catalog, version, id, others, slot_of(id) == slot ? retaker : NO_RETAKER);
    }
}

/* After a rewrite in order, the new slab is the cheaper home. */
static bool is_better_home(const struct view *view, uint32_t index, uint32_t slab_number)
{
    unsigned at_home = 0;
    if (node_layer(view->family, view->node, index)->home == slab_number)
        return false;
    for (unsigned slot = 0; slot < EXTENT_TRACKS; slot++)
        at_home += node_id(view->family, view->node, index, slot) == id_of(slab_number, slot);
    return at_home > EXTENT_TRACKS / 4 * 3;
}

void map_set(struct catalog *catalog, struct catalog_volume *volume, uint64_t track, uint64_t id,
             bool rehome)
{
    struct version *version = volume->version;
    struct view view = view_of(catalog, volume->family, track / EXTENT_TRACKS);
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    uint32_t index = version_index(version);
    unsigned slot = slot_of(track);
    uint64_t old_id = node_id(view.family, view.node, index, slot);

    assert_writable(catalog);
    assert(track < VOLUME_TRACKS_MAX && !bits_test(slab->written, slot_of(id)));
    catalog->maps.replay_cost += COST_OF_NODE;
    id_map(catalog, id, owner_of(family_number(view.family), track));
    uint64_t bytes = slab_stored_bytes(slab, slot_of(id));
    version->usage.mapped_bytes += TRACK_BYTES;
    version->usage.exclusive_bytes += bytes;
    add_stored(&version->usage, slab, bytes);

    if (old_id != TRACK_ID_NONE) {
        let_go(catalog, version, old_id, other_holders(catalog, &view, index, slot, old_id),
               slot_of(old_id) == slot ? retaker_at(version, view.extent) : NO_RETAKER);
    } else if (layer_is_empty(node_layer(view.family, view.node, index))) {
        version->node_count++;
        version_reserve_for_trims(catalog, version);
    }
    node_map(catalog, &view, index, slot, id);
    if (rehome || (slot == EXTENT_TRACKS - 1 && slot_of(id) == slot &&
                   is_better_home(&view, index, slab->number)))
        node_rehome(catalog, &view, index, slab->number);
}

void map_fill(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent,
              uint32_t slab_number, const uint64_t *slots)
{
    struct version *version = volume->version;
    struct view view = view_of(catalog, volume->family, extent);
    struct slab *slab = catalog->slabs[slab_number];
    uint64_t tracks = bits_count(slots, SLAB_WORDS),
             bytes = slab->places ? 0 : tracks * TRACK_BYTES;

    assert_writable(catalog);
    if (!tracks || !slab_map_in_order(catalog, slab, slots,
                                      owner_of(family_number(view.family), extent * EXTENT_TRACKS)))
        return;
    version->usage.mapped_bytes += tracks * TRACK_BYTES;
    version->usage.exclusive_bytes += bytes;
    add_stored(&version->usage, slab, bytes);
    version->node_count++;
    version_reserve_for_trims(catalog, version);
    node_fill(catalog, &view, version_index(version), slab_number, slots);
}

static void clear_slots(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent,
                        uint64_t first, uint64_t end)
{
    struct view view = view_of(catalog, volume->family, extent);
    struct layer going = *map_layer(volume, extent);

    bits_fill(going.present, 0, first, false);
    bits_fill(going.present, end, EXTENT_TRACKS, false);
    if (layer_is_empty(&going))
        return;
    let_go_of_slots(catalog, &view, volume->version, going.present);
    node_unmap(catalog, &view, version_index(volume->version), going.present);
    if (layer_is_empty(map_layer(volume, extent))) {
        volume->version->node_count--;
        version_reserve_for_trims(catalog, volume->version);
    }
}

void map_clear(struct catalog *catalog, struct catalog_volume *volume, uint64_t track, uint64_t end)
{
    uint64_t end_extent = divide_up(end, EXTENT_TRACKS);

    assert_writable(catalog);
    for (uint64_t extent = family_next_node(volume->family, track / EXTENT_TRACKS, end_extent);
         extent < end_extent; extent = family_next_node(volume->family, extent + 1, end_extent)) {
        uint64_t start = extent * EXTENT_TRACKS;
        clear_slots(catalog, volume, extent, max_u64(track, start) - start,
                    min_u64(end - start, EXTENT_TRACKS));
    }
}

/* Leaves out the tracks that both neighbours have too: they stay shared, whoever else has them. */
static void find_slots_at_stake(const struct view *view, uint32_t index, uint64_t *slots)
{
    const struct layer *layer = node_layer(view->family, view->node, index);
    uint32_t after = view_after(view, index);

    memcpy(slots, layer->present, sizeof layer->present);
    if (index == 0 || after == NO_VERSION)
        return;
    const struct layer *left = node_layer(view->family, view->node, index - 1);
    const struct layer *right = node_layer(view->family, view->node, after);
    if (left->home != layer->home || right->home != layer->home)
        return;

    uint64_t changing[SLAB_WORDS] = {0};
    node_find_entries(view, index, after, changing);
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        slots[i] &= changing[i] | ~(left->present[i] & right->present[i]);
}

void map_sweep_node(struct catalog *catalog, struct version *version, uint64_t extent)
{
    struct view view = view_of(catalog, version->family, extent);
    uint32_t index = version_index(version);
    uint64_t slots[SLAB_WORDS];

    assert_writable(catalog);
    find_slots_at_stake(&view, index, slots);
    let_go_of_slots(catalog, &view, version, slots);
    node_forget_version(catalog, &view, index);
}

void map_note_repacked(struct catalog *catalog, uint64_t id, uint64_t old_bytes)
{
    const struct slab *slab = catalog->slabs[slab_number_of(id)];
    uint64_t growth = slab_stored_bytes(slab, slot_of(id)) - old_bytes;
    if (!growth || !slab_is_mapped(slab, slot_of(id)))
        return;

    uint64_t owner = slab_owner(slab, slot_of(id)), track = owner % VOLUME_TRACKS_MAX;
    struct view view =
        view_of(catalog, family_find(catalog, owner / VOLUME_TRACKS_MAX), track / EXTENT_TRACKS);
    struct column column = column_begin(&view, slot_of(track));
    struct version *holder = NULL;
    uint32_t count = 0;

    while (column_next(&column))
        for (uint32_t at = column.from; column.id == id && at < column.to;
             at = view_after(&view, at), count++) {
            holder = view.family->versions[at];
            add_stored(&holder->usage, slab, growth);
        }
    if (count == 1)
        holder->usage.exclusive_bytes += growth;
}

void map_create(struct catalog *catalog, struct catalog_volume *volume)
{
    version_assign(catalog, version_insert(catalog, family_create(catalog, 0), 0), volume);
}

void map_set_overhang(struct catalog *catalog, struct catalog_volume *volume, bool has_overhang)
{
    if (volume->has_overhang)
        list_remove(&volume->overhanging);
    if (has_overhang)
        list_append(&catalog->maps.overhanging, &volume->overhanging);
    volume->has_overhang = has_overhang;
    volume->cut_until = 0;
}

void map_drop(struct catalog *catalog, struct catalog_volume *volume)
{
    struct version *version = volume->version;

    map_set_overhang(catalog, volume, false);
    version_assign(catalog, version, NULL);
    volume->version = NULL;
    volume->family = NULL;
    if (version->family->count == 1 && !version->usage.mapped_bytes)
        version_remove(catalog, version);
    else
        list_append(&catalog->maps.dropped, &version->dropped);
}

void map_copy(struct catalog *catalog, struct catalog_volume *volume, struct catalog_volume *source)
{
    struct version *old = source->version;
    struct version *added = version_insert(catalog, old->family, version_index(old) + 1);

    /* A change at the end of the row needs no second entry to undo it for the next version. */
    bool source_moves_on = volume_is_a_snapshot(volume) && !volume_is_a_snapshot(source);
    version_assign(catalog, added, source_moves_on ? source : volume);
    version_assign(catalog, old, source_moves_on ? volume : source);
    map_set_overhang(catalog, volume, source->has_overhang);
}

uint64_t catalog_find_track(const struct catalog_volume *volume, uint64_t track)
{
    return node_id(volume->family, family_node(volume->family, track / EXTENT_TRACKS),
                   version_index(volume->version), slot_of(track));
}

uint64_t catalog_find_own_track(const struct catalog *catalog, const struct catalog_volume *volume,
                                uint64_t track, enum codec codec)
{
    assert_readable(catalog);
    uint64_t id = catalog_find_track(volume, track);
    if (id == TRACK_ID_NONE)
        return TRACK_ID_NONE;
    const struct slab *slab = catalog->slabs[slab_number_of(id)];
    if (slab->codec != codec || slab_slot_waits(slab, slot_of(id)) ||
        slab_base_holds(slab, slot_of(id)))
        return TRACK_ID_NONE;
    if (volume->family->count == 1)
        return id;
    struct view view = view_of(catalog, volume->family, track / EXTENT_TRACKS);
    return other_holders(catalog, &view, version_index(volume->version), slot_of(track), id).count
               ? TRACK_ID_NONE
               : id;
}

/* The first slot in [slot, end) of the extent in which the two differ, or agree; else `end`. */
static uint64_t find_in_node(const struct catalog_volume *volume,
                             const struct catalog_volume *other, uint64_t extent, uint64_t slot,
                             uint64_t end, bool differing)
{
    const struct layer *ours = map_layer(volume, extent);
    const struct layer *theirs = other ? map_layer(other, extent) : NULL;

    if (!theirs || layer_is_empty(theirs))
        return bits_find(ours->present, slot, end, differing);
    if (ours == theirs && !family_node(volume->family, extent)->groups)
        return differing ? end : slot;
    for (; slot < end; slot++) {
        uint64_t track = extent * EXTENT_TRACKS + slot;
        if ((catalog_find_track(volume, track) != catalog_find_track(other, track)) == differing)
            break;
    }
    return slot;
}

uint64_t catalog_find_difference(const struct catalog_volume *volume,
                                 const struct catalog_volume *other, uint64_t track, uint64_t end,
                                 bool differing)
{
    while (track < end) {
        uint64_t extent = track / EXTENT_TRACKS, start = extent * EXTENT_TRACKS;
        uint64_t stop = min_u64(end - start, EXTENT_TRACKS);
        uint64_t slot = find_in_node(volume, other, extent, track - start, stop, differing);
        if (slot < stop)
            return start + slot;

        uint64_t next = extent + 1;
        if (differing) {
            next = family_next_node(volume->family, next, divide_up(end, EXTENT_TRACKS));
            next = other ? family_next_node(other->family, extent + 1, next) : next;
        }
        track = next * EXTENT_TRACKS;
    }
    return end;
}
