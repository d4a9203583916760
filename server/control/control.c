#include "server/control/control.h"

#include <string.h>
#include <strings.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/workers.h"
#include "proto/control/request.h"
#include "server/control/login.h"

#define LOOKING_THREADS 4
#define SEND_BYTES (16 * KIB)
#define RETRY_MS 50
#define LIMITED_LOGIN_DELAY_MS 1000

struct control {
    const struct daemon *daemon;
    struct login *login;
    struct workers *looking, *blocking;
    _Atomic unsigned blocking_count;
};

/* A request from its arrival until its reply is queued. A worker owns it between the two posts. */
struct errand {
    struct connection *connection;
    struct job job;
    struct loop_task task;
    struct request request;
    struct command_match match;
    bool as_json, finished;
    struct encoder reply;
};

struct session {
    bool logged_in;
    bool skipping; /* the rest of a line that was too long */
    bool leaving;  /* closes once the reply is out */
    bool working;  /* a worker has the errand */
    char *folder;
    struct errand *errand;
    struct encoder reply;
    size_t sent;
};

static void answer(struct connection *connection, enum reply_code code, const char *message)
{
    struct session *session = connection_session(connection);
    reply_put_end(&session->reply, code, message);
    free(session->errand);
    session->errand = NULL;
}

static void answer_and_leave(struct connection *connection, enum reply_code code,
                             const char *message)
{
    struct session *session = connection_session(connection);
    answer(connection, code, message);
    session->leaving = true;
}

/* True once all of the reply is queued. */
static bool send_reply(struct connection *connection, bool heed_congestion)
{
    struct session *session = connection_session(connection);
    while (session->sent < session->reply.length) {
        if (heed_congestion && connection_is_congested(connection))
            return false;
        size_t length = min_u64(session->reply.length - session->sent, SEND_BYTES);
        connection_send(connection, session->reply.data + session->sent, length);
        session->sent += length;
    }
    encoder_free(&session->reply);
    session->reply = (struct encoder){0};
    session->sent = 0;
    return true;
}

static void say_farewell(struct connection *connection)
{
    answer(connection, REPLY_STOPPING, "the server is stopping");
    send_reply(connection, false);
}

static void finish_errand(struct loop_task *task)
{
    struct errand *errand = container_of(task, struct errand, task);
    struct connection *connection = errand->connection;
    struct session *session = connection_session(connection);

    session->working = false;
    if (errand->finished) {
        session->reply = errand->reply;
        session->errand = NULL;
        free(errand);
        /* No later turn will come for a connection that is closing. */
        send_reply(connection, !connection_is_closing(connection));
    } else if (connection_is_closing(connection)) {
        say_farewell(connection);
    } else {
        connection_set_timer(connection, RETRY_MS);
    }
    connection_release(connection);
}

static void run_errand(struct job *job)
{
    struct errand *errand = container_of(job, struct errand, job);
    struct control *control = connection_context(errand->connection);
    const struct session *session = connection_session(errand->connection);

    errand->finished =
        call_run(control->daemon, &errand->match, session->folder, errand->as_json, &errand->reply);
    if (errand->match.command->kind != COMMAND_LOOKS)
        control->blocking_count--;
    loop_post(connection_loop(errand->connection), &errand->task, finish_errand);
}

static void start_errand(struct connection *connection)
{
    struct control *control = connection_context(connection);
    struct session *session = connection_session(connection);
    bool looks = session->errand->match.command->kind == COMMAND_LOOKS;

    if (!looks && control->blocking_count++ >= CONTROL_BLOCKING_MAX) {
        control->blocking_count--;
        answer(connection, REPLY_LIMIT,
               "too many commands are waiting for the disks; see `status`, and try again later");
        return;
    }
    session->working = true;
    connection_hold(connection);
    workers_post(looks ? control->looking : control->blocking, &session->errand->job, run_errand);
}

static void check_secret(struct connection *connection)
{
    struct control *control = connection_context(connection);
    struct session *session = connection_session(connection);
    const struct address *from = &connection_peer(connection)->address;

    if (login_try(control->login, session->errand->match.arguments[0], from, clock_now_ns())) {
        session->logged_in = true;
        connection_established(connection, NULL, NULL);
        answer(connection, REPLY_OK, NULL);
        return;
    }
    log_limited(LOG_LEVEL_WARNING, "control: wrong secret from %s", address_format(from).text);
    answer_and_leave(connection, REPLY_AUTH,
                     "wrong secret; use the one in the server's secret-file");
}

/* This machine is only slowed, or any local user could lock the administrator out. */
static void log_in(struct connection *connection)
{
    struct control *control = connection_context(connection);
    const struct address *from = &connection_peer(connection)->address;

    if (!login_is_limited(control->login, from, clock_now_ns()))
        check_secret(connection);
    else if (address_is_loopback(from))
        connection_set_timer(connection, LIMITED_LOGIN_DELAY_MS);
    else
        answer_and_leave(connection, REPLY_LIMIT,
                         "too many failed logins from this host; try again in a minute");
}

