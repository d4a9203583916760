#include "proto/nbd/transmission.h"

#include <errno.h>

#include "base/bytes.h"

static const struct {
    uint16_t flags; /* besides FUA, which goes with any command */
    bool modifies;
    bool carries_data;
    enum nbd_error past_end;
} rules[] = {
    [NBD_READ] = {NBD_DONT_FRAGMENT, false, true, NBD_EINVAL},
    [NBD_WRITE] = {0, true, true, NBD_ENOSPC},
    [NBD_DISCONNECT] = {0, false, false, NBD_EINVAL},
    [NBD_FLUSH] = {0, false, false, NBD_EINVAL},
    [NBD_TRIM] = {0, true, false, NBD_EINVAL},
    [NBD_CACHE] = {0, false, false, NBD_EINVAL},
    [NBD_WRITE_ZEROES] = {NBD_NO_HOLE | NBD_FAST_ZERO, true, false, NBD_ENOSPC},
    [NBD_BLOCK_STATUS] = {NBD_ONE_EXTENT, false, false, NBD_EINVAL},
};

bool nbd_request_parse(const uint8_t bytes[NBD_REQUEST_BYTES], struct nbd_request *request)
{
    request->flags = load_be16(bytes + 4);
    request->command = load_be16(bytes + 6);
    request->cookie = load_be64(bytes + 8);
    request->offset = load_be64(bytes + 16);
    request->length = load_be32(bytes + 24);
    return load_be32(bytes) == NBD_REQUEST_MAGIC;
}

bool nbd_request_modifies(const struct nbd_request *request)
{
    return request->command < ARRAY_LENGTH(rules) && rules[request->command].modifies;
}

static struct nbd_verdict verdict_with(enum nbd_error error, const char *message)
{
    return (struct nbd_verdict){error, message};
}

struct nbd_verdict nbd_request_check(const struct nbd_request *request,
                                     const struct nbd_terms *terms)
{
    unsigned command = request->command;

    if (command >= ARRAY_LENGTH(rules))
        return verdict_with(NBD_EINVAL, "the command is unknown");
    if (request->flags & ~(rules[command].flags | NBD_FUA))
        return verdict_with(NBD_EINVAL, "a flag is unknown or does not go with this command");
    if (request->flags & NBD_DONT_FRAGMENT && !terms->structured)
        return verdict_with(NBD_EINVAL, "DF needs structured replies");
    if (rules[command].modifies && terms->read_only)
        return verdict_with(NBD_EPERM, "the export is read-only");
    if (request->offset > terms->size_bytes ||
        request->length > terms->size_bytes - request->offset)
        return verdict_with(rules[command].past_end, "the range goes past the end of the export");
    if (rules[command].carries_data && request->length > NBD_PAYLOAD_BYTES_MAX)
        return verdict_with(terms->structured ? NBD_EOVERFLOW : NBD_EINVAL,
                            "a read or write may carry at most 32 MiB");
    if (command == NBD_FLUSH && (request->offset || request->length))
        return verdict_with(NBD_EINVAL, "a flush takes no range");
    if (command == NBD_BLOCK_STATUS && !terms->has_contexts)
        return verdict_with(NBD_EINVAL, "no metadata context was selected in the handshake");
    if (command == NBD_BLOCK_STATUS && request->length == 0)
        return verdict_with(NBD_EINVAL, "the range is empty");
    return verdict_with(NBD_OK, NULL);
}

struct nbd_verdict nbd_verdict_of(int result)
{
    switch (-result) {
    case 0:
        return verdict_with(NBD_OK, NULL);
    case EROFS:
    case EPERM:
        return verdict_with(NBD_EPERM, "the export is read-only");
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
        return verdict_with(NBD_ENOSPC, "the pool is full; trim, delete a snapshot or add a rank");
    case ENOMEM:
        return verdict_with(NBD_ENOMEM, "the server is out of memory");
    case ESHUTDOWN:
        return verdict_with(NBD_ESHUTDOWN, "the server is stopping");
    default:
        return verdict_with(NBD_EIO, "a device failed or data is damaged; see the server's log");
    }
}

static size_t encode_simple(uint8_t *to, const struct nbd_request *request, enum nbd_error error)
{
    store_be32(to, NBD_SIMPLE_REPLY_MAGIC);
    store_be32(to + 4, error);
    store_be64(to + 8, request->cookie);
    return NBD_SIMPLE_REPLY_BYTES;
}

static size_t encode_chunk(uint8_t *to, const struct nbd_request *request, enum nbd_chunk_type type,
                           size_t payload_bytes, bool last)
{
    store_be32(to, NBD_CHUNK_MAGIC);
    store_be16(to + 4, last ? NBD_CHUNK_DONE : 0);
    store_be16(to + 6, type);
    store_be64(to + 8, request->cookie);
    store_be32(to + 16, (uint32_t)payload_bytes);
    return NBD_CHUNK_BYTES;
}

size_t nbd_encode_end(uint8_t to[NBD_REPLY_BYTES_MAX], const struct nbd_request *request,
                      bool structured, struct nbd_verdict verdict)
{
    if (!structured || (!verdict.error && request->command != NBD_READ))
        return encode_simple(to, request, verdict.error);
    if (!verdict.error)
        return encode_chunk(to, request, NBD_CHUNK_NONE, 0, true);

    size_t length = strnlen(verdict.message, NBD_MESSAGE_MAX);
    size_t at = encode_chunk(to, request, NBD_CHUNK_ERROR, 6 + length, true);
    store_be32(to + at, verdict.error);
    store_be16(to + at + 4, (uint16_t)length);
    memcpy(to + at + 6, verdict.message, length);
    return at + 6 + length;
}

size_t nbd_encode_data(uint8_t to[NBD_REPLY_BYTES_MAX], const struct nbd_request *request,
                       bool structured, uint64_t offset, uint32_t length, bool last)
{
    if (!structured)
        return encode_simple(to, request, NBD_OK);
    size_t at = encode_chunk(to, request, NBD_CHUNK_DATA, 8 + (size_t)length, last);
    store_be64(to + at, offset);
    return at + 8;
}

size_t nbd_encode_status(uint8_t to[NBD_REPLY_BYTES_MAX], const struct nbd_request *request,
                         uint32_t context_id, size_t count, bool last)
{
    size_t at =
        encode_chunk(to, request, NBD_CHUNK_BLOCK_STATUS, 4 + count * NBD_EXTENT_BYTES, last);
    store_be32(to + at, context_id);
    return at + 4;
}

size_t nbd_encode_extent(uint8_t to[NBD_EXTENT_BYTES], uint32_t length, uint32_t status)
{
    store_be32(to, length);
    store_be32(to + 4, status);
    return NBD_EXTENT_BYTES;
}
