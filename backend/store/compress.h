/* Tracks are compressed one by one, so that each can be read alone. */
#pragma once

#include "backend/map/catalog.h"

struct compressor;

/* Working memory, for one thread at a time. */
struct compressor *compressor_create(void);
void compressor_destroy(struct compressor *compressor);

/*
 * Compresses a track in place, pads it to whole segments, and fills in `stored_bytes` and
 * `checksum`. One that would not save a segment stays as it is, and one of zeros takes no bytes.
 */
void compress_track(struct compressor *compressor, uint8_t *track, struct track_place *place);

bool stored_track_is_whole(const struct track_place *place, const void *stored);
/* False if the stored bytes do not make a whole track. */
bool expand_track(const struct track_place *place, const void *stored, uint8_t *track);
