#include "base/checksum.h"

#include <isa-l/crc.h>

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
