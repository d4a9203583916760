/*
 * A format 1 image spells out each volume's map by itself, and names the nodes that it shares
 * whole. Those maps are gathered first. Volumes that have ids in one slab then become a family, and
 * their maps are loaded as the nodes of that family. Ids and places stay as they are.
 */
#include "backend/format1/maps.h"

#include "backend/map/capture.h"
#include "backend/map/change.h"
#include "base/memory.h"

#define PROPERTY_ORIGIN ".origin"

struct old_node {
    uint32_t home;
    uint64_t present[SLAB_WORDS];
    uint64_t *ids; /* NULL while every track is at home */
};

struct old_volume {
    struct table_entry by_number;
    struct old_volume *kin; /* on the way to the one that stands for its family; NULL for that */
    uint64_t origin;        /* of a snapshot; else its own number */
    bool is_snapshot;
    uint32_t family, index;
    size_t first_link, link_count;
};

/* A volume has a node for an extent. */
struct link {
    struct old_volume *volume;
    uint64_t extent;
    struct old_node *node;
    bool is_borrowed;
};

struct conversion {
    struct catalog *catalog;
    struct table by_number;
    struct old_volume **volumes;
    size_t volume_count;
    struct link *links; /* as the image has them: by volume, and then by extent */
    size_t link_count;
    struct old_volume **slab_users; /* by slab number: the first */
    uint32_t slab_count;
    struct encoder contents; /* the WRITTEN and PACKED changes, which come last */
    struct encoder bases, change, body;
};

/* Makes room for one more. */
static void *grown(void *array, size_t count, size_t size)
{
    return count & (count - 1) ? array : must_realloc(array, count ? 2 * count : 1, size);
}

static bool apply(struct conversion *conversion)
{
    bool fits =
        changes_apply(conversion->catalog, conversion->change.data, conversion->change.length);
    conversion->change.length = 0;
    return fits;
}

static struct old_volume *find_volume(const struct conversion *conversion, uint64_t number)
{
    struct table_entry *entry = table_find(&conversion->by_number, number);
    return entry ? container_of(entry, struct old_volume, by_number) : NULL;
}

static void add_volume(struct conversion *conversion, uint64_t number)
{
    struct old_volume *volume = must_calloc(1, sizeof *volume);
    volume->first_link = conversion->link_count;
    table_insert(&conversion->by_number, &volume->by_number, number);
    conversion->volumes =
        grown(conversion->volumes, conversion->volume_count, sizeof *conversion->volumes);
    conversion->volumes[conversion->volume_count++] = volume;
}

static struct old_volume *head_of(struct old_volume *volume)
{
    while (volume->kin) {
        if (volume->kin->kin)
            volume->kin = volume->kin->kin;
        volume = volume->kin;
    }
    return volume;
}

static void join(struct old_volume *one, struct old_volume *other)
{
    if (head_of(one) != head_of(other))
        head_of(one)->kin = head_of(other);
}

static bool use_slab(struct conversion *conversion, struct old_volume *volume, uint64_t number)
{
    if (!conversion->slab_users) {
        conversion->slab_count = conversion->catalog->slab_capacity;
        conversion->slab_users = must_calloc(conversion->slab_count, sizeof(struct old_volume *));
    }
    if (number >= conversion->slab_count || !slab_find(conversion->catalog, number))
        return false;
    if (conversion->slab_users[number])
        join(volume, conversion->slab_users[number]);
    else
        conversion->slab_users[number] = volume;
    return true;
}

/* The newest link if it is for that extent, else a new one. NULL if that is out of order. */
static struct link *link_for(struct conversion *conversion, uint64_t number, uint64_t extent)
{
    struct old_volume *volume = find_volume(conversion, number);
    if (!volume || volume != conversion->volumes[conversion->volume_count - 1] ||
        extent >= VOLUME_EXTENTS_MAX)
        return NULL;
    struct link *last = volume->link_count ? &conversion->links[conversion->link_count - 1] : NULL;
    if (last && last->extent >= extent)
        return last->extent == extent && !last->is_borrowed ? last : NULL;

    conversion->links = grown(conversion->links, conversion->link_count, sizeof *conversion->links);
    conversion->links[conversion->link_count] = (struct link){.volume = volume, .extent = extent};
    volume->link_count++;
    return &conversion->links[conversion->link_count++];
}

static bool gather_fill(struct conversion *conversion, const uint64_t *numbers)
{
    struct link *link = link_for(conversion, numbers[0], numbers[1]);
    if (!link || link->node || !use_slab(conversion, link->volume, numbers[2]) ||
        !bits_count(&numbers[3], SLAB_WORDS))
        return false;
    link->node = must_calloc(1, sizeof *link->node);
    link->node->home = (uint32_t)numbers[2];
    memcpy(link->node->present, &numbers[3], sizeof link->node->present);
    return true;
}

