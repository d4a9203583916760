#include "server/net/certificates.h"

#include <fcntl.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "server/net/revocations.h"
#include "server/net/tls_context.h"

/* Takes what it wants from the PEM text. The error gets the file's path put before it. */
typedef int pem_reader(SSL_CTX *ssl, BIO *pem, struct error *error);

/* Pasting from a mail or a YAML file indents the lines, which OpenSSL does not take. */
static void unindent(char *text)
{
    char *to = text;

    for (const char *from = text; *from; from++)
        if (!strchr(" \t", *from) || (to > text && to[-1] != '\n'))
            *to++ = *from;
    memset(to, 0, strlen(to));
}

static int read_pem(SSL_CTX *ssl, const char *folder, const char *name, pem_reader *reader,
                    struct error *error)
{
    AUTO_FREE char *path = must_asprintf("%s/%s", folder, name), *text = NULL;
    int result = text_read_file(path, &text, error);

    if (result == -EILSEQ)
        return error_set(error, EINVAL, "%s is not PEM text; if it is DER, convert it with openssl",
                         path);
    if (result)
        return error_prefix(error, "certificates");
    unindent(text);
    BIO *pem = BIO_new_mem_buf(text, -1);
    ERR_clear_error();
    result = pem ? reader(ssl, pem, error) : error_set(error, ENOMEM, "out of memory");
    BIO_free(pem);
    explicit_bzero(text, strlen(text));
    return result ? error_prefix(error, "%s", path) : 0;
}

/* After the last item, tells the end of the file from damage. */
static int check_end(unsigned count, const char *what, struct error *error)
{
    if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE)
        return error_set(error, EINVAL, "%s %u is damaged (%s); copy the file again", what,
                         count + 1, tls_last_reason());
    return count ? 0 : error_set(error, EINVAL, "it holds no %s in PEM form", what);
}

static int read_chain(SSL_CTX *ssl, BIO *pem, struct error *error)
{
    unsigned count = 0;

    for (X509 *certificate; (certificate = PEM_read_bio_X509(pem, NULL, NULL, NULL)); count++) {
        long taken = count ? SSL_CTX_add1_chain_cert(ssl, certificate)
                           : SSL_CTX_use_certificate(ssl, certificate);
        if (X509_cmp_current_time(X509_get0_notAfter(certificate)) < 0)
            log_warning("server-cert.pem has expired and clients will refuse it; renew it and send "
                        "SIGHUP");
        X509_free(certificate);
        if (!taken)
            return error_set(error, EINVAL, "it cannot be used (%s); issue a new certificate",
                             tls_last_reason());
    }
    return check_end(count, "certificate", error);
}

static int refuse_passphrase(char *buffer, int size, int writing, void *asked)
{
    (void)buffer, (void)size, (void)writing;
    *(bool *)asked = true;
    return -1;
}

static int read_key(SSL_CTX *ssl, BIO *pem, struct error *error)
{
    bool encrypted = false;
    EVP_PKEY *key = PEM_read_bio_PrivateKey(pem, NULL, refuse_passphrase, &encrypted);

    if (!key)
        return error_set(error, EINVAL, "%s",
                         encrypted ? "it has a passphrase; remove that with `openssl pkey`"
                                   : "it holds no whole private key in PEM form");
    bool fits = SSL_CTX_use_PrivateKey(ssl, key) && SSL_CTX_check_private_key(ssl);
    EVP_PKEY_free(key);
    return fits ? 0
                : error_set(error, EINVAL, "it is not the key of server-cert.pem; replace both");
}

static int read_authorities(SSL_CTX *ssl, BIO *pem, struct error *error)
{
    unsigned count = 0;

    for (X509 *certificate; (certificate = PEM_read_bio_X509(pem, NULL, NULL, NULL)); count++) {
        bool taken = X509_STORE_add_cert(SSL_CTX_get_cert_store(ssl), certificate);
        X509_free(certificate);
        if (!taken)
            return error_set(error, EINVAL, "it cannot be used (%s)", tls_last_reason());
    }
    return check_end(count, "certificate", error);
}

