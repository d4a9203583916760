/*
 * What each sector of a volume may hold, by the promises and by the order in cache/volume.h.
 *
 * A sector has a list of versions, each a checksum and the change that wrote it. A read may see a
 * version unless a change that comes later in the order had taken effect before the read began. A
 * power cut takes back the effect of all changes that were not durable: each may be there or not.
 *
 * Volumes are sparse. Data is written only in a few regions, which are the same in all of them.
 */
#pragma once

#include "tests/simulator/world.h"

struct region {
    uint64_t offset, length;
};

void regions_draw(void);
size_t regions_list(const struct region **regions);

/* A write of any kind. Its moments are MOMENT_NEVER until they come. */
struct change {
    uint64_t began, submitted, ended;
    bool took_effect, is_durable;
    bool is_void; /* it was refused whole, so its versions may never be seen */
    struct change *next_unflushed;
};

struct image;

/* All zeros. */
struct image *image_create(void);
/* What a reader could have seen from that moment on. It is durable. */
struct image *image_copy(const struct image *image, uint64_t since);
/* From that offset on it is zeros. */
void image_cut(struct image *image, uint64_t size_bytes);

struct change *image_begin_change(struct image *image);
/* For whole sectors. With no `data` they are zeros, and may lie outside the regions. */
void image_write(struct image *image, struct change *change, uint64_t offset, uint64_t length,
                 const uint8_t *data);
/* A flush that began at that moment has succeeded. */
void image_flush(struct image *image, uint64_t began);

/* Versions are kept for as long as a reader may see them. It returns the moment. */
uint64_t reading_begin(void);
void reading_end(uint64_t began);

/* These judge the sectors that the range holds whole. */
bool image_allows(const struct image *image, uint64_t began, uint64_t offset, uint64_t length,
                  const uint8_t *data);
/* The same, but it ends the run if not, and says why. `name` is for the message. */
void image_expect(const struct image *image, const char *name, uint64_t began, uint64_t offset,
                  uint64_t length, const uint8_t *data);
bool images_may_agree(const struct image *one, const struct image *other, uint64_t began,
                      uint64_t offset, uint64_t length);
/* What was read while nobody wrote must stay. Unless it is durable, a power cut may undo that. */
void image_settle(struct image *image, uint64_t offset, uint64_t length, const uint8_t *data,
                  bool is_durable);

/* For all images. The first ends the changes that were under way. */
void images_lose_process(void);
void images_lose_power(void);
void images_flush(void);
/* Until it is settled, each sector may hold anything that it has ever held. */
void images_lose_journal(void);
