#include "proto/iscsi/parameters.h"

#include <string.h>

#include "proto/iscsi/pdu.h"

#define LENGTH_MAX 0xffffff
#define FIELD(name) offsetof(struct iscsi_parameters, name)
#define NOT_KEPT SIZE_MAX

enum rule {
    LESSER,
    GREATER,
    BOTH_YES,
    EITHER_YES,
    DIGEST,
    REPORTING,
    DECLARED,
    OBSOLETE,
    IGNORED,
};

static const struct key {
    const char *name;
    enum rule rule;
    size_t field;
    uint32_t ours, lowest, highest;
} keys[] = {
    {"HeaderDigest", DIGEST, FIELD(header_digest), 0, 0, 0},
    {"DataDigest", DIGEST, FIELD(data_digest), 0, 0, 0},
    {"InitialR2T", EITHER_YES, FIELD(initial_r2t), false, 0, 0},
    {"ImmediateData", BOTH_YES, FIELD(immediate_data), true, 0, 0},
    {"FirstBurstLength", LESSER, FIELD(first_burst_bytes), ISCSI_FIRST_BURST_BYTES_MAX, 512,
     LENGTH_MAX},
    {"MaxBurstLength", LESSER, FIELD(burst_bytes), ISCSI_BURST_BYTES_MAX, 512, LENGTH_MAX},
    {"MaxRecvDataSegmentLength", DECLARED, FIELD(peer_segment_bytes), 0, 512, LENGTH_MAX},
    {"MaxConnections", LESSER, NOT_KEPT, 1, 1, 65535},
    {"MaxOutstandingR2T", LESSER, NOT_KEPT, 1, 1, 65535},
    {"ErrorRecoveryLevel", LESSER, NOT_KEPT, 0, 0, 2},
    {"DefaultTime2Wait", GREATER, NOT_KEPT, 0, 0, 3600},
    {"DefaultTime2Retain", LESSER, NOT_KEPT, 0, 0, 3600},
    {"DataPDUInOrder", EITHER_YES, NOT_KEPT, true, 0, 0},
    {"DataSequenceInOrder", EITHER_YES, NOT_KEPT, true, 0, 0},
    {"iSCSIProtocolLevel", LESSER, NOT_KEPT, 1, 0, 31},
    {"TaskReporting", REPORTING, NOT_KEPT, 0, 0, 0},
    {"IFMarker", BOTH_YES, NOT_KEPT, false, 0, 0},
    {"OFMarker", BOTH_YES, NOT_KEPT, false, 0, 0},
    {"IFMarkInt", OBSOLETE, NOT_KEPT, 0, 0, 0},
    {"OFMarkInt", OBSOLETE, NOT_KEPT, 0, 0, 0},
    {"InitiatorAlias", IGNORED, NOT_KEPT, 0, 0, 0},
};

static const char *const booleans[] = {"No", "Yes"};
static const char *const digests[] = {"None", "CRC32C"};
static const char *const reportings[] = {"RFC3720"};

void iscsi_parameters_init(struct iscsi_parameters *parameters)
{
    *parameters = (struct iscsi_parameters){
        .initial_r2t = true,
        .immediate_data = true,
        .first_burst_bytes = 64 * KIB,
        .burst_bytes = 256 * KIB,
        .peer_segment_bytes = 8 * KIB,
    };
}

static const struct key *find_key(const char *name)
{
    for (size_t i = 0; i < ARRAY_LENGTH(keys); i++)
        if (strcmp(keys[i].name, name) == 0)
            return &keys[i];
    return NULL;
}

/* False if the offer cannot be taken. `*word` is set if the answer is not a number. */
static bool settle(const struct key *key, const char *offer, uint32_t *result, const char **word)
{
    const char *const *words = booleans;
    int chosen = -1;
    switch (key->rule) {
    case LESSER:
    case GREATER:
    case DECLARED:
        if (!iscsi_parse_number(offer, result) || *result < key->lowest || *result > key->highest)
            return false;
        if (key->rule != DECLARED)
            *result = (key->rule == LESSER ? min_u64 : max_u64)(*result, key->ours);
        return true;
    case BOTH_YES:
    case EITHER_YES:
        chosen = iscsi_choose(offer, words, ARRAY_LENGTH(booleans));
        if (chosen >= 0)
            chosen = key->rule == BOTH_YES ? chosen && key->ours : chosen || key->ours;
        break;
    case DIGEST:
        words = digests;
        chosen = iscsi_choose(offer, words, ARRAY_LENGTH(digests));
        break;
    case REPORTING:
        words = reportings;
        chosen = iscsi_choose(offer, words, ARRAY_LENGTH(reportings));
        break;
    default:
        break;
    }
    if (chosen < 0)
        return false;
    *result = chosen;
    *word = words[chosen];
    return true;
}

void iscsi_negotiate(struct iscsi_parameters *parameters, const struct iscsi_pair *offer,
                     struct encoder *reply)
{
    const struct key *key = find_key(offer->key);
    const char *word = NULL;
    uint32_t result;
    if (key && key->rule == IGNORED)
        return;
    if (!key || !settle(key, offer->value, &result, &word)) {
        iscsi_text_add(reply, offer->key, "%s", key ? "Reject" : "NotUnderstood");
        return;
    }

    if (key->field != NOT_KEPT)
        memcpy((char *)parameters + key->field, &result, sizeof result);
    parameters->first_burst_bytes = min_u64(parameters->first_burst_bytes, parameters->burst_bytes);
    if (key->field == FIELD(first_burst_bytes))
        result = parameters->first_burst_bytes;

    if (word)
        iscsi_text_add(reply, key->name, "%s", word);
    else if (key->rule != DECLARED)
        iscsi_text_add(reply, key->name, "%u", result);
}

void iscsi_renegotiate(struct iscsi_parameters *parameters, const struct iscsi_pair *offer,
                       struct encoder *reply)
{
    const struct key *key = find_key(offer->key);
    if (key && key->rule != DECLARED && key->rule != IGNORED)
        iscsi_text_add(reply, key->name, "Reject");
    else
        iscsi_negotiate(parameters, offer, reply);
}
