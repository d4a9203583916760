/* Making files and folders. */
#pragma once

#include <sys/types.h>

#include "base/error.h"

/*
 * Makes a durable file of `size_bytes` that begins with `data`; the rest is a hole. Gives -EEXIST
 * if anything is in the way, and leaves nothing behind when it fails.
 */
int file_create(const char *path, mode_t mode, const void *data, size_t length, uint64_t size_bytes,
                struct error *error);
/* Makes the folder, and those above it, unless they exist. Only the last gets `mode`. */
int folder_create(const char *path, mode_t mode, struct error *error);

/*
 * Opens /dev/null as each of the descriptors 0 to 2 that is closed. A disk or a socket would get
 * that number otherwise, and messages would be written into it. To be called first in main().
 */
int standard_descriptors_hold(struct error *error);
