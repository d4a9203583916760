#include "backend/format1/maps.h"

#include "backend/map/change.h"

bool format1_load_image(struct catalog *catalog, const void *image, size_t length)
{
    return changes_apply(catalog, image, length);
}
