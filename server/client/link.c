#include "server/client/link.h"

#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "proto/control/request.h"
#include "server/client/tls.h"
#include "server/config/secret.h"

#define LINE_BYTES_MAX MIB

struct link {
    int socket;
    SSL *tls;
    struct address_text address;
    enum reply_code refusal;
    struct encoder line;
    char input[16384];
    size_t input_from, input_to;
};

void link_set_timeout(struct link *link, unsigned timeout_ms)
{
    struct timeval limit = {timeout_ms / 1000, timeout_ms % 1000 * 1000};
    /* Only a bad argument could make these fail. */
    (void)setsockopt(link->socket, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    (void)setsockopt(link->socket, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
}

static int report_loss(const struct link *link, int code, struct error *error)
{
    const char *reason = link->tls ? client_tls_failure(link->tls) : NULL;
    if (reason)
        return error_set(error, EACCES,
                         "TLS with %s failed: %s; check the certificates or the key in use",
                         link->address.text, reason);
    if (code == EAGAIN)
        return error_set(error, ENOTCONN, "%s did not answer in time; see the server's log",
                         link->address.text);
    return error_set(error, ENOTCONN,
                     "%s closed the connection before it answered; see the server's log",
                     link->address.text);
}

static int send_all(struct link *link, const char *text, struct error *error)
{
    for (size_t left = strlen(text); left;) {
        errno = 0;
        ssize_t sent = link->tls ? SSL_write(link->tls, text, (int)left)
                                 : send(link->socket, text, left, MSG_NOSIGNAL);
        if (sent <= 0 && errno != EINTR)
            return report_loss(link, errno, error);
        text += sent > 0 ? sent : 0;
        left -= sent > 0 ? (size_t)sent : 0;
    }
    return 0;
}

static int read_line(struct link *link, struct error *error)
{
    for (link->line.length = 0; link->line.length < LINE_BYTES_MAX;) {
        char *from = link->input + link->input_from;
        char *end = memchr(from, '\n', link->input_to - link->input_from);
        size_t length = end ? (size_t)(end - from) : link->input_to - link->input_from;
        if (length)
            encode_bytes(&link->line, from, length);
        link->input_from += length + (end != NULL);
        if (end) {
            encode_u8(&link->line, 0);
            return 0;
        }

        errno = 0;
        ssize_t got = link->tls ? SSL_read(link->tls, link->input, sizeof link->input)
                                : recv(link->socket, link->input, sizeof link->input, 0);
        if (got <= 0 && errno != EINTR)
            return report_loss(link, errno, error);
        link->input_from = 0;
        link->input_to = got > 0 ? (size_t)got : 0;
    }
    return error_set(error, EPROTO, "%s sent an endless line; is it a control port?",
                     link->address.text);
}

int link_request(struct link *link, const char *line, FILE *body, struct error *error)
{
    AUTO_FREE char *text = must_asprintf("%s\n", line);
    int result = send_all(link, text, error);

    while (!result && !(result = read_line(link, error))) {
        struct reply_line reply = reply_parse_line((char *)link->line.data);
        if (reply.is_end) {
            link->refusal = reply.code;
            return reply.code ? error_set(error, EREMOTE, "%s", reply.text) : 0;
        }
        if (body)
            fprintf(body, "%s\n", reply.text);
    }
    return result;
}

enum reply_code link_refusal(const struct link *link)
{
    return link->refusal;
}

int link_request_json(struct link *link, const char *command, json_t **reply, struct error *error)
{
    AUTO_FREE char *line = must_asprintf("json %s", command), *text = NULL;
    size_t length;
    FILE *body = open_memstream(&text, &length);
    if (!body)
        return error_set(error, ENOMEM, "out of memory");
    int result = link_request(link, line, body, error);
    if (fclose(body) && !result)
        return error_set(error, ENOMEM, "out of memory");
    if (result)
        return result;
    *reply = json_loads(text, 0, NULL);
    return *reply ? 0 : error_set(error, EPROTO, "the reply to `%s` is not JSON", command);
}

static int connect_socket(struct link *link, const struct link_options *options,
                          struct error *error)
{
    link->socket = socket(options->address.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (link->socket >= 0) {
        link_set_timeout(link, options->timeout_ms);
        if (!connect(link->socket, &options->address.any, options->address.length))
            return 0;
    }
    return error_set(error, ENOTCONN, "cannot connect to %s: %s; is `strided serve` running?",
                     link->address.text, strerror(errno == EINPROGRESS ? ETIMEDOUT : errno));
}

static int log_in(struct link *link, const char *secret, struct error *error)
{
    AUTO_FREE char *line = NULL;
    int result = request_format((const char *[]){"auth", secret}, 2, &line, error);
    if (result)
        return error_prefix(error, "the secret cannot be sent");
    result = link_request(link, line, NULL, error);
    if (result == -ENOTCONN)
        return error_set(
            error, ENOTCONN,
            "%s did not answer the login; is it the control port, and does it speak %s?",
            link->address.text, link->tls ? "TLS" : "without TLS");
    return result == -EREMOTE
               ? error_set(error, EACCES, "%s refused the login: %s", link->address.text,
                           reply_parse_line((char *)link->line.data).text)
               : result;
}

int link_open(const struct link_options *options, struct link **link, struct error *error)
{
    AUTO_FREE char *secret = NULL;
    int result = secret_read(options->secret_file, &secret, error);
    if (result)
        return result;

    struct link *made = must_calloc(1, sizeof *made);
    made->address = address_format(&options->address);
    result = connect_socket(made, options, error);
    if (!result && options->tls)
        result = client_tls_start(options, made->socket, &made->tls, error);
    if (!result)
        result = log_in(made, secret, error);
    if (result) {
        link_close(made);
        return result;
    }
    link_set_timeout(made, 0);
    *link = made;
    return 0;
}

void link_close(struct link *link)
{
    client_tls_end(link->tls);
    if (link->socket >= 0)
        close(link->socket);
    encoder_free(&link->line);
    free(link);
}
