#include "proto/nbd/option.h"

#include <assert.h>

#include "base/bytes.h"

#define REPLY_BODY_BYTES_MAX 256

static const uint8_t *take(struct option_reader *reader, size_t length)
{
    if (reader->failed || length > reader->left) {
        reader->failed = true;
        return NULL;
    }
    reader->data += length;
    reader->left -= length;
    return reader->data - length;
}

uint16_t option_read_u16(struct option_reader *reader)
{
    const uint8_t *bytes = take(reader, 2);
    return bytes ? load_be16(bytes) : 0;
}

uint32_t option_read_u32(struct option_reader *reader)
{
    const uint8_t *bytes = take(reader, 4);
    return bytes ? load_be32(bytes) : 0;
}

struct option_text option_read_text(struct option_reader *reader)
{
    uint32_t length = option_read_u32(reader);

    reader->failed |= length > NBD_STRING_MAX;
    const char *bytes = (const char *)take(reader, length);
    return bytes ? (struct option_text){bytes, length} : (struct option_text){"", 0};
}

struct nbd_name option_text_to_name(struct option_text text)
{
    struct nbd_name name = {""};

    if (text.length < sizeof name.text && !memchr(text.bytes, 0, text.length))
        memcpy(name.text, text.bytes, text.length);
    return name;
}

void option_reply(struct nbd_handshake *handshake, uint32_t type, const void *head,
                  size_t head_bytes, const char *text)
{
    uint8_t reply[NBD_OPTION_REPLY_BYTES + REPLY_BODY_BYTES_MAX];
    uint8_t *body = reply + NBD_OPTION_REPLY_BYTES;
    size_t text_bytes = text ? strlen(text) : 0;

    assert(head_bytes + text_bytes <= REPLY_BODY_BYTES_MAX);
    store_be64(reply, NBD_OPTION_REPLY_MAGIC);
    store_be32(reply + 8, handshake->option);
    store_be32(reply + 12, type);
    store_be32(reply + 16, (uint32_t)(head_bytes + text_bytes));
    if (head)
        memcpy(body, head, head_bytes);
    for (size_t i = 0; i < text_bytes; i++)
        body[head_bytes + i] = (uint8_t)text[i];
    handshake->host->send(handshake->context, reply,
                          NBD_OPTION_REPLY_BYTES + head_bytes + text_bytes);
}

enum nbd_step option_end(struct nbd_handshake *handshake, uint32_t type, const char *message)
{
    handshake->listed.text[0] = '\0';
    option_reply(handshake, type, NULL, 0, message);
    return NBD_STEP_CONTINUE;
}

enum nbd_step option_unknown_export(struct nbd_handshake *handshake, struct option_text name)
{
    return option_end(handshake, NBD_REPLY_UNKNOWN,
                      name.length ? "there is no such volume, or its allow setting leaves this "
                                    "client out; `nbdinfo --list` shows those it may use"
                                  : "there is no default export; name a volume, as in "
                                    "nbd://HOST/VOLUME (`nbdinfo --list` shows them)");
}

enum nbd_step option_end_listing(struct nbd_handshake *handshake, const struct nbd_name *names,
                                 size_t count)
{
    if (count < NAMES_PER_STEP)
        return option_end(handshake, NBD_REPLY_ACK, NULL);
    handshake->listed = names[count - 1];
    return NBD_STEP_PAUSE;
}
