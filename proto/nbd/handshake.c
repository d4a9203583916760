#include "proto/nbd/handshake.h"

#include "base/bytes.h"
#include "proto/nbd/option.h"
#include "proto/nbd/transmission.h"

#define OFFERED_FLAGS (NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES)
#define EXPORT_FACTS_BYTES 10
#define EXPORT_PADDING_BYTES 124

void nbd_handshake_start(struct nbd_handshake *handshake, const struct nbd_host *host,
                         void *context, enum nbd_tls tls)
{
    uint8_t greeting[NBD_GREETING_BYTES];

    *handshake = (struct nbd_handshake){.host = host, .context = context, .tls = tls};
    store_be64(greeting, NBD_MAGIC);
    store_be64(greeting + 8, NBD_OPTION_MAGIC);
    store_be16(greeting + 16, OFFERED_FLAGS);
    host->send(context, greeting, sizeof greeting);
}

void nbd_handshake_refuse(struct nbd_handshake *handshake, uint32_t reply, const char *message)
{
    handshake->refusal = reply;
    handshake->refusal_message = message;
}

static enum nbd_step hang_up(struct nbd_handshake *handshake, const char *complaint)
{
    handshake->complaint = complaint;
    return NBD_STEP_CLOSE;
}

static void encode_export(uint8_t to[EXPORT_FACTS_BYTES], const struct nbd_export *export,
                          bool structured)
{
    unsigned flags = NBD_EXPORT_HAS_FLAGS | NBD_EXPORT_FLUSH | NBD_EXPORT_FUA |
                     NBD_EXPORT_MULTI_CONN | NBD_EXPORT_CACHE;

    flags |= export->read_only ? NBD_EXPORT_READ_ONLY
                               : NBD_EXPORT_TRIM | NBD_EXPORT_WRITE_ZEROES | NBD_EXPORT_FAST_ZERO;
    store_be64(to, export->size_bytes);
    store_be16(to + 8, flags | (structured ? NBD_EXPORT_DF : 0));
}

static bool attach(struct nbd_handshake *handshake, const char *name, struct nbd_export *export)
{
    static const struct nbd_contexts none;
    bool selected = strcmp(name, handshake->contexts_export.text) == 0;

    return handshake->host->attach(handshake->context, name,
                                   selected ? &handshake->contexts : &none, export);
}

/* The oldest way in. It has no reply but success, so every refusal is a closed connection. */
static enum nbd_step export_name(struct nbd_handshake *handshake, struct option_reader reader)
{
    struct option_text text = {(const char *)reader.data, reader.left};
    uint8_t reply[EXPORT_FACTS_BYTES + EXPORT_PADDING_BYTES] = {0};
    struct nbd_export export;

    if (handshake->tls == NBD_TLS_REQUIRED)
        return hang_up(handshake, "it did not use TLS, which is required");
    if (handshake->refusal)
        return hang_up(handshake, handshake->refusal_message);
    if (!attach(handshake, option_text_to_name(text).text, &export))
        return hang_up(handshake, "it asked for a volume that does not exist or is not allowed");
    encode_export(reply, &export, handshake->structured);
    handshake->host->send(handshake->context, reply,
                          handshake->client_flags & NBD_NO_ZEROES ? EXPORT_FACTS_BYTES
                                                                  : sizeof reply);
    return NBD_STEP_TRANSMIT;
}

static void reply_info(struct nbd_handshake *handshake, const struct nbd_export *export,
                       const char *name)
{
    uint8_t info[14];

    store_be16(info, NBD_INFO_EXPORT);
    encode_export(info + 2, export, handshake->structured);
    option_reply(handshake, NBD_REPLY_INFO, info, 2 + EXPORT_FACTS_BYTES, NULL);

    store_be16(info, NBD_INFO_BLOCK_SIZE);
    store_be32(info + 2, 1);
    store_be32(info + 6, SEGMENT_BYTES);
    store_be32(info + 10, NBD_PAYLOAD_BYTES_MAX);
    option_reply(handshake, NBD_REPLY_INFO, info, sizeof info, NULL);

    store_be16(info, NBD_INFO_NAME);
    if (name)
        option_reply(handshake, NBD_REPLY_INFO, info, 2, name);
}

static enum nbd_step info_or_go(struct nbd_handshake *handshake, struct option_reader reader)
{
    bool going = handshake->option == NBD_OPTION_GO, wants_name = false;
    struct option_text text = option_read_text(&reader);
    struct nbd_name name = option_text_to_name(text);
    struct nbd_export export;

    for (unsigned left = option_read_u16(&reader); left && !reader.failed; left--)
        wants_name |= option_read_u16(&reader) == NBD_INFO_NAME;
    if (reader.failed || reader.left)
        return option_end(handshake, NBD_REPLY_INVALID, "the option's lengths do not add up");
    if (going ? !attach(handshake, name.text, &export)
              : !handshake->host->find(handshake->context, name.text, &export))
        return option_unknown_export(handshake, text);
    reply_info(handshake, &export, wants_name ? name.text : NULL);
    option_end(handshake, NBD_REPLY_ACK, NULL);
    return going ? NBD_STEP_TRANSMIT : NBD_STEP_CONTINUE;
}

static enum nbd_step list_exports(struct nbd_handshake *handshake)
{
    struct nbd_name names[NAMES_PER_STEP];
    size_t count = handshake->host->list(handshake->context, "", handshake->listed.text, names,
                                         NAMES_PER_STEP);

