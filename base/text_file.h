/* Reads a small text file however an editor saved it. */
#pragma once

#include "base/error.h"

#define TEXT_FILE_BYTES_MAX (16 * MIB)

/*
 * Gives UTF-8 with "\n" at the ends of lines and a NUL at the end, which the caller frees. It takes
 * UTF-8 and UTF-16, with or without a byte-order mark, and CRLF or CR. Errors name the file.
 */
int text_file_read(const char *path, char **text, struct error *error);
/* The same for bytes in memory. NULL if they are not text. */
char *text_decode(const void *data, size_t length);
