/*
 * The server's side of NBD's fixed newstyle handshake, as a state machine. It learns of exports and
 * sends its replies through a `struct nbd_host`. No step sends more than about 40 KiB, so the
 * caller can hold back a client that does not read.
 */
#pragma once

#include "base/util.h"
#include "proto/nbd/wire.h"

#define NBD_NAME_BYTES 128 /* with the NUL; no export has a longer name */
#define NBD_CONTEXTS_MAX 8
/* Longer options are skipped and refused, so a step never needs more bytes than this at once. */
#define NBD_OPTION_BYTES_MAX (12 * KIB)

struct nbd_name {
    char text[NBD_NAME_BYTES];
};

struct nbd_export {
    uint64_t size_bytes;
    bool read_only;
};

/* A context's id is its index. */
struct nbd_contexts {
    unsigned count;
    /* The export "VOLUME@SNAPSHOT" that changes are reported against; empty for allocation. */
    struct nbd_name snapshots[NBD_CONTEXTS_MAX];
};

/* What a client may not use does not exist for it. */
struct nbd_host {
    void (*send)(void *context, const void *data, size_t length);
    bool (*find)(void *context, const char *name, struct nbd_export *export);
    /* Like `find`, and opens the export and the snapshots for transmission. */
    bool (*attach)(void *context, const char *name, const struct nbd_contexts *contexts,
                   struct nbd_export *export);
    /* In sorted order, up to `most` names that begin with `prefix` and come after `after`. */
    size_t (*list)(void *context, const char *prefix, const char *after, struct nbd_name *names,
                   size_t most);
};

enum nbd_tls {
    NBD_TLS_OFF,
    NBD_TLS_OFFERED,
    NBD_TLS_REQUIRED,
    NBD_TLS_ACTIVE,
};

enum nbd_step {
    NBD_STEP_NEED_BYTES,
    NBD_STEP_CONTINUE,
    NBD_STEP_PAUSE,     /* a long listing is under way: step again when convenient */
    NBD_STEP_START_TLS, /* all bytes from here on must have come through TLS */
    NBD_STEP_TRANSMIT,
    NBD_STEP_CLOSE, /* once the replies have left; `complaint` says why, unless the client asked */
};

struct nbd_handshake {
    const struct nbd_host *host;
    void *context;
    enum nbd_tls tls;
    bool structured;
    const char *complaint;
    size_t listed_count; /* the exports in the last listing */

    /* The rest is private. */
    bool has_client_flags;
    uint32_t client_flags;
    uint32_t option;
    uint32_t skip_bytes; /* of an option that is too long */
    uint32_t refusal;
    const char *refusal_message;
    struct nbd_name listed; /* the last name of a listing that has paused */
    struct nbd_name contexts_export;
    struct nbd_contexts contexts;
};

/* Sends the greeting. */
void nbd_handshake_start(struct nbd_handshake *handshake, const struct nbd_host *host,
                         void *context, enum nbd_tls tls);
/* Answers all further options with this error. */
void nbd_handshake_refuse(struct nbd_handshake *handshake, uint32_t reply, const char *message);
/* Handles at most one message. Bytes beyond `*used` must be offered again. */
enum nbd_step nbd_handshake_step(struct nbd_handshake *handshake, const uint8_t *data,
                                 size_t length, size_t *used);
