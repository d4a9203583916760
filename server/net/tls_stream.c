#include "server/net/tls_stream.h"

#include <openssl/err.h>
#include <pthread.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/net/certificates.h"

#define RECORD_OVERHEAD_BYTES 128
#define CIPHER_BYTES                                                                               \
    (TLS_BATCH_BYTES / TLS_RECORD_BYTES * (TLS_RECORD_BYTES + RECORD_OVERHEAD_BYTES))
/* Only a client that asks for new keys again and again without reading could pass this. */
#define UNSENT_BYTES_MAX (2 * CIPHER_BYTES)

/* Empty between calls. */
struct tls_scratch {
    uint8_t record[TLS_RECORD_BYTES];
    uint8_t cipher[CIPHER_BYTES];
    size_t cipher_bytes;
    size_t *used_bytes;
};

struct tls_stream {
    struct tls_context *context;
    struct tls_scratch *scratch;
    SSL *session;
    int socket;
    int failure;  /* a negative errno, for good */
    bool drained; /* the socket had no more in this call, so asking again would be in vain */
    uint8_t *unsent;
    size_t unsent_from, unsent_to;
};

struct tls_scratch *tls_scratch_create(size_t *used_bytes)
{
    struct tls_scratch *scratch = must_calloc(1, sizeof *scratch);
    scratch->used_bytes = used_bytes;
    return scratch;
}

/* Returns how much the socket took. */
static size_t send_cipher(struct tls_stream *stream, const uint8_t *data, size_t length)
{
    ssize_t sent = send(stream->socket, data, length, MSG_NOSIGNAL);

    if (sent < 0 && errno != EAGAIN && errno != EINTR)
        stream->failure = -errno;
    return sent < 0 ? 0 : (size_t)sent;
}

static void drop_unsent(struct tls_stream *stream)
{
    *stream->scratch->used_bytes -= stream->unsent_to;
    free(stream->unsent);
    stream->unsent = NULL;
    stream->unsent_from = stream->unsent_to = 0;
}

/* Empties the scratch space: into the socket, and the rest into the stream's own memory. */
static void push_cipher(struct tls_stream *stream)
{
    struct tls_scratch *scratch = stream->scratch;
    size_t length = scratch->cipher_bytes;

    scratch->cipher_bytes = 0;
    if (length == 0)
        return;
    size_t sent = stream->unsent ? 0 : send_cipher(stream, scratch->cipher, length);
    size_t left = length - sent;
    if (left == 0 || stream->failure)
        return;

    uint8_t *unsent = NULL;
    if (stream->unsent_to + left <= UNSENT_BYTES_MAX)
        unsent = realloc(stream->unsent, stream->unsent_to + left);
    if (!unsent) {
        stream->failure = -ENOBUFS;
        return;
    }
    memcpy(unsent + stream->unsent_to, scratch->cipher + sent, left);
    stream->unsent = unsent;
    stream->unsent_to += left;
    *scratch->used_bytes += left;
}

int tls_stream_flush(struct tls_stream *stream)
{
    if (!stream->unsent)
        return stream->failure;
    stream->unsent_from += send_cipher(stream, stream->unsent + stream->unsent_from,
                                       stream->unsent_to - stream->unsent_from);
    if (stream->unsent_from < stream->unsent_to)
        return stream->failure ?: -EAGAIN;
    drop_unsent(stream);
    return stream->failure;
}

/* OpenSSL's way to the socket. Writing never has to be retried. */

static int bio_write(BIO *bio, const char *data, int length)
{
    struct tls_stream *stream = BIO_get_data(bio);
    struct tls_scratch *scratch = stream->scratch;
    size_t part = min_u64((size_t)length, CIPHER_BYTES);

    if (scratch->cipher_bytes + part > CIPHER_BYTES)
        push_cipher(stream);
    memcpy(scratch->cipher + scratch->cipher_bytes, data, part);
    scratch->cipher_bytes += part;
    return (int)part;
}

static int bio_read(BIO *bio, char *data, int length)
{
    struct tls_stream *stream = BIO_get_data(bio);

    BIO_clear_retry_flags(bio);
    if (!stream->drained) {
        ssize_t got = recv(stream->socket, data, (size_t)length, 0);
        stream->drained = got < length;
        if (got == 0)
            BIO_set_flags(bio, BIO_FLAGS_IN_EOF);
        if (got >= 0)
            return (int)got;
        if (errno != EAGAIN && errno != EINTR) {
            stream->failure = -errno;
            return -1;
        }
    }
    BIO_set_retry_read(bio);
    return -1;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    (void)number, (void)pointer;
    if (command == BIO_CTRL_EOF)
        return BIO_test_flags(bio, BIO_FLAGS_IN_EOF) != 0;
    return command == BIO_CTRL_FLUSH;
}

static BIO_METHOD *bio_method;

static void make_bio_method(void)
{
    bio_method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "strided");
    if (!bio_method || !BIO_meth_set_write(bio_method, bio_write) ||
        !BIO_meth_set_read(bio_method, bio_read) || !BIO_meth_set_ctrl(bio_method, bio_control))
        log_fatal("cannot set up OpenSSL: %s", tls_last_reason());
}

struct tls_stream *tls_stream_create(struct tls_context *context, int socket,
                                     struct tls_scratch *scratch)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct tls_stream *stream = calloc(1, sizeof *stream);

    if (!stream)
        return NULL;
    pthread_once(&once, make_bio_method);
    stream->context = tls_context_hold(context);
    stream->scratch = scratch;
    stream->socket = socket;
    stream->session = tls_context_new_session(context);
    BIO *bio = stream->session ? BIO_new(bio_method) : NULL;
    if (!bio) {
        tls_stream_destroy(stream);
        return NULL;
    }
    BIO_set_data(bio, stream);
    BIO_set_init(bio, 1);
    SSL_set_bio(stream->session, bio, bio);
    return stream;
}

