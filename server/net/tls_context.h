/* The certificates, keys and rules of TLS, as loaded at one time. */
#pragma once

#include <openssl/ssl.h>

#include "server/net/net.h"
#include "server/net/psk.h"

struct tls_context;

int tls_context_load(const struct tls_options *options, struct tls_context **loaded,
                     struct error *error);
/* Counted, so that a connection keeps the context that it began with through a reload. */
struct tls_context *tls_context_hold(struct tls_context *context);
void tls_context_release(struct tls_context *context);

/* A session for a new connection, or NULL. The context must be held as long as it lives. */
SSL *tls_context_new_session(struct tls_context *context);
/* The pre-shared key that a finished handshake rests on, or NULL. */
const struct psk *tls_session_psk(const SSL *session);
/* OpenSSL's reason for the last failure on this thread. Clears it. */
const char *tls_last_reason(void);
