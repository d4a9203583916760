/* NBD's requests and replies, once an export is chosen. */
#pragma once

#include "base/util.h"
#include "proto/nbd/wire.h"

#define NBD_PAYLOAD_BYTES_MAX (32 * MIB)

struct nbd_request {
    uint16_t flags, command;
    uint32_t length;
    uint64_t cookie, offset;
};

/* What a request is checked against. */
struct nbd_terms {
    uint64_t size_bytes;
    bool read_only;
    bool structured;
    bool has_contexts;
};

struct nbd_verdict {
    enum nbd_error error;
    const char *message; /* for a person; NULL with NBD_OK */
};

/* False if the magic is wrong, which means that the stream has lost its framing. */
bool nbd_request_parse(const uint8_t bytes[NBD_REQUEST_BYTES], struct nbd_request *request);
/* A write's payload follows it even if it is refused. */
struct nbd_verdict nbd_request_check(const struct nbd_request *request,
                                     const struct nbd_terms *terms);
bool nbd_request_modifies(const struct nbd_request *request);
/* For 0 or a negative errno from storage. */
struct nbd_verdict nbd_verdict_of(int result);

/* Each of these encodes into `to` and returns the length. */

#define NBD_MESSAGE_MAX 100
#define NBD_REPLY_BYTES_MAX (NBD_CHUNK_BYTES + 6 + NBD_MESSAGE_MAX)

/* Ends a request with no data, or no more. */
size_t nbd_encode_end(uint8_t to[NBD_REPLY_BYTES_MAX], const struct nbd_request *request,
                      bool structured, struct nbd_verdict verdict);
/* Comes before data that was read. Without `structured`, that is the whole of it. */
size_t nbd_encode_data(uint8_t to[NBD_REPLY_BYTES_MAX], const struct nbd_request *request,
                       bool structured, uint64_t offset, uint32_t length, bool last);
/* Comes before `count` extents of NBD_EXTENT_BYTES. */
size_t nbd_encode_status(uint8_t to[NBD_REPLY_BYTES_MAX], const struct nbd_request *request,
                         uint32_t context_id, size_t count, bool last);

#define NBD_EXTENT_BYTES 8
size_t nbd_encode_extent(uint8_t to[NBD_EXTENT_BYTES], uint32_t length, uint32_t status);
