/* The first byte picks the TLS mode; the rest is what a client sends, handshake and requests. */
#include <assert.h>
#include <stdio.h>

#include "base/bytes.h"
#include "proto/nbd/handshake.h"
#include "proto/nbd/transmission.h"

#define SIZE_BYTES GIB

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length);

static const char *const exports[] = {"v", "v@1", "v@2", "w"};

static void check_reply(void *context, const void *data, size_t length)
{
    (void)context;
    if (length >= NBD_OPTION_REPLY_BYTES && load_be64(data) == NBD_OPTION_REPLY_MAGIC)
        assert(length == NBD_OPTION_REPLY_BYTES + load_be32((const uint8_t *)data + 16));
}

static bool find(void *context, const char *name, struct nbd_export *export)
{
    assert(((struct nbd_handshake *)context)->tls != NBD_TLS_REQUIRED);
    *export = (struct nbd_export){SIZE_BYTES, false};
    for (size_t i = 0; i < ARRAY_LENGTH(exports); i++)
        if (strcmp(name, exports[i]) == 0)
            return true;
    return false;
}

static bool attach(void *context, const char *name, const struct nbd_contexts *contexts,
                   struct nbd_export *export)
{
    assert(contexts->count == 0 || ((struct nbd_handshake *)context)->structured);
    return find(context, name, export);
}

static size_t list(void *context, const char *prefix, const char *after, struct nbd_name *names,
                   size_t most)
{
    size_t count = 0;

    assert(((struct nbd_handshake *)context)->tls != NBD_TLS_REQUIRED);
    for (size_t i = 0; i < ARRAY_LENGTH(exports) && count < most; i++)
        if (strcmp(exports[i], after) > 0 && strncmp(exports[i], prefix, strlen(prefix)) == 0)
            snprintf(names[count++].text, NBD_NAME_BYTES, "%s", exports[i]);
    return count;
}

static void transmit(const uint8_t *data, size_t length, const struct nbd_terms *terms)
{
    struct nbd_request request;
    uint8_t reply[NBD_REPLY_BYTES_MAX];

    for (size_t at = 0; at + NBD_REQUEST_BYTES <= length && nbd_request_parse(data + at, &request);
         at += NBD_REQUEST_BYTES) {
        struct nbd_verdict verdict = nbd_request_check(&request, terms);
        assert(verdict.error || (unsigned __int128)request.offset + request.length <= SIZE_BYTES);
        assert(verdict.error || !(terms->read_only && nbd_request_modifies(&request)));
        assert(nbd_encode_end(reply, &request, terms->structured, verdict) <= sizeof reply);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length)
{
    static const struct nbd_host host = {check_reply, find, attach, list};
    struct nbd_handshake handshake;
    enum nbd_step step = NBD_STEP_CONTINUE;
    size_t at = 1, used;

    if (length == 0)
        return 0;
    nbd_handshake_start(&handshake, &host, &handshake, data[0] % 3);
    while (step != NBD_STEP_NEED_BYTES && step != NBD_STEP_CLOSE && step != NBD_STEP_TRANSMIT) {
        step = nbd_handshake_step(&handshake, data + at, length - at, &used);
        assert(used <= length - at);
        at += used;
    }
    assert(step != NBD_STEP_NEED_BYTES || length - at < NBD_OPTION_BYTES_MAX);
    if (step == NBD_STEP_TRANSMIT)
        transmit(data + at, length - at,
                 &(struct nbd_terms){SIZE_BYTES, data[0] & 4, handshake.structured, data[0] & 8});
    return 0;
}
