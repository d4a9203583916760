#include "cache/policy/variants.h"

#include <stdio.h>
#include <string.h>
#include <strings.h>

const struct policy_info policy_infos[POLICY_KIND_COUNT] = {
    [POLICY_READ_LISTS] =
        {
            .key = "read-lists",
            .help = "Which clean track leaves RAM next",
            .names = {[READ_LISTS_SARC] = "sarc",
                      [READ_LISTS_SARC_GRADED] = "sarc-graded",
                      [READ_LISTS_LRU] = "lru"},
        },
    [POLICY_PRESTAGE] =
        {
            .key = "prestage",
            .help = "How far to read ahead of a sequential stream",
            .names = {[PRESTAGE_AMP] = "amp",
                      [PRESTAGE_AMP_PLAIN] = "amp-plain",
                      [PRESTAGE_FIXED] = "fixed",
                      [PRESTAGE_NONE] = "none"},
        },
    [POLICY_STAGE_SIZE] =
        {
            .key = "stage-size",
            .help = "How much to read around a miss",
            .names = {[STAGE_SIZE_ADAPTIVE] = "adaptive",
                      [STAGE_SIZE_TRACK] = "track",
                      [STAGE_SIZE_DEMAND] = "demand"},
        },
    [POLICY_LOG_OFFER] =
        {
            .key = "log-offer",
            .help = "Which staged segments may enter the stride log",
            .names = {[LOG_OFFER_ADAPTIVE] = "adaptive",
                      [LOG_OFFER_USED] = "used",
                      [LOG_OFFER_ALL] = "all"},
        },
    [POLICY_SSD_ADMISSION] =
        {
            .key = "ssd-admission",
            .help = "What a full stride log takes in",
            .names = {[STRIDE_ADMIT_ADAPTIVE] = "adaptive",
                      [STRIDE_ADMIT_ALL] = "all",
                      [STRIDE_ADMIT_REUSED] = "reused"},
        },
    [POLICY_SSD_ORDER] =
        {
            .key = "ssd-order",
            .help = "Which track leaves the stride log next",
            .names = {[false] = "weighted", [true] = "lru"},
        },
    [POLICY_SSD_DEMOTED] =
        {
            .key = "ssd-demoted",
            .help = "Whether such a track serves until its stride is freed",
            .names = {[false] = "linger", [true] = "forget"},
        },
    [POLICY_WRITE_ORDER] =
        {
            .key = "write-order",
            .help = "Which modified data is destaged next",
            .of_journal = true,
            .names = {[WRITE_ORDER_WOW] = "wow",
                      [WRITE_ORDER_WOW_PAPER] = "wow-paper",
                      [WRITE_ORDER_WOW_PATENT] = "wow-patent",
                      [WRITE_ORDER_STOW] = "stow",
                      [WRITE_ORDER_CSCAN] = "cscan",
                      [WRITE_ORDER_LRW] = "lrw"},
        },
    [POLICY_DESTAGE_RATE] =
        {
            .key = "destage-rate",
            .help = "How destage follows the fill of the write cache",
            .of_journal = true,
            .names = {[DESTAGE_RATE_ADAPTIVE] = "adaptive",
                      [DESTAGE_RATE_LINEAR] = "linear",
                      [DESTAGE_RATE_FIXED] = "fixed"},
        },
};

struct stride_rules policy_stride_rules(const struct policy_choice *choice)
{
    return (struct stride_rules){
        .admission = choice->variants[POLICY_SSD_ADMISSION],
        .plain_lru = choice->variants[POLICY_SSD_ORDER],
        .forget_demoted = choice->variants[POLICY_SSD_DEMOTED],
    };
}

struct policy_syntax policy_syntax(enum policy_kind kind)
{
    struct policy_syntax syntax = {""};
    for (const char *const *name = policy_infos[kind].names; *name; name++) {
        size_t used = strlen(syntax.text);
        snprintf(syntax.text + used, sizeof syntax.text - used, "%s%s", used ? "|" : "", *name);
    }
    return syntax;
}

int policy_parse(enum policy_kind kind, const char *name, unsigned *variant, struct error *error)
{
    const struct policy_info *info = &policy_infos[kind];
    for (unsigned i = 0; info->names[i]; i++) {
        if (strcasecmp(info->names[i], name) == 0) {
            *variant = i;
            return 0;
        }
    }
    return error_set(error, EINVAL, "'%s' is no kind of %s; use %s", name, info->key,
                     policy_syntax(kind).text);
}
