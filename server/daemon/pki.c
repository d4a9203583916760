#include "server/daemon/pki.h"

#include <arpa/inet.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "server/config/secret.h"

#define VALID_DAYS 3650
#define CLOCK_SKEW_S 86400
#define SERIAL_BITS 127

struct identity {
    const char *file_prefix, *common_name;
    const char *purpose; /* NULL for the authority */
    const char *other_names;
    EVP_PKEY *key;
    X509 *certificate;
};

static bool add_extension(X509 *certificate, X509 *issuer, int id, const char *value)
{
    X509V3_CTX context = {0};
    if (!value)
        return true;
    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, id, value);
    bool added = extension && X509_add_ext(certificate, extension, -1);
    X509_EXTENSION_free(extension);
    return added;
}

static bool set_serial(X509 *certificate)
{
    BIGNUM *serial = BN_new();
    bool set = serial && BN_rand(serial, SERIAL_BITS, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
               BN_to_ASN1_INTEGER(serial, X509_get_serialNumber(certificate));
    BN_free(serial);
    return set;
}

/* QEMU refuses a certificate whose critical key usage lacks keyEncipherment, so it is not critical.
 */
static bool issue(struct identity *subject, const struct identity *authority)
{
    bool is_authority = subject == authority;
    X509 *made = subject->certificate = X509_new(), *issuer = authority->certificate;
    subject->key = EVP_EC_gen("P-256");

    return made && subject->key && X509_set_version(made, X509_VERSION_3) && set_serial(made) &&
           X509_gmtime_adj(X509_getm_notBefore(made), -CLOCK_SKEW_S) &&
           X509_time_adj_ex(X509_getm_notAfter(made), VALID_DAYS, 0, NULL) &&
           X509_NAME_add_entry_by_txt(X509_get_subject_name(made), "CN", MBSTRING_UTF8,
                                      (const unsigned char *)subject->common_name, -1, -1, 0) &&
           X509_set_issuer_name(made, X509_get_subject_name(issuer)) &&
           X509_set_pubkey(made, subject->key) &&
           add_extension(made, issuer, NID_basic_constraints,
                         is_authority ? "critical,CA:TRUE" : "critical,CA:FALSE") &&
           add_extension(made, issuer, NID_key_usage,
                         is_authority ? "critical,keyCertSign,cRLSign" : "digitalSignature") &&
           add_extension(made, issuer, NID_subject_key_identifier, "hash") &&
           add_extension(made, issuer, NID_authority_key_identifier, "keyid:always") &&
           add_extension(made, issuer, NID_ext_key_usage, subject->purpose) &&
           add_extension(made, issuer, NID_subject_alt_name, subject->other_names) &&
           X509_sign(made, authority->key, EVP_sha256());
}

static int refuse(const struct identity *identity, struct error *error)
{
    const char *reason = ERR_reason_error_string(ERR_get_error());
    return error_set(error, EINVAL, "OpenSSL cannot make the %s certificate: %s",
                     identity->file_prefix, reason ? reason : "it gives no reason");
}

static int save(const char *folder, const struct identity *identity, bool key, struct error *error)
{
    AUTO_FREE char *path =
        must_asprintf("%s/%s-%s.pem", folder, identity->file_prefix, key ? "key" : "cert");
    BIO *memory = BIO_new(BIO_s_secmem());
    char *text;
    int result;

    if (memory && (key ? PEM_write_bio_PrivateKey(memory, identity->key, NULL, NULL, 0, NULL, NULL)
                       : PEM_write_bio_X509(memory, identity->certificate))) {
        size_t length = (size_t)BIO_get_mem_data(memory, &text);
        result = file_create(path, key ? 0600 : 0644, text, length, length, error);
    } else {
        result = refuse(identity, error);
    }
    BIO_free(memory);
    return result;
}

static char *list_names(const char *const *hosts, size_t count)
{
    char *names = must_strdup("DNS:localhost,IP:127.0.0.1,IP:::1");
    for (size_t i = 0; i < count; i++) {
        struct in6_addr address;
        bool numeric =
            inet_pton(AF_INET, hosts[i], &address) || inet_pton(AF_INET6, hosts[i], &address);
        AUTO_FREE char *before = names;
        names = must_asprintf("%s,%s:%s", before, numeric ? "IP" : "DNS", hosts[i]);
    }
    return names;
}

int pki_create(const char *folder, const char *const *hosts, size_t host_count, struct error *error)
{
    AUTO_FREE char *names = list_names(hosts, host_count);
    AUTO_FREE char *keys = must_asprintf("%s/keys.psk", folder);
    struct identity identities[] = {
        {.file_prefix = "ca", .common_name = "strided authority"},
        {"server", "localhost", "serverAuth", .other_names = names},
        {"client", "client", .purpose = "clientAuth"},
    };

    int result = folder_create(folder, 0755, error);
    for (size_t i = 0; !result && i < ARRAY_LENGTH(identities); i++) {
        result = issue(&identities[i], &identities[0]) ? 0 : refuse(&identities[i], error);
        if (!result)
            result = save(folder, &identities[i], true, error);
        if (!result)
            result = save(folder, &identities[i], false, error);
    }
    for (size_t i = 0; i < ARRAY_LENGTH(identities); i++) {
        X509_free(identities[i].certificate);
        EVP_PKEY_free(identities[i].key);
    }
    return result ? result : secret_create(keys, "client:", error);
}