static bool gather_map(struct conversion *conversion, const uint64_t *numbers)
{
    uint64_t track = numbers[1], id = numbers[2];
    struct link *link = link_for(conversion, numbers[0], track / EXTENT_TRACKS);
    if (!link || !use_slab(conversion, link->volume, id / EXTENT_TRACKS))
        return false;
    if (!link->node) {
        link->node = must_calloc(1, sizeof *link->node);
        link->node->home = slab_number_of(id);
    }
    if (!link->node->ids)
        link->node->ids = must_calloc(EXTENT_TRACKS, sizeof *link->node->ids);
    bits_set(link->node->present, slot_of(track));
    link->node->ids[slot_of(track)] = id == id_of(link->node->home, slot_of(track)) ? 0 : id;
    return true;
}

static int compare_with_extent(const void *key, const void *element)
{
    uint64_t wanted = *(const uint64_t *)key, extent = ((const struct link *)element)->extent;
    return (wanted > extent) - (wanted < extent);
}

static bool gather_share(struct conversion *conversion, const uint64_t *numbers)
{
    struct link *link = link_for(conversion, numbers[0], numbers[1]);
    struct old_volume *source = find_volume(conversion, numbers[2]);
    if (!link || link->node || !source || source == link->volume)
        return false;
    const struct link *lent = bsearch(&numbers[1], conversion->links + source->first_link,
                                      source->link_count, sizeof *lent, compare_with_extent);
    if (!lent)
        return false;
    link->node = lent->node;
    link->is_borrowed = true;
    join(link->volume, source);
    return true;
}

static bool gather(struct conversion *conversion, const struct change *change, const void *bytes,
                   size_t length)
{
    switch (change->type) {
    case CHANGE_VOLUME:
        if (!changes_apply(conversion->catalog, bytes, length))
            return false;
        add_volume(conversion, change->numbers[0]);
        return true;
    case CHANGE_SLAB:
    case CHANGE_PROPERTY:
        return changes_apply(conversion->catalog, bytes, length);
    case CHANGE_FILL:
        return gather_fill(conversion, change->numbers);
    case CHANGE_MAP:
        return gather_map(conversion, change->numbers);
    case CHANGE_SHARE:
        return gather_share(conversion, change->numbers);
    case CHANGE_BASE:
        encode_bytes(&conversion->bases, bytes, length);
        return true;
    case CHANGE_WRITTEN:
    case CHANGE_PACKED:
        encode_bytes(&conversion->contents, bytes, length);
        return true;
    default:
        return false;
    }
}

static int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

/* Each volume comes after its snapshots, oldest first, so that neighbours differ little. */
static int compare_volumes(const void *left, const void *right)
{
    const struct old_volume *a = *(struct old_volume *const *)left;
    const struct old_volume *b = *(struct old_volume *const *)right;
    if (a->family != b->family)
        return compare_numbers(a->family, b->family);
    if (a->origin != b->origin)
        return compare_numbers(a->origin, b->origin);
    if (a->is_snapshot != b->is_snapshot)
        return a->is_snapshot ? -1 : 1;
    return compare_numbers(a->by_number.key, b->by_number.key);
}

static bool load_families(struct conversion *conversion)
{
    struct old_volume **volumes = conversion->volumes;
    uint32_t families = 0;

    for (size_t i = 0; i < conversion->volume_count; i++) {
        const struct catalog_volume *volume =
            volume_with_map(conversion->catalog, volumes[i]->by_number.key);
        const char *origin = catalog_get_property(volume, PROPERTY_ORIGIN);
        struct old_volume *head = head_of(volumes[i]);
        if (!head->family)
            head->family = ++families;
        volumes[i]->family = head->family;
        volumes[i]->is_snapshot = origin != NULL;
        volumes[i]->origin = origin ? strtoull(origin, NULL, 10) : volumes[i]->by_number.key;
    }
    if (volumes)
        qsort(volumes, conversion->volume_count, sizeof *volumes, compare_volumes);
    for (size_t first = 0, next = 0; first < conversion->volume_count; first = next) {
        conversion->body.length = 0;
        for (; next < conversion->volume_count && volumes[next]->family == volumes[first]->family;
             next++) {
            volumes[next]->index = (uint32_t)(next - first);
            encode_varint(&conversion->body, 2 * volumes[next]->by_number.key);
        }
        change_encode_with_body(&conversion->change, CHANGE_FAMILY, volumes[first]->family, 0,
                                &conversion->body);
        if (!apply(conversion))
            return false;
    }
    return true;
}

static int compare_links(const void *left, const void *right)
{
    const struct link *a = left, *b = right;
    if (a->volume->family != b->volume->family)
        return compare_numbers(a->volume->family, b->volume->family);
    if (a->extent != b->extent)
        return compare_numbers(a->extent, b->extent);
    return compare_numbers(a->volume->index, b->volume->index);
}

