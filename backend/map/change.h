/* The records by which the catalog changes, as docs/format/catalog.md lists them. */
#pragma once

#include "backend/map/internal.h"

enum change_type {
    CHANGE_VOLUME = 1, /* volume, size, time made, uuid (two numbers); name */
    CHANGE_PROPERTY,   /* volume; key, value */
    CHANGE_COPY,       /* volume, source volume */
    CHANGE_DELETE,     /* volume */
    CHANGE_SLAB,       /* slab, rank, codec, extent or set, a number that is ignored */
    CHANGE_MAP,        /* volume, track, id, flags */
    CHANGE_FILL,    /* volume, extent, slab, bitmap (four numbers): those tracks, at home there */
    CHANGE_UNMAP,   /* volume, track, count */
    CHANGE_WRITTEN, /* slab, bitmap (four numbers) */
    CHANGE_PACKED,  /* id, stored bytes, extent, segment, checksum */
    CHANGE_SHARE,   /* volume, extent, source volume: only in the images of format 1 */
    CHANGE_BASE,    /* id, base */
    CHANGE_MEMO,    /* length; that many bytes */
    CHANGE_DROP,    /* volume: its map becomes empty, and the old one waits for the sweep */
    CHANGE_SWEEP,   /* extent, or 0 for the end */
    CHANGE_SHRINK,  /* volume, size: the tracks past it stay for now */
    /* The rest occur only in images. */
    CHANGE_IMAGE,
    CHANGE_FAMILY,   /* length, family; its versions */
    CHANGE_DROPPED,  /* family, version, extent up to which it is swept */
    CHANGE_CONTENTS, /* length, slab; what is written, and where */
    CHANGE_NODE,     /* length, family, extent; layers and entries */
    CHANGE_IMAGE_END,
    CHANGE_TYPE_END,
};

enum map_flags {
    MAP_INHERIT = 1, /* the track's old id becomes the base of the new one */
    MAP_REHOME = 2,
};

struct change {
    enum change_type type;
    uint64_t numbers[7];
    const char *texts[2];
    const void *body; /* its length is the first number */
};

void change_encode(struct encoder *encoder, const struct change *change);
/* False at the end, and if `decoder->failed`. */
bool change_decode(struct decoder *decoder, struct change *change);

#define CHANGE(encoder, change_type, ...)                                                          \
    change_encode(encoder, &(struct change){.type = (change_type), .numbers = {__VA_ARGS__}})

void change_encode_volume(struct encoder *encoder, uint32_t number,
                          const struct catalog_volume *facts);
void change_encode_property(struct encoder *encoder, uint32_t number, const char *key,
                            const char *value);

/* For the types whose numbers are a length and at most two more. */
void change_encode_with_body(struct encoder *encoder, enum change_type type, uint64_t second,
                             uint64_t third, const struct encoder *body);
static inline struct decoder change_body(const struct change *change)
{
    return (struct decoder){change->body, change->numbers[0], false};
}

void change_encode_memo(struct encoder *encoder, const void *memo, size_t length);

/* False, at some point on the way, if a change does not fit the state. */
bool changes_apply(struct catalog *catalog, const void *changes, size_t length);
/* The same for one change that only an image has. */
bool image_load_change(struct catalog *catalog, const struct change *change);
/* Calls `on_birth` for each id that the changes of a journal record bring to life. */
void changes_announce_births(const struct catalog *catalog, const void *changes, size_t length);
