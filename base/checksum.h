#pragma once

#include "base/error.h"

/* CRC32C of `data`. `earlier` is 0, a salt, or the result for the bytes that come before. */
uint32_t crc32c(uint32_t earlier, const void *data, size_t length);
/* The same with the 64-bit polynomial of Jones, not reflected. */
uint64_t crc64(uint64_t earlier, const void *data, size_t length);

/* Tries both, with the library and the processor at hand, on known answers. */
int checksum_self_test(struct error *error);
