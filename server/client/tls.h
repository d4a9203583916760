/* The client's side of TLS on the control port. */
#pragma once

#include <openssl/ssl.h>

#include "server/client/link.h"

/* Runs the handshake. `*session` needs client_tls_end() after a failure too. */
int client_tls_start(const struct link_options *options, int socket, SSL **session,
                     struct error *error);
/* Why the last call on the session failed, or NULL if TLS itself was not the cause. */
const char *client_tls_failure(SSL *session);
/* NULL is ignored. */
void client_tls_end(SSL *session);
