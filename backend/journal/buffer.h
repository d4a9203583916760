/*
 * The journal's buffers: files in the runtime folder, mapped so that they outlive the process.
 *
 * Each run makes its own, named after a random number that the anchor records, and keeps it locked.
 * A copy of the pool has the same anchor, so the file also says on which devices its run was.
 */
#pragma once

#include "backend/journal/journal.h"

#define BUFFER_MAGIC "STRDBUFF"
#define BUFFER_TRAILER_BYTES SEGMENT_BYTES

/* Follows the records. In the machine's byte order, since the file does not outlast a boot. */
struct buffer_trailer {
    char magic[8];
    uint64_t serial;  /* higher than that of the pool's other buffers when it was made */
    uint64_t durable; /* the mirrors have held all before this position */
    struct journal_site site;
};

struct journal_buffer {
    uint8_t *records; /* mapped twice in a row, so that a record never wraps; NULL for no buffer */
    struct buffer_trailer *trailer; /* NULL in a buffer of the first release */
    char *path;
    int file; /* holds the lock */
};

enum site_match {
    SITE_ELSEWHERE,
    SITE_SAME_PATHS, /* disks that were plugged in again, or copies put in their place */
    SITE_SAME_DEVICES,
};

enum site_match site_compare(const struct journal_site *a, const struct journal_site *b);

/* Maps what the run that the anchor names has left, if it ran on these devices. */
int journal_find_left_buffer(struct journal *journal, struct error *error);
/* Makes this run's buffer. The mirrors must hold all that was replayed, durably. */
int journal_create_buffer(struct journal *journal, uint64_t run, struct error *error);
void journal_close_buffer(struct journal *journal, struct journal_buffer *buffer, bool keep_file);

/*
 * Removes the pool's buffers that nobody will need, and returns the highest serial of the rest.
 * The caller has locked the folder. If room is short, all of earlier runs on these devices go.
 */
uint64_t journal_remove_stale_buffers(const struct journal *journal, int folder,
                                      bool room_is_short);
