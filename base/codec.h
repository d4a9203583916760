/* Writes and reads the little-endian structures that are kept on disk. */
#pragma once

#include "base/util.h"

/* A buffer that grows. All zeros is an empty one. */
struct encoder {
    uint8_t *data;
    size_t length, capacity;
};

void encode_bytes(struct encoder *encoder, const void *data, size_t length);
void encode_u8(struct encoder *encoder, uint8_t value);
void encode_u16(struct encoder *encoder, uint16_t value);
void encode_u32(struct encoder *encoder, uint32_t value);
void encode_u64(struct encoder *encoder, uint64_t value);
/* Seven bits to a byte, lowest first; the top bit says that more follow. */
void encode_varint(struct encoder *encoder, uint64_t value);
/* A 16-bit length, the text, and its NUL. */
void encode_text(struct encoder *encoder, const char *text);
void encoder_free(struct encoder *encoder);

/* Reading past the end gives zeros and sets `failed`, so one test after a structure is enough. */
struct decoder {
    const uint8_t *data;
    size_t left;
    bool failed;
};

void decode_bytes(struct decoder *decoder, void *to, size_t length);
uint8_t decode_u8(struct decoder *decoder);
uint16_t decode_u16(struct decoder *decoder);
uint32_t decode_u32(struct decoder *decoder);
uint64_t decode_u64(struct decoder *decoder);
uint64_t decode_varint(struct decoder *decoder);
/* These two point into the decoder's data. */
const void *decode_in_place(struct decoder *decoder, size_t length);
const char *decode_text(struct decoder *decoder);
