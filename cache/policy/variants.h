/* The selectable form of each policy, under the names that settings and `replay` use. */
#pragma once

#include "base/error.h"
#include "cache/policy/stride_rules.h"

/* The first of each is the default, so a zeroed `struct policy_choice` holds the defaults. */
enum read_lists_variant {
    READ_LISTS_SARC,
    READ_LISTS_SARC_GRADED,
    READ_LISTS_LRU,
};

enum prestage_variant {
    PRESTAGE_AMP, /* a run must also be long in bytes to count as a stream */
    PRESTAGE_AMP_PLAIN,
    PRESTAGE_FIXED,
    PRESTAGE_NONE,
};

enum stage_size_variant {
    STAGE_SIZE_ADAPTIVE,
    STAGE_SIZE_TRACK,
    STAGE_SIZE_DEMAND,
};

enum log_offer_variant {
    LOG_OFFER_ADAPTIVE,
    LOG_OFFER_USED,
    LOG_OFFER_ALL,
};

enum write_order_variant {
    WRITE_ORDER_WOW,        /* the recency bit is set by writing modified sectors again */
    WRITE_ORDER_WOW_PAPER,  /* by any write to a queued group */
    WRITE_ORDER_WOW_PATENT, /* by a group's first write too */
    WRITE_ORDER_STOW,
    WRITE_ORDER_CSCAN,
    WRITE_ORDER_LRW,
};

enum destage_rate_variant {
    DESTAGE_RATE_ADAPTIVE,
    DESTAGE_RATE_LINEAR,
    DESTAGE_RATE_FIXED,
};

enum policy_kind {
    POLICY_READ_LISTS,
    POLICY_PRESTAGE,
    POLICY_STAGE_SIZE,
    POLICY_LOG_OFFER,
    POLICY_SSD_ADMISSION,
    POLICY_SSD_ORDER,
    POLICY_SSD_DEMOTED,
    POLICY_WRITE_ORDER,
    POLICY_DESTAGE_RATE,
    POLICY_KIND_COUNT,
};

struct policy_choice {
    unsigned variants[POLICY_KIND_COUNT];
};

struct stride_rules policy_stride_rules(const struct policy_choice *choice);

#define POLICY_VARIANTS_MAX 6

struct policy_info {
    const char *key;
    const char *help;
    bool of_journal;                            /* else it is set for each cache instance */
    const char *names[POLICY_VARIANTS_MAX + 1]; /* by variant, then NULL */
};

extern const struct policy_info policy_infos[POLICY_KIND_COUNT];

struct policy_syntax {
    char text[80];
};

/* "amp|fixed|none". The text lives to the end of the calling expression. */
struct policy_syntax policy_syntax(enum policy_kind kind);
int policy_parse(enum policy_kind kind, const char *name, unsigned *variant, struct error *error);