static int compare_entries(const void *left, const void *right)
{
    return compare_numbers(*(const uint64_t *)left, *(const uint64_t *)right);
}

/* A node of the family, as it grows along the row. */
struct builder {
    struct encoder layers;
    uint32_t layer_count;
    struct layer layer;
    uint64_t *entries;
    size_t entry_count;
    uint64_t entry_ids[EXTENT_TRACKS];
};

/* From this version on, the row has that node, or with NULL none. */
static void build(struct builder *builder, uint32_t index, const struct old_node *node)
{
    struct layer layer = {0};
    if (node) {
        layer.home = node->home;
        memcpy(layer.present, node->present, sizeof layer.present);
    }
    if (memcmp(&layer, &builder->layer, sizeof layer) != 0) {
        encode_layer(&builder->layers, index, &layer);
        builder->layer = layer;
        builder->layer_count++;
    }
    if (!node || (!node->ids && !builder->entry_count))
        return;
    bits_for_each (slot, node->present, EXTENT_TRACKS) {
        uint64_t id = node->ids ? node->ids[slot] : TRACK_ID_NONE;
        if (id == builder->entry_ids[slot])
            continue;
        builder->entry_ids[slot] = id;
        builder->entries = grown(builder->entries, builder->entry_count, sizeof(uint64_t));
        builder->entries[builder->entry_count++] = entry_of(slot, index, id);
    }
}

/* The links are those of one family and extent. */
static bool load_node(struct conversion *conversion, const struct link *links,
                      const struct link *end)
{
    const struct family *family = family_find(conversion->catalog, links->volume->family);
    struct encoder *body = &conversion->body;
    struct builder builder = {0};

    for (const struct link *link = links; link < end; link++) {
        uint32_t next = link->volume->index + 1;
        build(&builder, link->volume->index, link->node);
        if (next < family->count && (link + 1 == end || link[1].volume->index != next))
            build(&builder, next, NULL);
    }
    if (builder.entry_count)
        qsort(builder.entries, builder.entry_count, sizeof(uint64_t), compare_entries);
    body->length = 0;
    encode_varint(body, builder.layer_count);
    encode_bytes(body, builder.layers.data, builder.layers.length);
    for (size_t i = 0; i < builder.entry_count; i++)
        encode_u64(body, builder.entries[i]);
    encoder_free(&builder.layers);
    free(builder.entries);
    change_encode_with_body(&conversion->change, CHANGE_NODE, links->volume->family, links->extent,
                            body);
    return apply(conversion);
}

static bool load_nodes(struct conversion *conversion)
{
    struct link *links = conversion->links;

    if (conversion->link_count)
        qsort(links, conversion->link_count, sizeof *links, compare_links);
    for (size_t first = 0, next = 0; first < conversion->link_count; first = next) {
        while (next < conversion->link_count && links[next].extent == links[first].extent &&
               links[next].volume->family == links[first].volume->family)
            next++;
        if (!load_node(conversion, links + first, links + next))
            return false;
    }
    return true;
}

static bool convert(struct conversion *conversion, struct decoder image)
{
    struct catalog *catalog = conversion->catalog;
    struct change change;

    CHANGE(&conversion->change, CHANGE_IMAGE, 0);
    if (!apply(conversion))
        return false;
    for (const uint8_t *start = image.data; change_decode(&image, &change); start = image.data)
        if (!gather(conversion, &change, start, (size_t)(image.data - start)))
            return false;
    CHANGE(&conversion->bases, CHANGE_IMAGE_END, 0);
    return !image.failed && load_families(conversion) && load_nodes(conversion) &&
           changes_apply(catalog, conversion->bases.data, conversion->bases.length) &&
           changes_apply(catalog, conversion->contents.data, conversion->contents.length);
}

bool format1_load_image(struct catalog *catalog, const void *image, size_t length)
{
    struct conversion conversion = {.catalog = catalog};

    table_init(&conversion.by_number);
    bool fits = convert(&conversion, (struct decoder){image, length, false});

    for (size_t i = 0; i < conversion.link_count; i++)
        if (conversion.links[i].node && !conversion.links[i].is_borrowed) {
            free(conversion.links[i].node->ids);
            free(conversion.links[i].node);
        }
    for (size_t i = 0; i < conversion.volume_count; i++)
        free(conversion.volumes[i]);
    table_destroy(&conversion.by_number);
    free(conversion.volumes);
    free(conversion.links);
    free(conversion.slab_users);
    encoder_free(&conversion.contents);
    encoder_free(&conversion.bases);
    encoder_free(&conversion.change);
    encoder_free(&conversion.body);
    return fits;
}
