/* The choices that the stride log's policy leaves to its user. */
#pragma once

#include <stdbool.h>

/* The ids from here on are worth more than others, and stay longer. */
#define STRIDE_FAVOURED_IDS (1ULL << 39)

/* What speaks for a track that is offered to the log. */
enum stride_claim {
    STRIDE_CLAIM_NONE,   /* used once, as far as RAM knows */
    STRIDE_CLAIM_REUSED, /* was hit in RAM */
    STRIDE_CLAIM_FORCED, /* warming or a clean stop: the write-rate cap does not apply either */
};

/* What a full log does with a track that has no claim and that it has not seen lately. */
enum stride_admission {
    STRIDE_ADMIT_ADAPTIVE, /* takes it only while such tracks tend to come back */
    STRIDE_ADMIT_ALL,
    STRIDE_ADMIT_REUSED, /* declines it, and takes it the next time */
};

struct stride_rules {
    enum stride_admission admission;
    /*
     * The plain rule: a demoted track is gone at once. By default it stops counting as valid, but
     * lingers until its stride is freed, and a hit makes it valid again.
     */
    bool forget_demoted;
    /*
     * The plain rule: the least recent track is demoted. By default a track that saves more seeks
     * for its size than most gets further passes, and segments that nobody has used age alone.
     */
    bool plain_lru;
};
