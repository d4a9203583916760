#include "cache/stride/admission.h"

#include <stdlib.h>
#include <string.h>

#define EPOCH_MASK 15U
/* A ghost lives until about a logful of strangers has followed it. */
#define EPOCHS_PER_LOG 4
/* The counts are halved this often in a logful of strangers. */
#define WINDOWS_PER_LOG 16
/*
 * Strangers are worth admitting if more than one in this many comes back, as when the hot set
 * moves. Longer odds bring real traces no more hits, only more wear.
 */
#define RETURN_ODDS 2

bool admission_init(struct admission *admission, uint32_t capacity)
{
    *admission = (struct admission){.capacity = capacity};
    admission->ghosts = calloc(capacity, sizeof *admission->ghosts);
    return admission->ghosts;
}

void admission_destroy(struct admission *admission)
{
    free(admission->ghosts);
}

size_t admission_bytes(const struct admission *admission)
{
    return admission->capacity * sizeof *admission->ghosts;
}

void admission_reset(struct admission *admission)
{
    memset(admission->ghosts, 0, admission_bytes(admission));
    *admission = (struct admission){.ghosts = admission->ghosts, .capacity = admission->capacity};
}

static uint16_t *ghost_of(const struct admission *admission, uint64_t id)
{
    return &admission->ghosts[(hash_u64(~id) >> 32) * admission->capacity >> 32];
}

static unsigned fingerprint_of(uint64_t id)
{
    unsigned fingerprint = (uint16_t)hash_u64(~id) & ~EPOCH_MASK;
    return fingerprint ? fingerprint : EPOCH_MASK + 1;
}

static unsigned current_epoch(const struct admission *admission)
{
    return admission->stranger_segments * EPOCHS_PER_LOG / admission->capacity & EPOCH_MASK;
}

void admission_note_stranger(struct admission *admission, uint64_t id, unsigned segments)
{
    *ghost_of(admission, id) = (uint16_t)(fingerprint_of(id) | current_epoch(admission));
    admission->strangers++;
    admission->stranger_segments += segments;
    admission->window_segments += segments;
    if (admission->window_segments >= admission->capacity / WINDOWS_PER_LOG) {
        admission->window_segments = 0;
        admission->strangers /= 2;
        admission->returns /= 2;
    }
}

bool admission_note_return(struct admission *admission, uint64_t id)
{
    uint16_t *ghost = ghost_of(admission, id);
    if ((*ghost & ~EPOCH_MASK) != fingerprint_of(id))
        return false;
    unsigned age = (current_epoch(admission) - *ghost) & EPOCH_MASK;
    *ghost = 0;
    if (age > EPOCHS_PER_LOG)
        return false;
    /* The cap keeps a good past from holding the door open through a long scan. */
    if (admission->returns < admission->strangers)
        admission->returns++;
    return true;
}

bool admission_strangers_return(const struct admission *admission)
{
    return (uint64_t)admission->returns * RETURN_ODDS > admission->strangers;
}
