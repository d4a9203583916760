#include "base/checksum.h"

#include <isa-l/crc.h>
#include <isa-l/crc64.h>

uint32_t crc32c(uint32_t earlier, const void *data, size_t length)
{
    unsigned char *bytes = (unsigned char *)data; /* ISA-L only reads them */
    uint32_t state = ~earlier;
    while (length) {
        size_t part = min_u64(length, GIB);
        state = crc32_iscsi(bytes, (int)part, state);
        bytes += part;
        length -= part;
    }
    return ~state;
}

uint64_t crc64(uint64_t earlier, const void *data, size_t length)
{
    return crc64_jones_norm(earlier, data, length);
}

int checksum_self_test(struct error *error)
{
    /* The library has other code for short, middling and long input. */
    static const struct {
        size_t length;
        uint32_t crc32c;
        uint64_t crc64;
    } answers[] = {
        {9, 0xb408567a, 0x4e181c8f4dcfa971},
        {200, 0x90d96c89, 0xb4bc9943c7353f85},
        {4096, 0xfbd12ff6, 0xfb31291a34ea6e59},
        {4099, 0x02575d47, 0x657bdeb8951b567c},
    };
    uint8_t data[SEGMENT_BYTES + 3];
    for (size_t i = 0; i < sizeof data; i++)
        data[i] = (uint8_t)(i * i % 251);
    for (size_t i = 0; i < ARRAY_LENGTH(answers); i++) {
        size_t length = answers[i].length;
        if (crc32c(length, data, length) != answers[i].crc32c ||
            crc64(length, data, length) != answers[i].crc64)
            return error_set(error, ENOTRECOVERABLE,
                             "the ISA-L library computes a wrong checksum of %zu bytes on this "
                             "processor; install another version of it",
                             length);
    }
    return 0;
}
