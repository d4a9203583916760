/*
 * Tells one-time reads from the rest. A stranger is a track that is offered with nothing to speak
 * for it. Each is remembered for a while, admitted or not, and the share that comes back says
 * whether strangers are worth the room and the wear.
 */
#pragma once

#include "base/util.h"

struct admission {
    uint16_t *ghosts;           /* a fingerprint and an epoch each; 0 if unused */
    uint32_t capacity;          /* of the log in segments, and of `ghosts` */
    uint64_t stranger_segments; /* the clock by which ghosts age */
    uint32_t window_segments;   /* since the two counts below were halved */
    uint32_t strangers, returns;
};

/* False if there is no memory. */
bool admission_init(struct admission *admission, uint32_t capacity);
void admission_destroy(struct admission *admission);
void admission_reset(struct admission *admission);
size_t admission_bytes(const struct admission *admission);

void admission_note_stranger(struct admission *admission, uint64_t id, unsigned segments);
/* True, once, for a track that was a stranger lately. */
bool admission_note_return(struct admission *admission, uint64_t id);
bool admission_strangers_return(const struct admission *admission);
