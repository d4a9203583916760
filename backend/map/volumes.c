/* The table of volumes, and their properties. */
#include <assert.h>
#include <string.h>

#include "backend/map/internal.h"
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

void catalog_free_volume(struct catalog *catalog, struct catalog_volume *volume)
{
    assert(catalog_find_volume(catalog, catalog_volume_number(volume)) == volume);
    table_remove(&catalog->volumes, &volume->by_number);
    map_free(volume);
    for (size_t i = 0; i < volume->property_count; i++) {
        free(volume->properties[i].key);
        free(volume->properties[i].value);
    }
    free(volume->properties);
    free(volume->name);
    free(volume);
}
