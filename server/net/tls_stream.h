/*
 * TLS on a non-blocking socket. Output is packed into full records whatever its pieces are, and
 * several records leave in one system call.
 */
#pragma once

#include <sys/uio.h>

#include "server/net/access.h"
#include "server/net/tls_context.h"

#define TLS_RECORD_BYTES (16 * KIB)
#define TLS_READ_AHEAD_BYTES (64 * KIB)
#define TLS_BATCH_BYTES (8 * TLS_RECORD_BYTES)

struct tls_stream;
/* Work space that all streams of one thread share. Released with free(). */
struct tls_scratch;

/* Ciphertext that waits for a full socket is counted in `used_bytes`. */
struct tls_scratch *tls_scratch_create(size_t *used_bytes);

/* NULL if memory is short. The socket stays the caller's. */
struct tls_stream *tls_stream_create(struct tls_context *context, int socket,
                                     struct tls_scratch *scratch);
void tls_stream_destroy(struct tls_stream *stream);

/* -EAGAIN while it waits for the client. On success, fills in the names that the client proved. */
int tls_stream_handshake(struct tls_stream *stream, struct peer *peer, struct error *error);
void tls_forget_peer(struct peer *peer);
const char *tls_stream_version(const struct tls_stream *stream);

/* As readv(), with a negative errno. Sets `more` if a next call may give more with no new event. */
ssize_t tls_stream_receive(struct tls_stream *stream, const struct iovec *parts, size_t count,
                           bool *more);
/* Takes up to `most` bytes, at most TLS_BATCH_BYTES; -EAGAIN while earlier ones have not left. */
ssize_t tls_stream_send(struct tls_stream *stream, const struct iovec *parts, size_t count,
                        size_t most);
/* Every call above may leave ciphertext behind. -EAGAIN until the socket has taken it. */
int tls_stream_flush(struct tls_stream *stream);
/* Tells the client that no more comes, if the socket takes that at once. */
void tls_stream_close(struct tls_stream *stream);
