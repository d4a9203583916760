#include "backend/map/change.h"

#include <assert.h>

#include "base/bytes.h"

static const struct {
    uint8_t numbers, texts;
    bool has_body;
} shapes[CHANGE_TYPE_END] = {
    [CHANGE_VOLUME] = {5, 1, false},  [CHANGE_PROPERTY] = {1, 2, false},
    [CHANGE_COPY] = {2, 0, false},    [CHANGE_DELETE] = {1, 0, false},
    [CHANGE_SLAB] = {5, 0, false},    [CHANGE_MAP] = {4, 0, false},
    [CHANGE_FILL] = {7, 0, false},    [CHANGE_UNMAP] = {3, 0, false},
    [CHANGE_WRITTEN] = {5, 0, false}, [CHANGE_PACKED] = {5, 0, false},
    [CHANGE_SHARE] = {3, 0, false},   [CHANGE_BASE] = {2, 0, false},
    [CHANGE_MEMO] = {1, 0, true},     [CHANGE_DROP] = {1, 0, false},
    [CHANGE_SWEEP] = {1, 0, false},   [CHANGE_SHRINK] = {2, 0, false},
    [CHANGE_IMAGE] = {0, 0, false},   [CHANGE_FAMILY] = {2, 0, true},
    [CHANGE_DROPPED] = {3, 0, false}, [CHANGE_CONTENTS] = {2, 0, true},
    [CHANGE_NODE] = {3, 0, true},     [CHANGE_IMAGE_END] = {0, 0, false},
};

void change_encode(struct encoder *encoder, const struct change *change)
{
    assert(change->type > 0 && change->type < CHANGE_TYPE_END);
    encode_u8(encoder, (uint8_t)change->type);
    for (unsigned i = 0; i < shapes[change->type].numbers; i++)
        encode_varint(encoder, change->numbers[i]);
    for (unsigned i = 0; i < ARRAY_LENGTH(change->texts) && change->texts[i]; i++)
        encode_text(encoder, change->texts[i]);
}

bool change_decode(struct decoder *decoder, struct change *change)
{
    if (decoder->left == 0)
        return false;
    uint8_t type = decode_u8(decoder);
    if (type == 0 || type >= CHANGE_TYPE_END) {
        decoder->failed = true;
        return false;
    }
    *change = (struct change){.type = (enum change_type)type};
    for (unsigned i = 0; i < shapes[type].numbers; i++)
        change->numbers[i] = decode_varint(decoder);
    for (unsigned i = 0; i < shapes[type].texts; i++)
        change->texts[i] = decode_text(decoder);
    if (shapes[type].has_body)
        change->body = decode_in_place(decoder, change->numbers[0]);
    return !decoder->failed;
}

void change_encode_volume(struct encoder *encoder, uint32_t number,
                          const struct catalog_volume *facts)
{
    struct change change = {
        .type = CHANGE_VOLUME,
        .numbers = {number, facts->size_bytes, facts->created_unix_s, load_le64(facts->uuid),
                    load_le64(facts->uuid + 8)},
        .texts = {facts->name},
    };
    change_encode(encoder, &change);
}

void change_encode_property(struct encoder *encoder, uint32_t number, const char *key,
                            const char *value)
{
    change_encode(encoder, &(struct change){CHANGE_PROPERTY, {number}, {key, value}, NULL});
}

void change_encode_with_body(struct encoder *encoder, enum change_type type, uint64_t second,
                             uint64_t third, const struct encoder *body)
{
    assert(shapes[type].has_body);
    CHANGE(encoder, type, body->length, second, third);
    encode_bytes(encoder, body->data, body->length);
}

void change_encode_memo(struct encoder *encoder, const void *memo, size_t length)
{
    assert(length <= MEMO_BYTES_MAX);
    CHANGE(encoder, CHANGE_MEMO, length);
    encode_bytes(encoder, memo, length);
}

void changes_announce_births(const struct catalog *catalog, const void *changes, size_t length)
{
    assert_writable(catalog);
    struct decoder decoder = {changes, length, false};
    struct change change;

    while (change_decode(&decoder, &change)) {
        if (change.type == CHANGE_MAP)
            catalog->hooks.on_birth(catalog->hooks.context, change.numbers[2]);
        if (change.type == CHANGE_FILL)
            bits_for_each (slot, &change.numbers[3], EXTENT_TRACKS)
                catalog->hooks.on_birth(catalog->hooks.context,
                                        id_of((uint32_t)change.numbers[2], slot));
    }
}
