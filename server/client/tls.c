#include "server/client/tls.h"

#include <openssl/err.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "server/net/certificates.h"
#include "server/net/psk.h"

const char *client_tls_failure(SSL *session)
{
    long verdict = SSL_get_verify_result(session);
    if (verdict != X509_V_OK)
        return X509_verify_cert_error_string(verdict);
    unsigned long code = ERR_peek_error();
    if (ERR_GET_LIB(code) != ERR_LIB_SSL ||
        ERR_GET_REASON(code) == SSL_R_UNEXPECTED_EOF_WHILE_READING)
        return NULL;
    return ERR_reason_error_string(code);
}

static unsigned offer_key(SSL *session, const char *hint, char *identity, unsigned identity_bytes,
                          unsigned char *key, unsigned key_bytes)
{
    const struct psk *psk = SSL_get_app_data(session);
    (void)hint;
    if (strlen(psk->identity) >= identity_bytes || psk->key_bytes > key_bytes)
        return 0;
    snprintf(identity, identity_bytes, "%s", psk->identity);
    memcpy(key, psk->key, psk->key_bytes);
    return (unsigned)psk->key_bytes;
}

/* No authority is trusted here, so a server that ignores the key cannot pass either. */
static int use_key(const struct link_options *options, SSL *session, struct psk_table *keys,
                   struct error *error)
{
    AUTO_FREE char *text = NULL;
    int result = text_read_file(options->psk_file, &text, error);
    if (result)
        return result;
    if (psk_table_parse(keys, text, error))
        return error_prefix(error, "%s", options->psk_file);
    const struct psk *psk =
        options->psk_identity ? psk_table_find(keys, options->psk_identity) : keys->keys;
    if (!psk)
        return error_set(error, ENOENT, "%s has no key for that identity", options->psk_file);
    SSL_set_psk_client_callback(session, offer_key);
    return SSL_set_app_data(session, (void *)psk) ? 0 : error_set(error, ENOMEM, "out of memory");
}

static int use_certificates(const struct link_options *options, SSL *session, struct error *error)
{
    SSL_CTX *context = SSL_get_SSL_CTX(session);
    const char *folder = options->certificates, *name = options->hostname;

    if (name && !X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), name) &&
        !SSL_set1_host(session, name))
        return error_set(error, EINVAL, "\"%s\" is no host name", name);
    if (!folder)
        return SSL_CTX_set_default_verify_paths(context)
                   ? 0
                   : error_set(error, ENOENT,
                               "the system has no authorities; use --tls-certificates");

    AUTO_FREE char *certificate = must_asprintf("%s/client-cert.pem", folder);
    AUTO_FREE char *key = must_asprintf("%s/client-key.pem", folder);
    if (certificates_trust(context, folder, error))
        return error_prefix(error, "cannot load what must vouch for the server");
    if (!access(certificate, F_OK) &&
        (SSL_use_certificate_chain_file(session, certificate) != 1 ||
         SSL_use_PrivateKey_file(session, key, SSL_FILETYPE_PEM) != 1))
        return error_set(error, EINVAL, "cannot load %s with %s; both must be readable, and match",
                         certificate, key);
    return 0;
}

int client_tls_start(const struct link_options *options, int socket, SSL **session,
                     struct error *error)
{
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());
    *session = context ? SSL_new(context) : NULL;
    SSL_CTX_free(context);
    if (!*session || !SSL_set_min_proto_version(*session, TLS1_2_VERSION) ||
        !SSL_set_fd(*session, socket))
        return error_set(error, ENOMEM, "cannot set up OpenSSL");
    SSL_set_verify(*session, SSL_VERIFY_PEER, NULL);

    struct psk_table keys = {0};
    int result = options->psk_file ? use_key(options, *session, &keys, error)
                                   : use_certificates(options, *session, error);
    ERR_clear_error();
    if (!result && SSL_connect(*session) != 1) {
        const char *reason = client_tls_failure(*session);
        result = error_set(error, reason ? EACCES : ENOTCONN,
                           "TLS with %s failed: %s; check the certificates or the key, and that "
                           "the server has a [tls] section",
                           address_format(&options->address).text, reason ? reason : "no answer");
    }
    psk_table_clear(&keys);
    return result;
}

void client_tls_end(SSL *session)
{
    if (session && SSL_is_init_finished(session))
        SSL_shutdown(session);
    SSL_free(session);
}