static void change_folder(struct connection *connection, const char *folder)
{
    struct session *session = connection_session(connection);
    if (*folder != '/') {
        answer(connection, REPLY_INVALID, "the folder must be an absolute path");
        return;
    }
    free(session->folder);
    session->folder = must_strdup(folder);
    answer(connection, REPLY_OK, NULL);
}

static void dispatch(struct connection *connection)
{
    struct session *session = connection_session(connection);
    struct errand *errand = session->errand;
    const struct request *request = &errand->request;
    struct error error;

    errand->as_json = request->count > 1 && !strcasecmp(request->words[0], "json");
    enum reply_code code = command_find(request->words + errand->as_json,
                                        request->count - errand->as_json, &errand->match, &error);
    enum command_id id = errand->match.command ? errand->match.command->id : COMMAND_COUNT;

    if (id == COMMAND_quit)
        answer_and_leave(connection, REPLY_OK, NULL);
    else if (id == COMMAND_auth && !code)
        log_in(connection);
    else if (!session->logged_in)
        answer(connection, REPLY_AUTH, "log in first, with: auth SECRET");
    else if (code)
        answer(connection, code, error.text);
    else if (id == COMMAND_cd)
        change_folder(connection, errand->match.arguments[0]);
    else
        start_errand(connection);
}

static void take_line(struct connection *connection, const char *line, size_t length)
{
    struct session *session = connection_session(connection);
    struct errand *errand = session->errand = must_calloc(1, sizeof *errand);
    struct error error;

    errand->connection = connection;
    int result = request_parse(&errand->request, line, length, &error);
    if (result) {
        answer(connection, result == -E2BIG ? REPLY_LIMIT : REPLY_SYNTAX, error.text);
    } else if (errand->request.count) {
        connection_count_request(connection);
        dispatch(connection);
    } else {
        free(errand);
        session->errand = NULL;
    }
}

/* Sends what it can, and returns whether the next request may begin. */
static bool catch_up(struct connection *connection)
{
    struct session *session = connection_session(connection);
    if (!send_reply(connection, true) || session->errand || connection_is_congested(connection)) {
        connection_defer(connection);
        return false;
    }
    if (session->leaving)
        connection_finish(connection);
    return !session->leaving;
}

static size_t receive(struct connection *connection, const uint8_t *data, size_t length)
{
    struct session *session = connection_session(connection);
    size_t at = 0;

    while (catch_up(connection) && at < length) {
        const uint8_t *end = memchr(data + at, '\n', length - at);
        size_t line_length = end ? (size_t)(end - data) - at : length - at;
        if (!end && !session->skipping && line_length <= REQUEST_BYTES_MAX + 1)
            break;
        if (!session->skipping)
            take_line(connection, (const char *)data + at, line_length);
        session->skipping = !end;
        at += line_length + (end != NULL);
    }
    return at;
}

static void on_timer(struct connection *connection)
{
    struct session *session = connection_session(connection);
    if (!session->errand || connection_is_closing(connection))
        return;
    if (session->errand->match.command->id == COMMAND_auth)
        check_secret(connection);
    else
        start_errand(connection);
    connection_wake(connection);
}

static void on_open(struct connection *connection)
{
    if (connection_is_surplus(connection))
        answer_and_leave(connection, REPLY_LIMIT,
                         "too many control connections; close some, or raise max-connections");
}

static void on_open_on_loopback(struct connection *connection)
{
    connection_offer_tls(connection);
    on_open(connection);
}

static void on_open_with_tls(struct connection *connection)
{
    connection_start_tls(connection);
    on_open(connection);
}

static void on_stop(struct connection *connection)
{
    struct session *session = connection_session(connection);
    if (session->errand && !session->working)
        say_farewell(connection);
    else if (session->logged_in)
        send_reply(connection, false);
    connection_finish(connection);
}

static void on_close(struct connection *connection)
{
    struct session *session = connection_session(connection);
    encoder_free(&session->reply);
    free(session->errand);
    free(session->folder);
}

#define PROTOCOL(protocol_name, opener)                                                            \
    {                                                                                              \
        .name = (protocol_name), .session_bytes = sizeof(struct session), .administrative = true,  \
        .open = (opener), .receive = receive, .timer = on_timer, .stop = on_stop,                  \
        .close = on_close,                                                                         \
    }

/* Counted apart, so that strangers who crowd the public port leave room on loopback. */
const struct net_protocol control_protocol = PROTOCOL("control", on_open_on_loopback);
const struct net_protocol control_tls_protocol = PROTOCOL("control-tls", on_open_with_tls);

int control_create(const struct daemon *daemon, struct control **control, struct error *error)
{
    struct login *login;
    int result = login_create(daemon->config->secret_file, &login, error);
    if (result)
        return result;
    *control = must_calloc(1, sizeof **control);
    (*control)->daemon = daemon;
    (*control)->login = login;
    (*control)->looking = workers_create("control-look", LOOKING_THREADS);
    (*control)->blocking = workers_create("control-work", CONTROL_BLOCKING_MAX);
    return 0;
}

int control_reload_secret(struct control *control, struct error *error)
{
    return login_reload(control->login, control->daemon->config->secret_file, error);
}

void control_destroy(struct control *control)
{
    workers_destroy(control->looking);
    workers_destroy(control->blocking);
    login_destroy(control->login);
    free(control);
}
