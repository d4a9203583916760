/* Recognises what other programs keep on a device. */
#pragma once

#include "backend/device/device.h"

#define SIGNATURE_TEXT_BYTES 128
/* Signatures are sought within this much of either end. */
#define SIGNATURE_SPAN_BYTES MIB

/* Puts words such as "a file system (ext4)" in `text`, or none. Returns 0 or a negative errno. */
int signature_find(struct device *device, unsigned timeout_ms, char text[SIGNATURE_TEXT_BYTES]);
