/* What any kind of device must do. Whatever goes wrong fails the cmocka test. */
#pragma once

#include "backend/device/device.h"

/* Through device_source_system(). */
struct device *exercise_open(const char *path);
void exercise_refusal(const char *path, int code, const char *words);

/* Overwrites the first 8 MiB with many requests at once, of all classes, and reads them back. */
void exercise_device(struct device *device);

/* One segment. The read gives the byte that fills it, or a negative errno. */
int exercise_write(struct device *device, uint64_t offset, uint8_t byte);
int exercise_read(struct device *device, uint64_t offset);
