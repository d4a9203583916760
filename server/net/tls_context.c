#include "server/net/tls_context.h"

#include <openssl/err.h>
#include <stdatomic.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "server/net/certificates.h"
#include "server/net/tls_stream.h"

/*
 * In the server's order. AES-128-GCM is the fastest, and a pre-shared key in TLS 1.3 needs SHA-256.
 * In TLS 1.2, only a client that has such a key offers those suites, so they come first.
 */
#define TLS13_SUITES "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384"
#define TLS12_SUITES                                                                               \
    "kDHEPSK+AES128+AESGCM:kECDHEPSK+CHACHA20:kDHEPSK+AESGCM:kECDHEPSK+AES:kPSK+AESGCM:"           \
    "ECDHE+AES128+AESGCM:ECDHE+AESGCM:ECDHE+CHACHA20:!aNULL"
#define SECURITY_LEVEL_MIN 2 /* 112 bits: RSA and Diffie-Hellman of 2048 bits */

struct tls_context {
    atomic_uint references;
    SSL_CTX *ssl;
    struct psk_table keys;
};

const char *tls_last_reason(void)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    ERR_clear_error();
    return reason ? reason : "no reason is known";
}

/* OpenSSL stops asking at the first key that it takes, so the last one found is the one in use. */
static unsigned find_psk(SSL *session, const char *identity, unsigned char *key, unsigned most)
{
    const struct tls_context *context = SSL_CTX_get_app_data(SSL_get_SSL_CTX(session));
    const struct psk *psk = identity ? psk_table_find(&context->keys, identity) : NULL;

    if (!psk || psk->key_bytes > most || !SSL_set_app_data(session, (void *)psk))
        return 0;
    memcpy(key, psk->key, psk->key_bytes);
    return (unsigned)psk->key_bytes;
}

const struct psk *tls_session_psk(const SSL *session)
{
    /*
     * A client can name an identity and then go on without its key. Since there are no tickets, a
     * TLS 1.3 session counts as reused only if the key was proven.
     */
    bool proven = SSL_version(session) >= TLS1_3_VERSION
                      ? SSL_session_reused(session)
                      : SSL_CIPHER_get_auth_nid(SSL_get_current_cipher(session)) == NID_auth_psk;
    return proven ? SSL_get_app_data(session) : NULL;
}

static int load_keys(struct tls_context *context, const char *path, struct error *error)
{
    char *text;
    int result = text_read_file(path, &text, error);

    if (result)
        return error_prefix(error, "psk-file");
    result = psk_table_parse(&context->keys, text, error);
    explicit_bzero(text, strlen(text));
    free(text);
    if (result) {
        struct error cause = *error;
        return error_set(
            error, cause.code,
            "%s: %s. Each line is IDENTITY:KEY, with a key from `openssl rand -hex 32`", path,
            cause.text);
    }
    SSL_CTX_set_psk_server_callback(context->ssl, find_psk);
    return 0;
}

static bool set_rules(struct tls_context *context)
{
    SSL_CTX *ssl = context->ssl;

    /* No resumption: every connection meets the revocation list and the keys as they are now. */
    SSL_CTX_set_session_cache_mode(ssl, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_options(ssl, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION |
                                 SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(ssl, SSL_MODE_RELEASE_BUFFERS);
    SSL_CTX_set_read_ahead(ssl, 1);
    SSL_CTX_set_default_read_buffer_len(ssl, TLS_READ_AHEAD_BYTES);
    if (SSL_CTX_get_security_level(ssl) < SECURITY_LEVEL_MIN)
        SSL_CTX_set_security_level(ssl, SECURITY_LEVEL_MIN);
    return SSL_CTX_set_session_id_context(ssl, (const uint8_t *)"strided", 7) &&
           SSL_CTX_set_app_data(ssl, context) && SSL_CTX_set_num_tickets(ssl, 0) &&
           SSL_CTX_set_min_proto_version(ssl, TLS1_2_VERSION) && SSL_CTX_set_dh_auto(ssl, 1) &&
           SSL_CTX_set_ciphersuites(ssl, TLS13_SUITES) &&
           SSL_CTX_set_cipher_list(ssl, TLS12_SUITES);
}

static int fill(struct tls_context *context, const struct tls_options *options, struct error *error)
{
    int result = 0;

    if (!options->certificates && !options->psk_file)
        return error_set(error, EINVAL,
                         "TLS is on but has no keys; set certificates or psk-file in [tls]");
    context->ssl = SSL_CTX_new(TLS_server_method());
    if (!context->ssl || !set_rules(context))
        return error_set(error, EINVAL, "cannot set up OpenSSL: %s", tls_last_reason());
    if (options->certificates)
        result =
            certificates_load(context->ssl, options->certificates, options->verify_peer, error);
    if (!result && options->psk_file)
        result = load_keys(context, options->psk_file, error);
    if (!result && options->certificates && options->psk_file && !options->verify_peer)
        log_warning("TLS clients need neither a certificate nor a key from psk-file; set "
                    "verify-peer = yes to require one of them");
    return result;
}

int tls_context_load(const struct tls_options *options, struct tls_context **loaded,
                     struct error *error)
{
    struct tls_context *context = must_calloc(1, sizeof *context);

    context->references = 1;
    int result = fill(context, options, error);
    ERR_clear_error();
    if (result)
        tls_context_release(context);
    else
        *loaded = context;
    return result;
}

struct tls_context *tls_context_hold(struct tls_context *context)
{
    context->references++;
    return context;
}

void tls_context_release(struct tls_context *context)
{
    if (--context->references)
        return;
    SSL_CTX_free(context->ssl);
    psk_table_clear(&context->keys);
    free(context);
}

SSL *tls_context_new_session(struct tls_context *context)
{
    return SSL_new(context->ssl);
}