static int read_revocations(SSL_CTX *ssl, BIO *pem, struct error *error)
{
    unsigned count = 0;

    for (X509_CRL *list; (list = PEM_read_bio_X509_CRL(pem, NULL, NULL, NULL)); count++) {
        bool taken = revocations_add(SSL_CTX_get_cert_store(ssl), list);
        if (revocations_have_expired(list))
            log_warning("a list in ca-crl.pem has expired, and without a current one its "
                        "authority's certificates are refused; renew it and send SIGHUP");
        X509_CRL_free(list);
        if (!taken)
            return error_set(error, EINVAL,
                             "no authority in ca-cert.pem signed it; add its signer there");
    }
    return check_end(count, "revocation list", error);
}

static int judge(X509_STORE_CTX *chain, void *unused)
{
    (void)unused;
    int verdict = X509_verify_cert(chain) > 0
                      ? revocations_judge(chain)
                      : X509_STORE_CTX_get_error(chain) ?: X509_V_ERR_UNSPECIFIED;
    X509_STORE_CTX_set_error(chain, verdict);
    return verdict == X509_V_OK;
}

/* Lets the handshake go on whatever the verdict; a certificate that failed proves no name. */
static int judge_leniently(X509_STORE_CTX *chain, void *unused)
{
    (void)judge(chain, unused);
    return 1;
}

static bool has_file(const char *folder, const char *name)
{
    AUTO_FREE char *path = must_asprintf("%s/%s", folder, name);

    /* A dangling link or a file that cannot be read must fail aloud, not count as absent. */
    return faccessat(AT_FDCWD, path, F_OK, AT_SYMLINK_NOFOLLOW) == 0 || errno != ENOENT;
}

int certificates_trust(SSL_CTX *ssl, const char *folder, struct error *error)
{
    /* An authority is trusted because it is in the file, whether or not it is a root. */
    X509_STORE_set_flags(SSL_CTX_get_cert_store(ssl), X509_V_FLAG_PARTIAL_CHAIN);
    SSL_CTX_set_cert_verify_callback(ssl, judge, NULL);
    int result = read_pem(ssl, folder, "ca-cert.pem", read_authorities, error);
    if (!result && has_file(folder, "ca-crl.pem"))
        result = read_pem(ssl, folder, "ca-crl.pem", read_revocations, error);
    return result;
}

int certificates_load(SSL_CTX *ssl, const char *folder, bool verify_peer, struct error *error)
{
    int result = read_pem(ssl, folder, "server-cert.pem", read_chain, error);

    if (!result)
        result = read_pem(ssl, folder, "server-key.pem", read_key, error);
    if (result || (!verify_peer && !has_file(folder, "ca-cert.pem")))
        return result;
    result = certificates_trust(ssl, folder, error);

    /* A certificate is asked for even where none is required, so that `allow` can name it. */
    SSL_CTX_set_verify(ssl, SSL_VERIFY_PEER | (verify_peer ? SSL_VERIFY_FAIL_IF_NO_PEER_CERT : 0),
                       NULL);
    if (!verify_peer)
        SSL_CTX_set_cert_verify_callback(ssl, judge_leniently, NULL);
    return result;
}

/* A name with a NUL inside could pass for its first part, and is left out. */
static void add_name(char ***names, size_t *count, const ASN1_STRING *string)
{
    unsigned char *name = NULL;
    int length = ASN1_STRING_to_UTF8(&name, string);

    if (length > 0 && !memchr(name, 0, (size_t)length)) {
        *names = must_realloc(*names, *count + 2, sizeof **names);
        (*names)[(*count)++] = must_asprintf("%.*s", length, name);
        (*names)[*count] = NULL;
    }
    OPENSSL_free(name);
}

char **certificate_names(const X509 *certificate)
{
    char **names = must_calloc(1, sizeof *names);
    size_t count = 0;
    const X509_NAME *subject = X509_get_subject_name(certificate);
    GENERAL_NAMES *others = X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL);

    for (int at = -1; (at = X509_NAME_get_index_by_NID(subject, NID_commonName, at)) >= 0;)
        add_name(&names, &count, X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, at)));
    for (int i = 0; i < sk_GENERAL_NAME_num(others); i++) {
        const GENERAL_NAME *other = sk_GENERAL_NAME_value(others, i);
        if (other->type == GEN_DNS)
            add_name(&names, &count, other->d.dNSName);
    }
    GENERAL_NAMES_free(others);
    return names;
}
