/*
 * The changes that only an image has. A node comes whole, and what follows from it is worked out
 * here: which ids are live, and what each version uses.
 *
 * Until the image ends, a version's mapped, used and packed bytes and its count of nodes are kept
 * as differences from the version before it, so that a run of any length costs two additions.
 */
#include <string.h>

#include "backend/map/capture.h"
#include "backend/map/change.h"
#include "backend/map/map.h"
#include "base/bytes.h"
#include "base/memory.h"

#define RUNS_ON_STACK 32

/* The versions in [from, to) hold an id, or the tracks of a layer whose home is `id`. */
struct run {
    uint64_t id;
    uint32_t from, to;
    const struct layer *layer;
};

static bool load_begin(struct catalog *catalog, const struct change *change)
{
    (void)change;
    if (catalog->volumes.count > 1 || catalog->slab_capacity ||
        !list_is_empty(&catalog->maps.families))
        return false;
    catalog->maps.is_loading = true;
    return true;
}

static bool load_family(struct catalog *catalog, const struct change *change)
{
    struct decoder body = change_body(change);
    uint64_t number = change->numbers[1];
    if (number == 0 || number >= FAMILIES_MAX || family_find(catalog, number) || !body.left)
        return false;

    struct family *family = family_create(catalog, (uint32_t)number);
    while (body.left) {
        uint64_t member = decode_varint(&body);
        struct catalog_volume *volume = volume_with_map(catalog, member / 2);
        if (body.failed || family->count == VERSIONS_MAX ||
            (member && (!volume || volume->version)))
            return false;
        version_assign(catalog, version_insert(catalog, family, family->count), volume);
        if (volume)
            map_set_overhang(catalog, volume, member % 2);
    }
    return true;
}

static bool load_dropped(struct catalog *catalog, const struct change *change)
{
    const struct family *family = family_find(catalog, change->numbers[0]);
    uint64_t index = change->numbers[1], swept_until = change->numbers[2];
    if (!family || index >= family->count || family->versions[index]->volume ||
        !list_is_empty(&family->versions[index]->dropped) || swept_until > VOLUME_EXTENTS_MAX ||
        (swept_until && (!list_is_empty(&catalog->maps.dropped) || family->leaves)))
        return false;
    list_append(&catalog->maps.dropped, &family->versions[index]->dropped);
    catalog->maps.swept_until += swept_until;
    return true;
}

static bool load_contents(struct catalog *catalog, const struct change *change)
{
    struct decoder body = change_body(change);
    struct slab *slab = slab_find(catalog, change->numbers[1]);
    uint64_t written[SLAB_WORDS];

    decode_bitmap(&body, written);
    if (!slab || slab->bases || bits_count(slab->live, SLAB_WORDS) ||
        bits_count(slab->written, SLAB_WORDS) || body.failed ||
        body.left != (slab->places ? bits_count(written, SLAB_WORDS) * PACKED_IMAGE_BYTES : 0))
        return false;
    if (!slab->places) {
        memcpy(slab->written, written, sizeof written);
        return true;
    }
    bits_for_each (slot, written, EXTENT_TRACKS) {
        const uint8_t *bytes = decode_in_place(&body, PACKED_IMAGE_BYTES);
        struct packed_place place = {load_le32(bytes), load_le32(bytes + 8), load_le16(bytes + 4),
                                     load_le16(bytes + 6)};
        if (place.extent >= catalog->ranks[slab->rank]->extent_count ||
            place.segment + packed_segments_of(&place) > EXTENT_SEGMENTS ||
            !packed_occupy(catalog, slab, &place))
            return false;
        slab->places[slot] = place;
        bits_set(slab->written, slot);
    }
    return true;
}

/* While an image loads, a version's handle is its index. */
static bool is_version(const struct view *view, uint64_t index)
{
    return index < view->family->count && index != view->swept;
}

static bool load_layers(struct decoder *body, const struct view *view)
{
    struct layer *layers = view->node->layers;
    for (uint32_t i = 0; i < view->node->layer_count; i++) {
        uint64_t index = decode_varint(body), home = decode_varint(body);
        layers[i] = (struct layer){.handle = (uint32_t)index, .home = (uint32_t)home};
        decode_bitmap(body, layers[i].present);
        if (!is_version(view, index) || (i > 0 && index <= layers[i - 1].handle) ||
            home >= SLABS_MAX || layer_is_empty(&layers[i]) != (home == 0))
            return false;
    }
    return !body->failed && !layer_is_empty(&layers[0]);
}

