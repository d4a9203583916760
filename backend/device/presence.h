/* Whether an open image file or block device is still what it was. Nothing here reaches a medium.
 */
#pragma once

#include <sys/types.h>

#include "backend/device/device.h"

#define ATTRIBUTE_BYTES 32

/* As it was when it was opened. */
struct presence {
    int file;
    uint64_t size_bytes, identity;
    bool is_block;
    bool is_listed;    /* a file had a name; a block device had its folder in /sys */
    dev_t number;      /* of a block device */
    uint64_t sequence; /* of its disk, which Linux renews with the medium; or 0 */
};

int presence_init(struct presence *presence, int file);
enum device_fault presence_check(const struct presence *presence);

/*
 * A write past the end of a file that was cut short would grow it again, with zeros where the data
 * was. So this is asked before each write, and again before any request counts as done, in case the
 * cut came in between. Gives 0 or -EIO.
 */
int presence_guard(const struct presence *presence);

/* The first line of a file in the block device's folder in /sys, or its disk's. Empty if unknown.
 */
void presence_attribute(const struct presence *presence, const char *name,
                        char text[ATTRIBUTE_BYTES]);
