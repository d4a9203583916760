/* The operational parameters of a session, and their negotiation (RFC 7143, section 13). */
#pragma once

#include "proto/iscsi/text.h"

#define ISCSI_FIRST_BURST_BYTES_MAX (64 * KIB)
#define ISCSI_BURST_BYTES_MAX (4 * MIB)

/* Only those that can end up with more than one value. Yes and CRC32C are 1. */
struct iscsi_parameters {
    uint32_t header_digest, data_digest;
    uint32_t initial_r2t, immediate_data;
    uint32_t first_burst_bytes, burst_bytes;
    uint32_t peer_segment_bytes; /* the most data that the initiator takes in one PDU */
};

void iscsi_parameters_init(struct iscsi_parameters *parameters);
/* Takes an offer of the login phase and adds the answer, if one is due, to `reply`. */
void iscsi_negotiate(struct iscsi_parameters *parameters, const struct iscsi_pair *offer,
                     struct encoder *reply);
/* The same after login, when most keys can no longer change. */
void iscsi_renegotiate(struct iscsi_parameters *parameters, const struct iscsi_pair *offer,
                       struct encoder *reply);