/* Sets a bit of `slots` for each slot that has an entry. */
static bool load_entries(struct catalog *catalog, const struct decoder *body, struct view *view,
                         uint64_t *slots)
{
    const uint8_t *next = body->data, *end = next + body->left;
    uint64_t lowest_key = 0;

    if (body->left % ENTRY_IMAGE_BYTES)
        return false;
    while (next < end) {
        unsigned number = entry_slot(load_le64(next)) / GROUP_SLOTS;
        uint32_t count = 0;
        for (const uint8_t *at = next;
             at < end && entry_slot(load_le64(at)) / GROUP_SLOTS == number;
             at += ENTRY_IMAGE_BYTES, count++) {
            uint64_t entry = load_le64(at);
            if (entry >> ID_BITS < lowest_key || !is_version(view, entry_handle(entry)))
                return false;
            lowest_key = (entry >> ID_BITS) + 1;
            bits_set(slots, entry_slot(entry));
            /* The slabs lie all over the memory, and they are needed next. */
            __builtin_prefetch(slab_find(catalog, slab_number_of(entry_id(entry))));
        }
        struct group *group = node_create_group(catalog, view, number, count);
        for (uint32_t i = 0; i < count; i++, next += ENTRY_IMAGE_BYTES)
            group->entries[i] = load_le64(next);
    }
    return true;
}

static void add_to_version(struct version *version, const struct slab *slab, uint64_t tracks,
                           uint64_t bytes)
{
    version->usage.mapped_bytes += tracks * TRACK_BYTES;
    version->usage.used_bytes += bytes;
    version->usage.packed_bytes += slab->places ? bytes : 0;
}

static void add_to_run(const struct view *view, const struct run *run, const struct slab *slab,
                       uint64_t tracks, uint64_t bytes)
{
    add_to_version(view->family->versions[run->from], slab, tracks, bytes);
    if (run->to < view->family->count)
        add_to_version(view->family->versions[run->to], slab, -tracks, -bytes);
}

static int compare_runs(const void *left, const void *right)
{
    const struct run *a = left, *b = right;
    if (a->id != b->id)
        return a->id < b->id ? -1 : 1;
    return (a->from > b->from) - (a->from < b->from);
}

/* Brings the runs of each id together. */
static void sort_runs(struct run *runs, size_t count)
{
    if (count > RUNS_ON_STACK) {
        qsort(runs, count, sizeof *runs, compare_runs);
        return;
    }
    for (size_t sorted = 1; sorted < count; sorted++) {
        struct run run = runs[sorted];
        size_t at = sorted;
        for (; at > 0 && runs[at - 1].id > run.id; at--)
            runs[at] = runs[at - 1];
        runs[at] = run;
    }
}

static uint64_t owner_at(const struct view *view, uint64_t slot)
{
    return owner_of(family_number(view->family), view->extent * EXTENT_TRACKS + slot);
}

/* Counts the ids of a slot that has entries. */
static bool count_column(struct catalog *catalog, const struct view *view, unsigned slot,
                         struct run *runs)
{
    struct column column = column_begin(view, slot);
    size_t count = 0;

    while (column_next(&column)) {
        if (count && runs[count - 1].id == column.id && runs[count - 1].to == column.from)
            runs[count - 1].to = column.to;
        else
            runs[count++] = (struct run){column.id, column.from, column.to, NULL};
    }
    sort_runs(runs, count);
    for (const struct run *run = runs; run < runs + count; run++) {
        struct slab *slab = slab_find(catalog, slab_number_of(run->id));
        bool is_first = run == runs || run[-1].id != run->id;
        bool is_last = run + 1 == runs + count || run[1].id != run->id;
        if (!slab || (is_first && bits_test(slab->live, slot_of(run->id))))
            return false;

        uint64_t bytes = slab_stored_bytes(slab, slot_of(run->id));
        if (is_first)
            id_map(catalog, run->id, owner_at(view, slot));
        else
            slab->has_scattered_holders = true;
        add_to_run(view, run, slab, 1, bytes);
        if (is_first && is_last && view_count(view, run->from, run->to) == 1)
            view->family->versions[run->from]->usage.exclusive_bytes += bytes;
    }
    return true;
}

/* Of the layer's tracks that are not among `excluded`. Adds their number to `*tracks`. */
static uint64_t bytes_at_home(const struct slab *slab, const struct layer *layer,
                              const uint64_t *excluded, uint64_t *tracks)
{
    uint64_t slots[SLAB_WORDS], bytes = 0;
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        slots[i] = layer->present[i] & ~excluded[i];
    *tracks = bits_count(slots, SLAB_WORDS);
    if (!slab->places)
        return *tracks * TRACK_BYTES;
    bits_for_each (slot, slots, EXTENT_TRACKS)
        bytes += slab_stored_bytes(slab, (unsigned)slot);
    return bytes;
}

