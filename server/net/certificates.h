/*
 * A folder of X.509 files, laid out as QEMU and nbdkit have it: server-cert.pem, server-key.pem,
 * ca-cert.pem (needed to verify clients) and ca-crl.pem (optional).
 */
#pragma once

#include <openssl/ssl.h>

#include "base/error.h"

/* Has peers judged by ca-cert.pem and ca-crl.pem. For a client; certificates_load() includes it. */
int certificates_trust(SSL_CTX *ssl, const char *folder, struct error *error);
int certificates_load(SSL_CTX *ssl, const char *folder, bool verify_peer, struct error *error);
/* Its common and DNS names, ending with NULL. The caller frees each, and the array. */
char **certificate_names(const X509 *certificate);
