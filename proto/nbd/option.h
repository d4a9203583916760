/* What the handlers of NBD's options share. Private to this folder. */
#pragma once

#include "proto/nbd/handshake.h"

#define NAMES_PER_STEP 256

/* Reading past the end gives zeros and sets `failed`. */
struct option_reader {
    const uint8_t *data;
    size_t left;
    bool failed;
};

struct option_text {
    const char *bytes; /* no NUL follows */
    size_t length;
};

uint16_t option_read_u16(struct option_reader *reader);
uint32_t option_read_u32(struct option_reader *reader);
struct option_text option_read_text(struct option_reader *reader);
/* Empty if no export can have that name. */
struct nbd_name option_text_to_name(struct option_text text);

/* One reply to the option at hand: a few bytes of `head`, then `text`. Either may be NULL. */
void option_reply(struct nbd_handshake *handshake, uint32_t type, const void *head,
                  size_t head_bytes, const char *text);
/* The last reply: an acknowledgement, or an error with its message. */
enum nbd_step option_end(struct nbd_handshake *handshake, uint32_t type, const char *message);
enum nbd_step option_unknown_export(struct nbd_handshake *handshake, struct option_text name);
/* Ends a listing whose last step gave `count` names, or pauses it. */
enum nbd_step option_end_listing(struct nbd_handshake *handshake, const struct nbd_name *names,
                                 size_t count);

/* contexts.c: LIST_META_CONTEXT and SET_META_CONTEXT. */
enum nbd_step option_meta_context(struct nbd_handshake *handshake, struct option_reader reader);
