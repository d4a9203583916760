/* Text as people type and save it. */
#pragma once

#include "base/error.h"

/* The length of the UTF-8 character at `text`; 0 at the NUL and for bytes that are none. */
size_t text_character_bytes(const char *text);
/* Whether a terminal would act on the character at `text`, and not show it. */
bool text_is_control(const char *text);
bool text_is_utf8(const char *text);
/* Cuts white space off both ends, in place. */
char *text_trim(char *text);

/*
 * Decodes a file's bytes, in UTF-8 or UTF-16, with or without a byte-order mark and with any line
 * ends, into a string with plain newlines. The caller frees it.
 */
int text_decode(const void *data, size_t length, char **text, struct error *error);
/* The same for a file of up to 1 MiB. Errors name it. */
int text_read_file(const char *path, char **text, struct error *error);

/* Finds what a misspelt word was meant to be. Start with all but `word` zero. */
struct suggestion {
    const char *word;
    const char *nearest; /* NULL until one is offered */
    unsigned distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *known);
/* Near enough to be a slip of the fingers. */
bool suggestion_is_close(const struct suggestion *suggestion);
