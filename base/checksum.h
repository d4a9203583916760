#pragma once

#include "base/util.h"

/* CRC32C of `data`. `earlier` is 0, a salt, or the result for the bytes that come before. */
uint32_t crc32c(uint32_t earlier, const void *data, size_t length);
