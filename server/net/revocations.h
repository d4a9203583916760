/*
 * Judges a verified chain by the revocation lists in its store.
 *
 * OpenSSL's own check picks one list for each certificate and passes over those that it finds
 * unfit: from a renewed authority, a delta, an indirect one. Here every list counts.
 */
#pragma once

#include <openssl/x509.h>
#include <stdbool.h>

/* Adds the list if an authority in the store issued it, by name and by signature. */
bool revocations_add(X509_STORE *store, X509_CRL *list);
bool revocations_have_expired(const X509_CRL *list);
/* X509_V_OK, X509_V_ERR_CERT_REVOKED or X509_V_ERR_CRL_HAS_EXPIRED. */
int revocations_judge(X509_STORE_CTX *verified);
