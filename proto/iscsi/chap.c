#include "proto/iscsi/chap.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

#include "base/random.h"

#define PEER_CHALLENGE_BYTES_MAX 1024
#define NAME_MAX_BYTES 255

/* IANA's numbers, and the hash functions that they stand for. */
static const char *const algorithm_numbers[] = {"5", "6", "7", "8"};
static const EVP_MD *(*const algorithms[])(void) = {EVP_md5, EVP_sha1, EVP_sha256, EVP_sha3_256};

bool chap_collect(struct chap_keys *keys, const struct iscsi_pair *pair)
{
    static const char *const names[] = {"CHAP_A", "CHAP_N", "CHAP_R", "CHAP_I", "CHAP_C"};
    const char **values[] = {&keys->algorithms, &keys->name, &keys->response, &keys->identifier,
                             &keys->challenge};
    for (size_t i = 0; i < ARRAY_LENGTH(names); i++) {
        if (strcmp(pair->key, names[i]) == 0) {
            *values[i] = pair->value;
            return true;
        }
    }
    return false;
}

const char *chap_challenge(struct chap *chap, const struct chap_keys *keys, struct encoder *reply)
{
    int chosen = iscsi_choose(keys->algorithms ? keys->algorithms : "", algorithm_numbers,
                              ARRAY_LENGTH(algorithm_numbers));
    if (chosen < 0)
        return "it offers none of the CHAP algorithms MD5, SHA-1, SHA-256 and SHA3-256";
    chap->algorithm = chosen;
    chap->challenge_bytes = EVP_MD_get_size(algorithms[chosen]());
    random_bytes(&chap->identifier, 1);
    random_bytes(chap->challenge, chap->challenge_bytes);

    iscsi_text_add(reply, "CHAP_A", "%s", algorithm_numbers[chosen]);
    iscsi_text_add(reply, "CHAP_I", "%u", chap->identifier);
    iscsi_text_add_binary(reply, "CHAP_C", chap->challenge, chap->challenge_bytes);
    return NULL;
}

/* The response is as long as the target's own challenge. */
static bool respond(const struct chap *chap, uint8_t identifier, const char *secret,
                    const uint8_t *challenge, size_t challenge_bytes, uint8_t *response)
{
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    bool done = context && EVP_DigestInit_ex(context, algorithms[chap->algorithm](), NULL) &&
                EVP_DigestUpdate(context, &identifier, 1) &&
                EVP_DigestUpdate(context, secret, strlen(secret)) &&
                EVP_DigestUpdate(context, challenge, challenge_bytes) &&
                EVP_DigestFinal_ex(context, response, NULL);
    EVP_MD_CTX_free(context);
    return done;
}

static const char *prove_target(const struct chap *chap, const struct chap_credentials *credentials,
                                const struct chap_keys *keys, struct encoder *reply)
{
    if (!credentials->target_user || !credentials->target_secret)
        return "it asks for mutual CHAP; set chap-target-user and chap-target-secret";
    if (strlen(credentials->target_user) > NAME_MAX_BYTES)
        return "chap-target-user is longer than 255 bytes; shorten it";
    /* With one secret both ways, the target would answer its own challenges for anyone. */
    if (strcmp(credentials->secret, credentials->target_secret) == 0)
        return "chap-secret and chap-target-secret are the same; change one";

    uint8_t challenge[PEER_CHALLENGE_BYTES_MAX], response[CHAP_DIGEST_BYTES_MAX];
    uint32_t identifier;
    size_t length =
        keys->challenge ? iscsi_parse_binary(keys->challenge, challenge, sizeof challenge) : 0;
    if (!length || !keys->identifier || !iscsi_parse_number(keys->identifier, &identifier) ||
        identifier > UINT8_MAX)
        return "its CHAP challenge is malformed";
    if (length == chap->challenge_bytes && memcmp(challenge, chap->challenge, length) == 0)
        return "it sent the target's CHAP challenge back";
    if (!respond(chap, identifier, credentials->target_secret, challenge, length, response))
        return "OpenSSL lacks the CHAP algorithm that it chose";

    iscsi_text_add(reply, "CHAP_N", "%s", credentials->target_user);
    iscsi_text_add_binary(reply, "CHAP_R", response, chap->challenge_bytes);
    return NULL;
}

const char *chap_verify(const struct chap *chap, const struct chap_credentials *credentials,
                        const struct chap_keys *keys, struct encoder *reply)
{
    uint8_t given[CHAP_DIGEST_BYTES_MAX], expected[CHAP_DIGEST_BYTES_MAX];
    size_t length = chap->challenge_bytes;
    if (!keys->name || !keys->response ||
        iscsi_parse_binary(keys->response, given, sizeof given) != length)
        return "its CHAP response is missing or malformed";
    if (!respond(chap, chap->identifier, credentials->secret, chap->challenge, length, expected))
        return "OpenSSL lacks the CHAP algorithm that it chose";
    if (CRYPTO_memcmp(given, expected, length) != 0 || strcmp(keys->name, credentials->user) != 0)
        return "its CHAP user or secret is wrong";
    return keys->identifier || keys->challenge ? prove_target(chap, credentials, keys, reply)
                                               : NULL;
}

static void free_secret(char *secret)
{
    if (secret)
        explicit_bzero(secret, strlen(secret));
    free(secret);
}

void chap_credentials_free(struct chap_credentials *credentials)
{
    free(credentials->user);
    free(credentials->target_user);
    free_secret(credentials->secret);
    free_secret(credentials->target_secret);
    *credentials = (struct chap_credentials){0};
}
