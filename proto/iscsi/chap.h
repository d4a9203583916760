/* The target's side of CHAP, one-way and mutual (RFC 7143, section 12.1.3; RFC 1994). */
#pragma once

#include "proto/iscsi/text.h"

#define CHAP_DIGEST_BYTES_MAX 32

/* Each is NULL if it is not set. The target's pair is for initiators that challenge it. */
struct chap_credentials {
    char *user, *secret;
    char *target_user, *target_secret;
};

/* The values of CHAP_A, CHAP_N, CHAP_R, CHAP_I and CHAP_C in one request, or NULL. */
struct chap_keys {
    const char *algorithms, *name, *response, *identifier, *challenge;
};

struct chap {
    unsigned algorithm;
    uint8_t identifier;
    uint8_t challenge[CHAP_DIGEST_BYTES_MAX];
    size_t challenge_bytes;
};

/* False if the key is not one of CHAP's. */
bool chap_collect(struct chap_keys *keys, const struct iscsi_pair *pair);

/* The two steps. Each returns NULL, or why the login fails, in words that hold no secret. */
const char *chap_challenge(struct chap *chap, const struct chap_keys *keys, struct encoder *reply);
const char *chap_verify(const struct chap *chap, const struct chap_credentials *credentials,
                        const struct chap_keys *keys, struct encoder *reply);

void chap_credentials_free(struct chap_credentials *credentials);
