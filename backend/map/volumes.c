/* The table of volumes, and their properties. */
#include <assert.h>
#include <string.h>

#include "backend/map/image.h"
#include "backend/map/map.h"
#include "base/memory.h"

struct catalog_volume *catalog_find_volume(const struct catalog *catalog, uint32_t number)
{
    struct table_entry *entry = table_find(&catalog->volumes, number);
    return entry ? container_of(entry, struct catalog_volume, by_number) : NULL;
}

struct catalog_volume *catalog_next_volume(const struct catalog *catalog,
                                           const struct catalog_volume *volume)
{
    struct table_entry *entry = table_next(&catalog->volumes, volume ? &volume->by_number : NULL);
    if (entry && entry->key == CATALOG_POOL_VOLUME)
        entry = table_next(&catalog->volumes, entry);
    return entry ? container_of(entry, struct catalog_volume, by_number) : NULL;
}

const char *catalog_get_property(const struct catalog_volume *volume, const char *key)
{
    for (size_t i = 0; i < volume->property_count; i++)
        if (!strcmp(volume->properties[i].key, key))
            return volume->properties[i].value;
    return NULL;
}

struct catalog_volume *volume_with_map(const struct catalog *catalog, uint64_t number)
{
    return number != CATALOG_POOL_VOLUME && number <= UINT32_MAX
               ? catalog_find_volume(catalog, (uint32_t)number)
               : NULL;
}

struct catalog_volume *volume_create(struct catalog *catalog, uint32_t number)
{
    struct catalog_volume *volume = must_calloc(1, sizeof *volume);
    table_insert(&catalog->volumes, &volume->by_number, number);
    catalog->next_volume_number = (uint32_t)max_u64(catalog->next_volume_number, number + 1);
    catalog->image_bytes += VOLUME_IMAGE_BYTES;
    return volume;
}

void volume_set_name(struct catalog *catalog, struct catalog_volume *volume, const char *name)
{
    catalog->image_bytes -= volume->name ? strlen(volume->name) : 0;
    catalog->image_bytes += strlen(name);
    free(volume->name);
    volume->name = must_strdup(name);
}

static uint64_t image_bytes_of(const struct property *property)
{
    return PROPERTY_IMAGE_BYTES + strlen(property->key) + strlen(property->value);
}

static void remove_property(struct catalog *catalog, struct catalog_volume *volume, size_t at)
{
    catalog->image_bytes -= image_bytes_of(&volume->properties[at]);
    free(volume->properties[at].key);
    free(volume->properties[at].value);
    volume->properties[at] = volume->properties[--volume->property_count];
}

void volume_set_property(struct catalog *catalog, struct catalog_volume *volume, const char *key,
                         const char *value)
{
    for (size_t i = 0; i < volume->property_count; i++)
        if (!strcmp(volume->properties[i].key, key)) {
            remove_property(catalog, volume, i);
            break;
        }
    if (!*value)
        return;
    struct property property = {must_strdup(key), must_strdup(value)};
    volume->properties =
        must_realloc(volume->properties, volume->property_count + 1, sizeof *volume->properties);
    volume->properties[volume->property_count++] = property;
    catalog->image_bytes += image_bytes_of(&property);
}

void volume_destroy(struct catalog *catalog, struct catalog_volume *volume)
{
    assert(catalog_find_volume(catalog, catalog_volume_number(volume)) == volume);
    table_remove(&catalog->volumes, &volume->by_number);
    while (volume->property_count)
        remove_property(catalog, volume, volume->property_count - 1);
    catalog->image_bytes -= VOLUME_IMAGE_BYTES + (volume->name ? strlen(volume->name) : 0);
    free(volume->properties);
    free(volume->name);
    free(volume);
}

void volumes_init(struct catalog *catalog)
{
    struct maps *maps = &catalog->maps;

    list_init(&maps->families);
    list_init(&maps->dropped);
    list_init(&maps->overhanging);
    table_init(&maps->families_by_number);
    for (unsigned part = 0; part < IMAGE_PARTS; part++)
        list_init(&maps->image.pieces[part]);
    list_init(&catalog->freeing_slabs);
    list_init(&catalog->saved_slabs);
    catalog->lowest_free_slab = 1;
    catalog->image_bytes = EMPTY_IMAGE_BYTES;
    table_init(&catalog->volumes);
    (void)volume_create(catalog, CATALOG_POOL_VOLUME);
}

void volumes_destroy(struct catalog *catalog)
{
    image_end(catalog);
    list_for_each_safe (link, &catalog->maps.families) {
        struct family *family = container_of(link, struct family, link);
        nodes_for_each (extent, family)
            node_destroy(catalog,
                         &(struct view){family, family_node(family, extent), extent, NO_VERSION});
        family_destroy(catalog, family);
    }
    table_destroy(&catalog->maps.families_by_number);
    for (struct table_entry *entry = table_next(&catalog->volumes, NULL), *next; entry;
         entry = next) {
        next = table_next(&catalog->volumes, entry);
        volume_destroy(catalog, container_of(entry, struct catalog_volume, by_number));
    }
    table_destroy(&catalog->volumes);
    slabs_destroy(catalog);
}