    handshake->listed_count = count + (*handshake->listed.text ? handshake->listed_count : 0);
    for (size_t i = 0; i < count; i++) {
        uint8_t head[4];
        store_be32(head, (uint32_t)strlen(names[i].text));
        option_reply(handshake, NBD_REPLY_SERVER, head, sizeof head, names[i].text);
    }
    return option_end_listing(handshake, names, count);
}

static enum nbd_step start_tls(struct nbd_handshake *handshake)
{
    if (handshake->tls == NBD_TLS_OFF)
        return option_end(handshake, NBD_REPLY_POLICY, "this server has no TLS set up");
    if (handshake->tls == NBD_TLS_ACTIVE)
        return option_end(handshake, NBD_REPLY_INVALID, "TLS is already in use");

    /* Whatever was agreed in the clear may have been forged. */
    handshake->tls = NBD_TLS_ACTIVE;
    handshake->structured = false;
    handshake->contexts.count = 0;
    option_end(handshake, NBD_REPLY_ACK, NULL);
    return NBD_STEP_START_TLS;
}

static enum nbd_step without_data(struct nbd_handshake *handshake, struct option_reader reader)
{
    if (reader.left)
        return option_end(handshake, NBD_REPLY_INVALID, "this option takes no data");
    if (handshake->option == NBD_OPTION_LIST)
        return list_exports(handshake);
    if (handshake->option == NBD_OPTION_STARTTLS)
        return start_tls(handshake);
    handshake->structured = true;
    return option_end(handshake, NBD_REPLY_ACK, NULL);
}

/* `reader.failed` says that the data was too long, and has been skipped. */
static enum nbd_step handle_option(struct nbd_handshake *handshake, struct option_reader reader)
{
    enum nbd_step (*handler)(struct nbd_handshake *, struct option_reader) = NULL;

    switch (handshake->option) {
    case NBD_OPTION_EXPORT_NAME:
        return export_name(handshake, reader);
    case NBD_OPTION_ABORT:
        option_end(handshake, NBD_REPLY_ACK, NULL);
        return hang_up(handshake, NULL);
    case NBD_OPTION_LIST:
    case NBD_OPTION_STARTTLS:
    case NBD_OPTION_STRUCTURED_REPLY:
        handler = without_data;
        break;
    case NBD_OPTION_INFO:
    case NBD_OPTION_GO:
        handler = info_or_go;
        break;
    case NBD_OPTION_SET_META_CONTEXT:
        handshake->contexts.count = 0; /* even if it fails */
        handler = option_meta_context;
        break;
    case NBD_OPTION_LIST_META_CONTEXT:
        handler = option_meta_context;
        break;
    default:
        break;
    }

    if (handshake->tls == NBD_TLS_REQUIRED && handshake->option != NBD_OPTION_STARTTLS)
        return option_end(handshake, NBD_REPLY_TLS_REQUIRED, "this server requires TLS");
    if (handshake->refusal)
        return option_end(handshake, handshake->refusal, handshake->refusal_message);
    if (!handler)
        return option_end(handshake, NBD_REPLY_UNSUPPORTED, "this option is not supported");
    if (reader.failed)
        return option_end(handshake, NBD_REPLY_TOO_BIG, "an option may be at most 12 KiB long");
    return handler(handshake, reader);
}

static enum nbd_step take_client_flags(struct nbd_handshake *handshake, const uint8_t *data)
{
    handshake->client_flags = load_be32(data);
    handshake->has_client_flags = true;
    if (handshake->client_flags & ~(uint32_t)OFFERED_FLAGS)
        return hang_up(handshake, "it does not speak NBD; is it meant for another port?");
    return NBD_STEP_CONTINUE;
}

static enum nbd_step skip_option(struct nbd_handshake *handshake, const uint8_t *data,
                                 size_t length, size_t *used)
{
    *used = min_u64(length, handshake->skip_bytes);
    handshake->skip_bytes -= *used;
    if (handshake->skip_bytes)
        return NBD_STEP_NEED_BYTES;
    return handle_option(handshake, (struct option_reader){data, 0, true});
}

enum nbd_step nbd_handshake_step(struct nbd_handshake *handshake, const uint8_t *data,
                                 size_t length, size_t *used)
{
    *used = 0;
    if (!handshake->has_client_flags) {
        *used = length < 4 ? 0 : 4;
        return *used ? take_client_flags(handshake, data) : NBD_STEP_NEED_BYTES;
    }
    if (handshake->skip_bytes)
        return skip_option(handshake, data, length, used);
    if (length < NBD_OPTION_BYTES)
        return NBD_STEP_NEED_BYTES;

    uint32_t data_bytes = load_be32(data + 12);
    handshake->option = load_be32(data + 8);
    if (load_be64(data) != NBD_OPTION_MAGIC || data_bytes > NBD_PAYLOAD_BYTES_MAX)
        return hang_up(handshake, "it sent garbage in place of an option");
    if (!(handshake->client_flags & NBD_FIXED_NEWSTYLE) &&
        handshake->option != NBD_OPTION_EXPORT_NAME)
        return hang_up(handshake, "it sent an option that needs the fixed newstyle handshake");
    if (NBD_OPTION_BYTES + data_bytes > NBD_OPTION_BYTES_MAX) {
        handshake->skip_bytes = data_bytes;
        *used = NBD_OPTION_BYTES;
        return NBD_STEP_CONTINUE;
    }
    if (length < NBD_OPTION_BYTES + data_bytes)
        return NBD_STEP_NEED_BYTES;

    struct option_reader reader = {data + NBD_OPTION_BYTES, data_bytes, false};
    enum nbd_step step = handle_option(handshake, reader);
    *used = step == NBD_STEP_PAUSE ? 0 : NBD_OPTION_BYTES + data_bytes;
    return step;
}
