/* A line as a request, and as the body of a reply. Both must survive the way there and back. */
#include <assert.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "proto/control/command.h"
#include "proto/control/request.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void as_request(const char *line, size_t length)
{
    static struct request request, again;
    struct command_match match;
    struct error error;
    AUTO_FREE char *formatted = NULL;

    if (request_parse(&request, line, length, &error) || !request.count)
        return;
    if (command_find(request.words, request.count, &match, &error) == REPLY_OK)
        assert(match.arguments + match.count == request.words + request.count);
    if (request_format(request.words, request.count, &formatted, &error))
        return; /* quoting made it too long */
    int result = request_parse(&again, formatted, strlen(formatted), &error);
    assert(result == 0 && again.count == request.count);
    for (size_t i = 0; i < request.count; i++)
        assert(!strcmp(again.words[i], request.words[i]));
}

static void as_reply(const char *text)
{
    struct encoder reply = {0};
    (void)reply_parse_line(text);
    reply_put_body(&reply, text);
    reply_put_end(&reply, REPLY_IO, text);
    encode_u8(&reply, 0);
    assert(text_is_utf8((char *)reply.data));
    for (char *rest = (char *)reply.data; *rest;) {
        struct reply_line line = reply_parse_line(strsep(&rest, "\n"));
        assert(rest && line.is_end == !*rest);
    }
    encoder_free(&reply);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    AUTO_FREE char *text = must_calloc(size + 1, 1);
    memcpy(text, data, size);
    as_request(text, size);
    as_reply(text);
    return 0;
}
