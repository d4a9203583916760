#include "backend/store/compress.h"

#include <lz4.h>
#include <zstd.h>

#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"

/* The fastest level that still codes entropy; a destage must keep up with several disks. */
#define ZSTD_LEVEL 1
#define COMPRESSED_BYTES_MAX (TRACK_BYTES - SEGMENT_BYTES)

struct compressor {
    ZSTD_CCtx *zstd; /* made on first use; while it cannot be, tracks are stored as they are */
    char output[COMPRESSED_BYTES_MAX];
};

struct compressor *compressor_create(void)
{
    return must_calloc(1, sizeof(struct compressor));
}

void compressor_destroy(struct compressor *compressor)
{
    ZSTD_freeCCtx(compressor->zstd);
    free(compressor);
}

/* Returns 0 if the result does not fit. */
static size_t squeeze(struct compressor *compressor, enum codec codec, const uint8_t *track)
{
    if (codec == CODEC_LZ4)
        return (size_t)LZ4_compress_default((const char *)track, compressor->output, TRACK_BYTES,
                                            COMPRESSED_BYTES_MAX);
    if (!compressor->zstd && !(compressor->zstd = ZSTD_createCCtx()))
        return 0;
    size_t length = ZSTD_compressCCtx(compressor->zstd, compressor->output, COMPRESSED_BYTES_MAX,
                                      track, TRACK_BYTES, ZSTD_LEVEL);
    return ZSTD_isError(length) ? 0 : length;
}

void compress_track(struct compressor *compressor, uint8_t *track, struct track_place *place)
{
    size_t length = 0;
    if (!bytes_are_zero(track, TRACK_BYTES)) {
        length = squeeze(compressor, place->codec, track);
        memcpy(track, compressor->output, length);
        memset(track + length, 0, round_up(length, SEGMENT_BYTES) - length);
        length = length ? length : TRACK_BYTES;
    }
    place->stored_bytes = (uint32_t)length;
    place->checksum = crc32c(0, track, length);
}

bool stored_track_is_whole(const struct track_place *place, const void *stored)
{
    return crc32c(0, stored, place->stored_bytes) == place->checksum;
}

bool expand_track(const struct track_place *place, const void *stored, uint8_t *track)
{
    if (place->stored_bytes == TRACK_BYTES) {
        memcpy(track, stored, TRACK_BYTES);
        return true;
    }
    if (place->codec == CODEC_LZ4)
        return LZ4_decompress_safe(stored, (char *)track, (int)place->stored_bytes, TRACK_BYTES) ==
               TRACK_BYTES;
    return ZSTD_decompress(track, TRACK_BYTES, stored, place->stored_bytes) == TRACK_BYTES;
}
