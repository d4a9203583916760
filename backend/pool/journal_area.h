/*
 * The space that the journal lives in, mirrored over its devices. A mirror that fails is dropped,
 * and the labels say so, before the call that met the failure returns. Only the failure of the last
 * one is an error. All offsets, lengths and addresses are multiples of SEGMENT_BYTES.
 *
 * The area begins with the slots of the ranks' stripe log; the journal's ring takes the rest.
 */
#pragma once

#include "backend/device/device.h"

#define JOURNAL_MIRRORS_MAX 4
#define JOURNAL_BYTES_MIN (16 * MIB)

struct journal_area;

uint64_t journal_area_size(const struct journal_area *area);
/* Random, and new each time that a journal is made or adopted. */
uint64_t journal_area_identity(const struct journal_area *area);

static inline uint64_t journal_area_slot_bytes(uint64_t area_bytes)
{
    return round_down(clamp_u64(area_bytes / 64, 512 * KIB, 8 * MIB), SEGMENT_BYTES);
}

static inline unsigned journal_area_slot_count(uint64_t area_bytes)
{
    return (unsigned)clamp_u64(area_bytes / 32 / journal_area_slot_bytes(area_bytes), 2, 64);
}

/*
 * Blocking, from any thread. Writes every mirror and returns once the data is durable on all. What
 * an earlier process left in the area was made durable when the pool was opened.
 */
int journal_area_write(struct journal_area *area, uint64_t offset, const void *data, size_t length);

/*
 * Reads from one mirror, numbered below JOURNAL_MIRRORS_MAX. Gives -ENODEV at once, and does not
 * call `done`, if there is no whole mirror of that number. A reader that meets an error or a wrong
 * checksum tries the next one.
 */
int journal_area_submit_read(struct journal_area *area, unsigned mirror, struct device_io *io);
int journal_area_read(struct journal_area *area, unsigned mirror, uint64_t offset, void *data,
                      size_t length);
