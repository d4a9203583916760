#include "base/codec.h"

#include <assert.h>

#include "base/bytes.h"
#include "base/memory.h"

void encode_bytes(struct encoder *encoder, const void *data, size_t length)
{
    if (length == 0)
        return;
    if (encoder->length + length > encoder->capacity) {
        encoder->capacity = max_u64(256, (encoder->length + length) * 3 / 2);
        encoder->data = must_realloc(encoder->data, encoder->capacity, 1);
    }
    memcpy(encoder->data + encoder->length, data, length);
    encoder->length += length;
}

static void encode_number(struct encoder *encoder, uint64_t value, size_t length)
{
    uint8_t bytes[8];
    store_le64(bytes, value);
    encode_bytes(encoder, bytes, length);
}

void encode_u8(struct encoder *encoder, uint8_t value)
{
    encode_number(encoder, value, 1);
}

void encode_u16(struct encoder *encoder, uint16_t value)
{
    encode_number(encoder, value, 2);
}

void encode_u32(struct encoder *encoder, uint32_t value)
{
    encode_number(encoder, value, 4);
}

void encode_u64(struct encoder *encoder, uint64_t value)
{
    encode_number(encoder, value, 8);
}

void encode_varint(struct encoder *encoder, uint64_t value)
{
    uint8_t bytes[10];
    size_t length = 0;
    for (; value >= 0x80; value >>= 7)
        bytes[length++] = (uint8_t)(value | 0x80);
    bytes[length++] = (uint8_t)value;
    encode_bytes(encoder, bytes, length);
}

void encode_text(struct encoder *encoder, const char *text)
{
    size_t length = strlen(text);
    assert(length <= UINT16_MAX);
    encode_u16(encoder, (uint16_t)length);
    encode_bytes(encoder, text, length + 1);
}

void encoder_free(struct encoder *encoder)
{
    free(encoder->data);
    *encoder = (struct encoder){0};
}

const void *decode_in_place(struct decoder *decoder, size_t length)
{
    if (decoder->failed || length > decoder->left) {
        decoder->failed = true;
        return NULL;
    }
    const uint8_t *taken = decoder->data;
    decoder->data += length;
    decoder->left -= length;
    return taken;
}

void decode_bytes(struct decoder *decoder, void *to, size_t length)
{
    const uint8_t *from = decode_in_place(decoder, length);
    if (from)
        memcpy(to, from, length);
    else
        memset(to, 0, length);
}

static uint64_t decode_number(struct decoder *decoder, size_t length)
{
    uint8_t bytes[8] = {0};
    decode_bytes(decoder, bytes, length);
    return load_le64(bytes);
}

uint8_t decode_u8(struct decoder *decoder)
{
    return (uint8_t)decode_number(decoder, 1);
}

uint16_t decode_u16(struct decoder *decoder)
{
    return (uint16_t)decode_number(decoder, 2);
}

uint32_t decode_u32(struct decoder *decoder)
{
    return (uint32_t)decode_number(decoder, 4);
}

uint64_t decode_u64(struct decoder *decoder)
{
    return decode_number(decoder, 8);
}

uint64_t decode_varint(struct decoder *decoder)
{
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint8_t byte = decode_u8(decoder);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return value;
    }
    decoder->failed = true;
    return 0;
}

const char *decode_text(struct decoder *decoder)
{
    size_t length = decode_u16(decoder);
    const char *text = (const char *)decode_in_place(decoder, length + 1);
    if (text && strnlen(text, length + 1) == length)
        return text;
    decoder->failed = true;
    return "";
}
