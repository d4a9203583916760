/* Recognises what other programs keep on a device. */
#pragma once

#include "backend/device/device.h"

#define SIGNATURE_TEXT_BYTES 128
/* Every signature that libblkid knows begins within this much of the start, or of the end. */
#define SIGNATURE_HEAD_BYTES (5 * MIB)
#define SIGNATURE_TAIL_BYTES (2 * MIB)

/* Puts words such as "a file system (ext4)" in `text`, or none. Returns 0 or a negative errno. */
int signature_find(struct device *device, unsigned timeout_ms, char text[SIGNATURE_TEXT_BYTES]);