void tls_stream_destroy(struct tls_stream *stream)
{
    if (!stream)
        return;
    drop_unsent(stream);
    SSL_free(stream->session);
    tls_context_release(stream->context);
    free(stream);
}

static void learn_peer(const SSL *session, struct peer *peer)
{
    const struct psk *psk = tls_session_psk(session);
    const X509 *certificate = SSL_get0_peer_certificate(session);

    if (psk)
        peer->psk_identity = must_strdup(psk->identity);
    if (certificate && SSL_get_verify_result(session) == X509_V_OK)
        peer->certificate_names = certificate_names(certificate);
}

void tls_forget_peer(struct peer *peer)
{
    for (char **name = peer->certificate_names; name && *name; name++)
        free(*name);
    free(peer->certificate_names);
    free(peer->psk_identity);
}

static const char *explain_failure(const struct tls_stream *stream)
{
    long verdict = SSL_get_verify_result(stream->session);

    if (!ERR_peek_last_error())
        return stream->failure ? strerror(-stream->failure) : "the client hung up";
    switch (ERR_GET_REASON(ERR_peek_last_error())) {
    case SSL_R_CERTIFICATE_VERIFY_FAILED:
        return X509_verify_cert_error_string(verdict);
    case SSL_R_BINDER_DOES_NOT_VERIFY:
    case SSL_R_DECRYPTION_FAILED_OR_BAD_RECORD_MAC:
        return "its pre-shared key is wrong, or a record was damaged";
    case SSL_R_PSK_IDENTITY_NOT_FOUND:
        return "its identity is not in psk-file";
    case SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE:
        return "it has no certificate and no known pre-shared key, and verify-peer is on";
    default:
        return tls_last_reason();
    }
}

int tls_stream_handshake(struct tls_stream *stream, struct peer *peer, struct error *error)
{
    ERR_clear_error();
    stream->drained = false;
    int result = SSL_accept(stream->session);
    push_cipher(stream);

    if (result == 1)
        learn_peer(stream->session, peer);
    else if (SSL_get_error(stream->session, result) == SSL_ERROR_WANT_READ)
        return -EAGAIN;
    else
        error_format(error, EPROTO, "the TLS handshake failed: %s", explain_failure(stream));
    ERR_clear_error();
    return result == 1 ? 0 : -EPROTO;
}

const char *tls_stream_version(const struct tls_stream *stream)
{
    return SSL_get_version(stream->session);
}

/* Adds to `total`. Returns 1 once the part is full, 0 at the end, or a negative errno. */
static int fill_part(struct tls_stream *stream, const struct iovec *part, size_t *total)
{
    for (size_t at = 0, got; at < part->iov_len; at += got, *total += got) {
        if (stream->failure)
            return stream->failure;
        if (stream->drained && !SSL_has_pending(stream->session))
            return -EAGAIN;
        if (SSL_read_ex(stream->session, (uint8_t *)part->iov_base + at, part->iov_len - at, &got))
            continue;
        int code = SSL_get_error(stream->session, 0);
        if (code == SSL_ERROR_WANT_READ)
            return -EAGAIN;
        ERR_clear_error();
        if (code == SSL_ERROR_ZERO_RETURN)
            return 0;
        return stream->failure = stream->failure ?: -EPROTO;
    }
    return 1;
}

ssize_t tls_stream_receive(struct tls_stream *stream, const struct iovec *parts, size_t count,
                           bool *more)
{
    size_t total = 0;
    int result = 1;

    stream->drained = false;
    for (size_t i = 0; i < count && result == 1; i++)
        result = fill_part(stream, &parts[i], &total);
    push_cipher(stream);
    *more = total && result != -EAGAIN;
    return total ? (ssize_t)total : result;
}

struct cursor {
    const struct iovec *part, *end;
    size_t at;
};

/* The next record's bytes: in place if one part has them all, else gathered in `record`. */
static size_t next_record(struct cursor *cursor, uint8_t *record, const uint8_t **data)
{
    size_t length = 0;

    *data = record;
    while (length < TLS_RECORD_BYTES && cursor->part < cursor->end) {
        const uint8_t *from = (const uint8_t *)cursor->part->iov_base + cursor->at;
        size_t piece = min_u64(cursor->part->iov_len - cursor->at, TLS_RECORD_BYTES - length);
        if (piece == TLS_RECORD_BYTES)
            *data = from;
        else
            memcpy(record + length, from, piece);
        length += piece;
        cursor->at += piece;
        if (cursor->at == cursor->part->iov_len)
            cursor->part++, cursor->at = 0;
    }
    return length;
}

ssize_t tls_stream_send(struct tls_stream *stream, const struct iovec *parts, size_t count,
                        size_t most)
{
    struct cursor cursor = {parts, parts + count, 0};
    size_t total = 0;
    int result = tls_stream_flush(stream);

    if (result)
        return result;
    while (total < most && cursor.part < cursor.end && !stream->failure) {
        const uint8_t *data;
        size_t written, length = next_record(&cursor, stream->scratch->record, &data);
        if (!SSL_write_ex(stream->session, data, length, &written)) {
            ERR_clear_error();
            stream->failure = -EPROTO;
        }
        total += length;
    }
    push_cipher(stream);
    return stream->failure ?: (ssize_t)total;
}

void tls_stream_close(struct tls_stream *stream)
{
    if (stream->failure)
        return;
    (void)SSL_shutdown(stream->session); /* the client's answer is not waited for */
    ERR_clear_error();
    push_cipher(stream);
}
