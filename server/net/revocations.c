#include "server/net/revocations.h"

#include <openssl/x509v3.h>

typedef STACK_OF(X509_OBJECT) store_objects;

/* These two give NULL for an object of the other kind. */
static X509 *authority_at(store_objects *objects, int index)
{
    return X509_OBJECT_get0_X509(sk_X509_OBJECT_value(objects, index));
}

static X509_CRL *list_at(store_objects *objects, int index)
{
    return X509_OBJECT_get0_X509_CRL(sk_X509_OBJECT_value(objects, index));
}

static bool bears_name(const X509_CRL *list, const X509_NAME *issuer)
{
    return X509_NAME_cmp(X509_CRL_get_issuer(list), issuer) == 0;
}

bool revocations_add(X509_STORE *store, X509_CRL *list)
{
    store_objects *objects = X509_STORE_get0_objects(store);

    for (int i = 0; i < sk_X509_OBJECT_num(objects); i++) {
        X509 *authority = authority_at(objects, i);
        if (authority && bears_name(list, X509_get_subject_name(authority)) &&
            X509_CRL_verify(list, X509_get0_pubkey(authority)) == 1)
            return X509_STORE_add_crl(store, list);
    }
    return false;
}

bool revocations_have_expired(const X509_CRL *list)
{
    const ASN1_TIME *next_update = X509_CRL_get0_nextUpdate(list);
    return next_update && X509_cmp_current_time(next_update) <= 0;
}

static int judge_certificate(store_objects *objects, X509 *certificate)
{
    bool has_list = false, has_current_base = false;

    for (int i = 0; i < sk_X509_OBJECT_num(objects); i++) {
        X509_CRL *list = list_at(objects, i);
        X509_REVOKED *entry;
        if (!list)
            continue;
        /* It heeds the issuers that an indirect list names. 2 is an entry that lifts a hold. */
        if (X509_CRL_get0_by_cert(list, &entry, certificate) == 1)
            return X509_V_ERR_CERT_REVOKED;
        if (!bears_name(list, X509_get_issuer_name(certificate)))
            continue;
        has_list = true;
        has_current_base |=
            !revocations_have_expired(list) && X509_CRL_get_ext_by_NID(list, NID_delta_crl, -1) < 0;
    }
    return has_list && !has_current_base ? X509_V_ERR_CRL_HAS_EXPIRED : X509_V_OK;
}

static X509 *find_issuer(store_objects *objects, X509 *certificate)
{
    for (int i = 0; i < sk_X509_OBJECT_num(objects); i++) {
        X509 *authority = authority_at(objects, i);
        if (authority && authority != certificate &&
            X509_check_issued(authority, certificate) == X509_V_OK)
            return authority;
    }
    return NULL;
}

int revocations_judge(X509_STORE_CTX *verified)
{
    STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(verified);
    X509_STORE *store = X509_STORE_CTX_get0_store(verified);
    X509 *certificate = NULL;
    int verdict = X509_V_OK;

    /* A look-up on another thread may sort the store. */
    if (!X509_STORE_lock(store))
        return X509_V_ERR_UNSPECIFIED;
    store_objects *objects = X509_STORE_get0_objects(store);
    /* The chain ends at the first trusted authority, but one above that may be revoked too. */
    int most = sk_X509_num(chain) + sk_X509_OBJECT_num(objects);
    for (int i = 0; i < most && verdict == X509_V_OK; i++) {
        certificate =
            i < sk_X509_num(chain) ? sk_X509_value(chain, i) : find_issuer(objects, certificate);
        if (!certificate)
            break;
        verdict = judge_certificate(objects, certificate);
    }
    X509_STORE_unlock(store);
    return verdict;
}
