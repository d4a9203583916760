/* Looking into a node, and editing its layers and entries. */
#include "backend/map/node.h"

#include <assert.h>
#include <string.h>

#include "backend/map/capture.h"
#include "base/memory.h"

static const struct layer no_layer;

struct view view_of(const struct catalog *catalog, struct family *family, uint64_t extent)
{
    struct view view = {family, family_node(family, extent), extent, NO_VERSION};
    if (extent < catalog->maps.swept_until) {
        const struct version *first =
            container_of(catalog->maps.dropped.next, struct version, dropped);
        if (first->family == family)
            view.swept = version_index(first);
    }
    return view;
}

static uint32_t layer_index(const struct family *family, const struct node *node, uint32_t at)
{
    return family->indexes[node->layers[at].handle];
}

/* How many layers begin at the version or before it. */
static uint32_t layers_until(const struct family *family, const struct node *node, uint32_t index)
{
    uint32_t low = 0, high = node->layer_count;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (layer_index(family, node, middle) <= index)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct layer *node_layer(const struct family *family, const struct node *node, uint32_t index)
{
    uint32_t count = node ? layers_until(family, node, index) : 0;
    return count ? &node->layers[count - 1] : &no_layer;
}

static struct group *group_of(const struct node *node, unsigned slot)
{
    return node->groups ? node->groups[slot / GROUP_SLOTS] : NULL;
}

static uint32_t entry_index(const struct family *family, uint64_t entry)
{
    return family->indexes[entry_handle(entry)];
}

/* How many of the group's entries are of earlier slots, or of this one up to the version. */
static uint32_t entries_until(const struct family *family, const struct group *group, unsigned slot,
                              uint32_t index)
{
    uint32_t low = 0, high = group ? group->count : 0;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        uint64_t entry = group->entries[middle];
        if (entry_slot(entry) == slot ? entry_index(family, entry) <= index
                                      : entry_slot(entry) < slot)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool is_of_slot(const struct group *group, uint32_t at, unsigned slot)
{
    return group && at < group->count && entry_slot(group->entries[at]) == slot;
}

/* What holds for the slot just before entry `at`. */
static uint64_t id_before(const struct group *group, uint32_t at, unsigned slot)
{
    return is_of_slot(group, at - 1, slot) ? entry_id(group->entries[at - 1]) : TRACK_ID_NONE;
}

uint64_t node_id(const struct family *family, const struct node *node, uint32_t index,
                 unsigned slot)
{
    if (!node)
        return TRACK_ID_NONE;
    /* These are needed next, if the node has them, so they come in while its first line does. */
    __builtin_prefetch(&node->first.present[slot / 64]);
    __builtin_prefetch(node->table + slot / GROUP_SLOTS);

    const struct layer *layer = node_layer(family, node, index);
    if (!bits_test(layer->present, slot))
        return TRACK_ID_NONE;
    const struct group *group = group_of(node, slot);
    if (!group)
        return id_of(layer->home, slot);
    __builtin_prefetch(group->entries + 7);
    uint64_t id = id_before(group, entries_until(family, group, slot, index), slot);
    return id != TRACK_ID_NONE ? id : id_of(layer->home, slot);
}

void node_find_entries(const struct view *view, uint32_t first, uint32_t last, uint64_t *slots)
{
    for (unsigned number = 0; view->node->groups && number < NODE_GROUPS; number++) {
        const struct group *group = view->node->groups[number];
        if (group && group->count > GROUP_SLOTS * GROUP_SLOTS) { /* searching is quicker */
            for (unsigned slot = number * GROUP_SLOTS; slot < (number + 1) * GROUP_SLOTS; slot++) {
                uint32_t at = entries_until(view->family, group, slot, last);
                if (is_of_slot(group, at - 1, slot) &&
                    entry_index(view->family, group->entries[at - 1]) >= first)
                    bits_set(slots, slot);
            }
            continue;
        }
        for (uint32_t at = 0; group && at < group->count; at++)
            if (entry_index(view->family, group->entries[at]) - first <= last - first)
                bits_set(slots, entry_slot(group->entries[at]));
    }
}

struct column column_begin(const struct view *view, unsigned slot)
{
    const struct group *group = group_of(view->node, slot);
    struct column column = {.view = view, .slot = slot};
    if (group) {
        column.entry =
            group->entries + (slot ? entries_until(view->family, group, slot - 1, NO_VERSION) : 0);
        column.entries_end = group->entries + group->count;
    }
    return column;
}

static uint32_t next_layer_index(const struct column *column)
{
    const struct view *view = column->view;
    return column->layers_passed < view->node->layer_count
               ? layer_index(view->family, view->node, column->layers_passed)
               : view->family->count;
}

static uint32_t next_entry_index(const struct column *column)
{
    return column->entry != column->entries_end && entry_slot(*column->entry) == column->slot
               ? entry_index(column->view->family, *column->entry)
               : column->view->family->count;
}

bool column_next(struct column *column)
{
    while (column->to < column->view->family->count) {
        column->from = column->to;
        column->layers_passed += next_layer_index(column) == column->from;
        if (next_entry_index(column) == column->from)
            column->entry_id = entry_id(*column->entry++);
        column->to = (uint32_t)min_u64(next_layer_index(column), next_entry_index(column));

        const struct layer *layer = column->layers_passed
                                        ? &column->view->node->layers[column->layers_passed - 1]
                                        : &no_layer;
        column->id = column->entry_id ? column->entry_id : id_of(layer->home, column->slot);
        if (bits_test(layer->present, column->slot))
            return true;
    }
    return false;
}

static void resize_layers(struct catalog *catalog, struct node *node, uint32_t count)
{
    if (count > 1) {
        bool was_inside = node->layers == &node->first;
        node->layers = must_realloc(was_inside ? NULL : node->layers, count, sizeof *node->layers);
        if (was_inside)
            node->layers[0] = node->first;
    } else if (node->layers != &node->first) {
        node->first = node->layers[0];
        free(node->layers);
        node->layers = &node->first;
    }
    catalog->image_bytes += ((uint64_t)count - node->layer_count) * LAYER_IMAGE_BYTES;
    node->layer_count = count;
}

void node_create(struct catalog *catalog, struct view *view, uint32_t layer_count)
{
    struct node *node = view->node = must_calloc(1, sizeof *node);
    node->layers = &node->first;
    node->image_stamp = catalog->maps.image.stamp;
    resize_layers(catalog, node, layer_count);
    family_link_node(view->family, view->extent, node);
    catalog->image_bytes += NODE_IMAGE_BYTES;
}

void node_destroy(struct catalog *catalog, struct view *view)
{
    struct node *node = view->node;
    for (unsigned i = 0; node->groups && i < NODE_GROUPS; i++) {
        if (node->groups[i])
            catalog->image_bytes -= (uint64_t)node->groups[i]->count * ENTRY_IMAGE_BYTES;
        free(node->groups[i]);
    }
    resize_layers(catalog, node, 0);
    free(node);
    family_link_node(view->family, view->extent, view->node = NULL);
    catalog->image_bytes -= NODE_IMAGE_BYTES;
}

static void remove_layer(struct catalog *catalog, struct node *node, uint32_t at)
{
    memmove(node->layers + at, node->layers + at + 1,
            (node->layer_count - at - 1) * sizeof *node->layers);
    resize_layers(catalog, node, node->layer_count - 1);
}

static void remove_layer_if_needless(struct catalog *catalog, struct node *node, uint32_t at)
{
    if (at >= node->layer_count)
        return;
    const struct layer *layer = &node->layers[at], *before = at ? layer - 1 : &no_layer;
    if (layer->home == before->home &&
        !memcmp(layer->present, before->present, sizeof layer->present))
        remove_layer(catalog, node, at);
}

/* Makes a layer begin at the version, and returns its number. */
static uint32_t split_layer(struct catalog *catalog, const struct view *view, uint32_t index)
{
    struct node *node = view->node;
    uint32_t at = layers_until(view->family, node, index);
    if (at && layer_index(view->family, node, at - 1) == index)
        return at - 1;

    resize_layers(catalog, node, node->layer_count + 1);
    memmove(node->layers + at + 1, node->layers + at,
            (node->layer_count - at - 1) * sizeof *node->layers);
    node->layers[at] = at ? node->layers[at - 1] : no_layer;
    node->layers[at].handle = view->family->versions[index]->handle;
    return at;
}

static void set_layer(struct catalog *catalog, const struct view *view, uint32_t index,
                      struct layer layer)
{
    if (view_after(view, index) != NO_VERSION)
        split_layer(catalog, view, view_after(view, index));
    uint32_t at = split_layer(catalog, view, index);
    layer.handle = view->node->layers[at].handle;
    if (layer_is_empty(&layer))
        layer.home = 0;
    view->node->layers[at] = layer;
    remove_layer_if_needless(catalog, view->node, at + 1);
    remove_layer_if_needless(catalog, view->node, at);
}

static void give_table(struct view *view)
{
    struct node *node = view->node;
    if (node->has_table)
        return;
    bool has_layers_inside = node->layers == &node->first;
    node = must_realloc(node, 1, sizeof *node + NODE_GROUPS * sizeof *node->table);
    memset(node->table, 0, NODE_GROUPS * sizeof *node->table);
    node->has_table = true;
    if (has_layers_inside)
        node->layers = &node->first;
    family_link_node(view->family, view->extent, view->node = node);
}

static struct group *resize_group(struct node *node, unsigned number, uint32_t capacity)
{
    assert(node->has_table);
    node->groups = node->table;
    struct group *group = node->groups[number];
    uint32_t count = group ? group->count : 0;
    group = must_realloc(group, 1, sizeof *group + capacity * sizeof *group->entries);
    group->count = count;
    group->capacity = capacity;
    return node->groups[number] = group;
}

struct group *node_create_group(struct catalog *catalog, struct view *view, unsigned number,
                                uint32_t count)
{
    give_table(view);
    struct group *group = resize_group(view->node, number, count);
    assert(group->count == 0);
    group->count = count;
    catalog->image_bytes += (uint64_t)count * ENTRY_IMAGE_BYTES;
    return group;
}

static void insert_entry(struct catalog *catalog, struct node *node, uint32_t at, uint64_t entry)
{
    struct group *group = group_of(node, entry_slot(entry));
    uint32_t count = group ? group->count : 0;
    if (!group || count == group->capacity)
        group = resize_group(node, entry_slot(entry) / GROUP_SLOTS, count + count / 8 + 2);
    memmove(group->entries + at + 1, group->entries + at, (count - at) * sizeof *group->entries);
    group->entries[at] = entry;
    group->count++;
    catalog->image_bytes += ENTRY_IMAGE_BYTES;
}

static void remove_entry(struct catalog *catalog, struct node *node, unsigned slot, uint32_t at)
{
    struct group *group = group_of(node, slot);
    memmove(group->entries + at, group->entries + at + 1,
            (--group->count - at) * sizeof *group->entries);
    catalog->image_bytes -= ENTRY_IMAGE_BYTES;
    if (group->count) {
        if (group->count + 2 < group->capacity / 2)
            resize_group(node, slot / GROUP_SLOTS, group->count);
        return;
    }
    free(group);
    node->groups[slot / GROUP_SLOTS] = NULL;
    for (unsigned i = 0; i < NODE_GROUPS; i++)
        if (node->groups[i])
            return;
    node->groups = NULL;
}

/* False if it repeats the entry before it, or no version that it holds for has the track. */
static bool entry_matters(const struct view *view, const struct group *group, uint32_t at)
{
    const struct family *family = view->family;
    const struct node *node = view->node;
    uint64_t entry = group->entries[at];
    unsigned slot = entry_slot(entry);
    if (entry_id(entry) == id_before(group, at, slot))
        return false;

    uint32_t end = is_of_slot(group, at + 1, slot) ? entry_index(family, group->entries[at + 1])
                                                   : family->count;
    uint32_t layer = layers_until(family, node, entry_index(family, entry));
    for (layer -= layer > 0; layer < node->layer_count && layer_index(family, node, layer) < end;
         layer++)
        if (bits_test(node->layers[layer].present, slot))
            return true;
    return false;
}

/* Removes the entries that a change of the version's track has made needless. */
static void tidy_entries(struct catalog *catalog, const struct view *view, uint32_t index,
                         unsigned slot)
{
    uint32_t covering = entries_until(view->family, group_of(view->node, slot), slot, index);
    uint32_t at = covering, end = covering + 2;

    while (at + 2 > covering && is_of_slot(group_of(view->node, slot), at - 1, slot))
        at--;
    while (at < end && is_of_slot(group_of(view->node, slot), at, slot)) {
        if (entry_matters(view, group_of(view->node, slot), at))
            at++;
        else
            remove_entry(catalog, view->node, slot, at);
    }
}

static bool begins_at(const struct view *view, uint32_t at, unsigned slot, uint32_t index)
{
    const struct group *group = group_of(view->node, slot);
    return is_of_slot(group, at, slot) && entry_index(view->family, group->entries[at]) == index;
}

static void set_entry(struct catalog *catalog, struct view *view, uint32_t index, unsigned slot,
                      uint64_t id)
{
    struct version *const *versions = view->family->versions;
    uint32_t at = entries_until(view->family, group_of(view->node, slot), slot, index);
    uint32_t next = view_after(view, index);
    uint64_t old_id = id_before(group_of(view->node, slot), at, slot);
    uint64_t entry = entry_of(slot, versions[index]->handle, id);

    if (id == old_id)
        return;
    give_table(view);
    if (next != NO_VERSION && !begins_at(view, at, slot, next))
        insert_entry(catalog, view->node, at, entry_of(slot, versions[next]->handle, old_id));
    if (begins_at(view, at - 1, slot, index))
        group_of(view->node, slot)->entries[at - 1] = entry;
    else
        insert_entry(catalog, view->node, at, entry);
    tidy_entries(catalog, view, index, slot);
}

void node_map(struct catalog *catalog, struct view *view, uint32_t index, unsigned slot,
              uint64_t id)
{
    if (!view->node)
        node_create(catalog, view, 0);
    capture_node(catalog, view);

    struct layer layer = *node_layer(view->family, view->node, index);
    if (!bits_test(layer.present, slot)) {
        if (layer_is_empty(&layer))
            layer.home = slab_number_of(id);
        bits_set(layer.present, slot);
        set_layer(catalog, view, index, layer);
    }
    set_entry(catalog, view, index, slot, id == id_of(layer.home, slot) ? TRACK_ID_NONE : id);
}

void node_fill(struct catalog *catalog, struct view *view, uint32_t index, uint32_t home,
               const uint64_t *slots)
{
    struct layer layer = {.home = home};

    if (!view->node)
        node_create(catalog, view, 0);
    capture_node(catalog, view);
    memcpy(layer.present, slots, sizeof layer.present);
    set_layer(catalog, view, index, layer);
    if (view->node->groups)
        bits_for_each (slot, slots, EXTENT_TRACKS)
            set_entry(catalog, view, index, (unsigned)slot, TRACK_ID_NONE);
}

void node_unmap(struct catalog *catalog, struct view *view, uint32_t index, const uint64_t *slots)
{
    struct layer layer = *node_layer(view->family, view->node, index);

    capture_node(catalog, view);
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        layer.present[i] &= ~slots[i];
    set_layer(catalog, view, index, layer);
    if (!view->node->layer_count)
        node_destroy(catalog, view);
    else if (view->node->groups)
        bits_for_each (slot, slots, EXTENT_TRACKS)
            tidy_entries(catalog, view, index, (unsigned)slot);
}

void node_rehome(struct catalog *catalog, struct view *view, uint32_t index, uint32_t home)
{
    struct layer layer = *node_layer(view->family, view->node, index);
    if (layer_is_empty(&layer) || layer.home == home)
        return;

    capture_node(catalog, view);
    bits_for_each (slot, layer.present, EXTENT_TRACKS) {
        uint64_t id = node_id(view->family, view->node, index, (unsigned)slot);
        set_entry(catalog, view, index, (unsigned)slot,
                  id == id_of(home, slot) ? TRACK_ID_NONE : id);
    }
    layer.home = home;
    set_layer(catalog, view, index, layer);
}

/* What begins at the version passes to the next, unless that has a beginning of its own. */
static bool pass_on_layer(struct catalog *catalog, const struct view *view, uint32_t index)
{
    struct node *node = view->node;
    uint32_t at = layers_until(view->family, node, index), next = view_after(view, index);
    if (!at || layer_index(view->family, node, at - 1) != index)
        return false;

    if (next == NO_VERSION ||
        (at < node->layer_count && layer_index(view->family, node, at) == next)) {
        remove_layer(catalog, node, at - 1);
        remove_layer_if_needless(catalog, node, at - 1);
    } else {
        node->layers[at - 1].handle = view->family->versions[next]->handle;
    }
    return true;
}

static void pass_on_entry(struct catalog *catalog, const struct view *view, uint32_t index,
                          unsigned slot)
{
    struct group *group = group_of(view->node, slot);
    uint32_t at = entries_until(view->family, group, slot, index), next = view_after(view, index);
    if (!begins_at(view, at - 1, slot, index))
        return;

    if (next == NO_VERSION || begins_at(view, at, slot, next))
        remove_entry(catalog, view->node, slot, at - 1);
    else
        group->entries[at - 1] =
            entry_of(slot, view->family->versions[next]->handle, entry_id(group->entries[at - 1]));
}

void node_forget_version(struct catalog *catalog, struct view *view, uint32_t index)
{
    assert(view->swept == NO_VERSION);
    capture_node(catalog, view);
    bool had_layer = pass_on_layer(catalog, view, index);
    if (!view->node->layer_count) {
        node_destroy(catalog, view);
        return;
    }
    if (!view->node->groups)
        return;
    uint64_t slots[SLAB_WORDS] = {0};
    if (had_layer)
        bits_fill(slots, 0, EXTENT_TRACKS, true);
    else
        node_find_entries(view, index, index, slots);
    bits_for_each (slot, slots, EXTENT_TRACKS) {
        pass_on_entry(catalog, view, index, (unsigned)slot);
        tidy_entries(catalog, view, index, (unsigned)slot);
    }
}
