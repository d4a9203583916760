#include "tests/support/control_client.h"

#include <string.h>
#include <sys/socket.h>

#include "base/codec.h"
#include "base/memory.h"
#include "tests/support/testing.h"

int control_connect(const struct test_server *server)
{
    AUTO_FREE char *secret = file_text(server_path(server, "admin.secret"));
    int socket = loopback_connect(server->control_port);
    assert_true(socket >= 0);
    assert_string_equal(control_ask(socket, "auth %.*s", (int)strcspn(secret, "\n"), secret),
                        "OK\n");
    return socket;
}

void control_send(int socket, const char *text)
{
    assert_int_equal(send(socket, text, strlen(text), MSG_NOSIGNAL), strlen(text));
}

const char *control_receive(int socket)
{
    static struct encoder reply;
    size_t line_start = reply.length = 0;

    for (uint8_t byte; recv(socket, &byte, 1, 0) == 1;) {
        encode_u8(&reply, byte);
        if (byte != '\n')
            continue;
        const char *line = (char *)reply.data + line_start;
        if (!strncmp(line, "OK\n", 3) || !strncmp(line, "ERR ", 4))
            break;
        line_start = reply.length;
    }
    encode_u8(&reply, 0);
    return (char *)reply.data;
}

const char *control_ask(int socket, const char *format, ...)
{
    AUTO_FREE char *words = FORMAT_ARGUMENTS(format), *line = must_asprintf("%s\n", words);
    control_send(socket, line);
    return control_receive(socket);
}

json_t *control_json(const struct test_server *server, const char *command, const char *path)
{
    static json_t *reply;
    const char *text = server_ctl_ok(server, "--json %s", command);
    AUTO_FREE char *steps = must_strdup(path);

    json_decref(reply);
    json_t *value = reply = json_loads(text, JSON_REJECT_DUPLICATES, NULL);
    for (char *rest = steps, *step; *path && (step = strsep(&rest, "/"));)
        value = json_is_array(value) ? json_array_get(value, strtoul(step, NULL, 10))
                                     : json_object_get(value, step);
    if (!value)
        fail_msg("the reply to `%s` has no \"%s\":\n%s", command, path, text);
    return value;
}

uint64_t control_number(const struct test_server *server, const char *command, const char *path)
{
    const json_t *value = control_json(server, command, path);
    assert_true(json_is_integer(value));
    return (uint64_t)json_integer_value(value);
}

const char *control_text(const struct test_server *server, const char *command, const char *path)
{
    const char *text = json_string_value(control_json(server, command, path));
    assert_non_null(text);
    return text;
}
