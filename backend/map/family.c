/* Families: their rows of versions, and their tables of nodes. */
#include "backend/map/family.h"

#include <assert.h>
#include <string.h>

#include "base/memory.h"

uint64_t family_next_node(const struct family *family, uint64_t extent, uint64_t end)
{
    while (extent < end && extent / LEAF_NODES < family->leaf_count) {
        if (!family->leaves[extent / LEAF_NODES])
            extent = round_down(extent, LEAF_NODES) + LEAF_NODES;
        else if (family_node(family, extent))
            return extent;
        else
            extent++;
    }
    return end;
}

void family_link_node(struct family *family, uint64_t extent, struct node *node)
{
    size_t at = extent / LEAF_NODES;
    bool is_new = !family_node(family, extent);

    assert(node || !is_new);
    if (at >= family->leaf_count) {
        family->leaves = must_realloc(family->leaves, at + 1, sizeof *family->leaves);
        memset(family->leaves + family->leaf_count, 0,
               (at + 1 - family->leaf_count) * sizeof *family->leaves);
        family->leaf_count = at + 1;
    }
    if (!family->leaves[at])
        family->leaves[at] = must_calloc(1, sizeof **family->leaves);

    struct leaf *leaf = family->leaves[at];
    leaf->nodes[extent % LEAF_NODES] = node;
    if (node) {
        leaf->count += is_new;
    } else if (--leaf->count == 0) {
        free(leaf);
        family->leaves[at] = NULL;
    }
}

struct family *family_find(const struct catalog *catalog, uint64_t number)
{
    struct table_entry *entry = table_find(&catalog->maps.families_by_number, number);
    return entry ? container_of(entry, struct family, by_number) : NULL;
}

struct family *family_create(struct catalog *catalog, uint32_t number)
{
    struct maps *maps = &catalog->maps;
    struct family *family = must_calloc(1, sizeof *family);

    while (!number || family_find(catalog, number))
        number = ++maps->last_family_number % FAMILIES_MAX;
    table_insert(&maps->families_by_number, &family->by_number, number);
    list_append(&maps->families, &family->link);
    catalog->image_bytes += FAMILY_IMAGE_BYTES;
    return family;
}

void family_destroy(struct catalog *catalog, struct family *family)
{
    struct image_progress *image = &catalog->maps.image;

    assert(family_next_node(family, 0, EXTENTS_END) == EXTENTS_END);
    if (image->next_family == &family->link) {
        image->next_family = family->link.next;
        image->next_extent = 0;
    }
    for (uint32_t index = 0; index < family->count; index++)
        free(family->versions[index]);
    list_remove(&family->link);
    table_remove(&catalog->maps.families_by_number, &family->by_number);
    catalog->image_bytes -= FAMILY_IMAGE_BYTES;
    free(family->leaves);
    free(family->indexes);
    free(family->versions);
    free(family);
}

static bool may_be_trimmed(const struct version *version)
{
    return version->volume && !volume_is_a_snapshot(version->volume);
}

/* In each node, a trim may add a layer for the version, and one that restores the next version. */
void version_reserve_for_trims(struct catalog *catalog, struct version *version)
{
    const struct family *family = version->family;
    uint32_t next = version_index(version) + 1;
    uint64_t each = 0;

    if (family->count > 1 && may_be_trimmed(version))
        each = next < family->count && !may_be_trimmed(family->versions[next]) ? 2 : 1;
    catalog->maps.trim_layers += each * version->node_count - version->trim_layers;
    version->trim_layers = each * version->node_count;
}

static void reserve_around(struct catalog *catalog, struct family *family, uint32_t index)
{
    for (uint32_t at = index - (index > 0); at <= index + 1 && at < family->count; at++)
        version_reserve_for_trims(catalog, family->versions[at]);
}

static void renumber(struct family *family, uint32_t from)
{
    for (uint32_t index = from; index < family->count; index++)
        family->indexes[family->versions[index]->handle] = index;
}

static uint32_t take_handle(struct family *family)
{
    if (family->count == family->capacity) {
        family->capacity = family->capacity ? 2 * family->capacity : 2;
        family->indexes = must_realloc(family->indexes, family->capacity, sizeof *family->indexes);
        family->versions =
            must_realloc(family->versions, family->capacity, sizeof *family->versions);
        for (uint32_t handle = family->count; handle < family->capacity; handle++)
            family->indexes[handle] = handle + 1;
        family->free_handle = family->count;
    }
    uint32_t handle = family->free_handle;
    family->free_handle = family->indexes[handle];
    return handle;
}

struct version *version_insert(struct catalog *catalog, struct family *family, uint32_t index)
{
    struct version *version = must_calloc(1, sizeof *version);

    assert(index <= family->count && family->count < VERSIONS_MAX);
    version->family = family;
    version->handle = take_handle(family);
    list_init(&version->dropped);
    if (index > 0) {
        /* The two now share every track. */
        struct version *twin = family->versions[index - 1];
        twin->usage.exclusive_bytes = 0;
        version->usage = twin->usage;
        version->node_count = twin->node_count;
    }
    memmove(family->versions + index + 1, family->versions + index,
            (family->count++ - index) * sizeof *family->versions);
    family->versions[index] = version;
    renumber(family, index);
    reserve_around(catalog, family, index);
    catalog->image_bytes += VERSION_IMAGE_BYTES;
    return version;
}

void version_remove(struct catalog *catalog, struct version *version)
{
    struct family *family = version->family;
    uint32_t index = version_index(version);

    assert(!version->volume && !version->trim_layers);
    memmove(family->versions + index, family->versions + index + 1,
            (--family->count - index) * sizeof *family->versions);
    family->indexes[version->handle] = family->free_handle;
    family->free_handle = version->handle;
    list_remove(&version->dropped);
    free(version);
    renumber(family, index);
    reserve_around(catalog, family, index);
    catalog->image_bytes -= VERSION_IMAGE_BYTES;
    if (family->count == 0)
        family_destroy(catalog, family);
}

void version_assign(struct catalog *catalog, struct version *version, struct catalog_volume *volume)
{
    version->volume = volume;
    if (volume) {
        volume->version = version;
        volume->family = version->family;
    }
    reserve_around(catalog, version->family, version_index(version));
}