/* Counts the slots with no entries, all at once, for the layers that have one home. */
static bool count_home(struct catalog *catalog, const struct view *view, const struct run *runs,
                       const struct run *end, const uint64_t *with_entries)
{
    uint64_t held[SLAB_WORDS] = {0}, shared[SLAB_WORDS], scattered = 0, tracks;

    memcpy(shared, with_entries, sizeof shared);
    for (const struct run *run = runs; run < end; run++)
        for (unsigned i = 0; i < SLAB_WORDS; i++) {
            uint64_t slots = run->layer->present[i] & ~with_entries[i];
            bool follows = run > runs && run[-1].to == run->from;
            scattered |= slots & held[i] & ~(follows ? run[-1].layer->present[i] : 0);
            shared[i] |= view_count(view, run->from, run->to) > 1 ? slots : slots & held[i];
            held[i] |= slots;
        }
    if (!bits_count(held, SLAB_WORDS))
        return true;

    struct slab *slab = slab_find(catalog, runs->id);
    if (!slab || !slab_map_in_order(catalog, slab, held, owner_at(view, 0)))
        return false;
    slab->has_scattered_holders |= scattered != 0;
    for (const struct run *run = runs; run < end; run++) {
        uint64_t bytes = bytes_at_home(slab, run->layer, with_entries, &tracks);
        add_to_run(view, run, slab, tracks, bytes);
        view->family->versions[run->from]->usage.exclusive_bytes +=
            bytes_at_home(slab, run->layer, shared, &tracks);
    }
    return true;
}

static bool count_layers(struct catalog *catalog, const struct view *view,
                         const uint64_t *with_entries, struct run *runs)
{
    const struct family *family = view->family;
    const struct layer *layers = view->node->layers, *end = layers + view->node->layer_count;
    size_t count = 0;

    for (const struct layer *layer = layers; layer < end; layer++) {
        uint32_t to = layer + 1 < end ? layer[1].handle : family->count;
        if (layer_is_empty(layer))
            continue;
        runs[count++] = (struct run){layer->home, layer->handle, to, layer};
        family->versions[layer->handle]->node_count++;
        if (to < family->count)
            family->versions[to]->node_count--;
    }
    sort_runs(runs, count);
    for (size_t first = 0, next = 0; first < count; first = next) {
        while (next < count && runs[next].id == runs[first].id)
            next++;
        if (!count_home(catalog, view, runs + first, runs + next, with_entries))
            return false;
    }
    return true;
}

static bool load_node(struct catalog *catalog, const struct change *change)
{
    struct decoder body = change_body(change);
    struct family *family = family_find(catalog, change->numbers[1]);
    uint64_t extent = change->numbers[2], layer_count = decode_varint(&body);
    uint64_t with_entries[SLAB_WORDS] = {0};
    if (!family || extent >= VOLUME_EXTENTS_MAX || family_node(family, extent) ||
        layer_count == 0 || layer_count > family->count)
        return false;

    struct view view = view_of(catalog, family, extent);
    node_create(catalog, &view, (uint32_t)layer_count);
    if (!load_layers(&body, &view) || !load_entries(catalog, &body, &view, with_entries))
        return false;

    struct run on_stack[RUNS_ON_STACK];
    size_t most = min_u64(family->count, layer_count + body.left / ENTRY_IMAGE_BYTES);
    AUTO_FREE struct run *on_heap =
        most > RUNS_ON_STACK ? must_realloc(NULL, most, sizeof *on_heap) : NULL;
    struct run *runs = on_heap ? on_heap : on_stack;
    bits_for_each (slot, with_entries, EXTENT_TRACKS)
        if (!count_column(catalog, &view, (unsigned)slot, runs))
            return false;
    return count_layers(catalog, &view, with_entries, runs);
}

static void finish_family(struct catalog *catalog, const struct family *family)
{
    for (uint32_t index = 0; index < family->count; index++) {
        struct version *version = family->versions[index];
        if (index > 0) {
            const struct version *before = family->versions[index - 1];
            version->usage.mapped_bytes += before->usage.mapped_bytes;
            version->usage.used_bytes += before->usage.used_bytes;
            version->usage.packed_bytes += before->usage.packed_bytes;
            version->node_count += before->node_count;
        }
        version_reserve_for_trims(catalog, version);
        if (!version->volume && list_is_empty(&version->dropped))
            list_append(&catalog->maps.dropped, &version->dropped);
    }
}

static void finish_loading(struct catalog *catalog)
{
    catalog->maps.is_loading = false;
    list_for_each (link, &catalog->maps.families)
        finish_family(catalog, container_of(link, struct family, link));
    for (struct catalog_volume *volume = catalog_next_volume(catalog, NULL); volume;
         volume = catalog_next_volume(catalog, volume))
        if (!volume->version)
            map_create(catalog, volume);
    slabs_drop_unheld(catalog);
}

bool image_load_change(struct catalog *catalog, const struct change *change)
{
    switch (change->type) {
    case CHANGE_IMAGE:
        return load_begin(catalog, change);
    case CHANGE_FAMILY:
        return load_family(catalog, change);
    case CHANGE_DROPPED:
        return load_dropped(catalog, change);
    case CHANGE_CONTENTS:
        return load_contents(catalog, change);
    case CHANGE_NODE:
        return load_node(catalog, change);
    case CHANGE_IMAGE_END:
        finish_loading(catalog);
        return true;
    default:
        return false;
    }
}
