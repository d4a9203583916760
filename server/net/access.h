/*
 * A volume's `allow` setting: entries separated by commas, of which a client must match one.
 *
 *     10.0.0.7, 10.0.0.0/8, fd00::/8     the client's address
 *     unix                               any client on a Unix socket
 *     localhost                          the same, or one from a loopback address
 *     cert:NAME                          a common or DNS name of a verified certificate
 *     psk:NAME                           the identity of a pre-shared key
 *     NAME                               either of those two
 *     iqn.…, eui.…, naa.…                an iSCSI initiator's name
 *
 * The form of an entry decides what it is compared with. So a certificate for "10.0.0.7" does not
 * pass as that address, and an initiator, which may claim any name, does not pass as a certificate.
 */
#pragma once

#include "server/net/address.h"

struct peer {
    struct address address;
    char *psk_identity;       /* or NULL */
    char **certificate_names; /* ends with NULL; or NULL */
};

/* Names the entry that is wrong. */
int access_check(const char *allow, struct error *error);
/* True if it has an entry that only TLS can prove. */
bool access_needs_tls(const char *allow);
/* A NULL or blank `allow` admits all. `initiator` is NULL for protocols that have none. */
bool access_admits(const char *allow, const struct peer *peer, const char *initiator);
