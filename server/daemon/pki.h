/* Fresh TLS credentials, under the file names that QEMU, libnbd and nbdkit expect. */
#pragma once

#include "base/error.h"

/*
 * Makes the folder with a certificate authority (ca-cert.pem, ca-key.pem), a server's and a
 * client's certificate and key, and keys.psk. The client is named "client" in both. The server's
 * certificate is good for localhost, the loopback addresses, and each name or address in `hosts`.
 */
int pki_create(const char *folder, const char *const *hosts, size_t host_count,
               struct error *error);
