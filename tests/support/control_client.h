/* The control port as `nc` sees it, and JSON replies as a script does. */
#pragma once

#include <jansson.h>

#include "tests/support/server.h"

/* A socket that is logged in. */
int control_connect(const struct test_server *server);
void control_send(int socket, const char *text);
/* One whole reply, or what came before the server closed. It lives until the next call. */
const char *control_receive(int socket);
/* Sends the line with its LF, and receives the reply. */
PRINTF_LIKE(2, 3) const char *control_ask(int socket, const char *format, ...);

/*
 * Runs `stridectl --json COMMAND` and follows a path such as "ranks/0/state" into the reply. The
 * value lives until the next call.
 */
json_t *control_json(const struct test_server *server, const char *command, const char *path);
uint64_t control_number(const struct test_server *server, const char *command, const char *path);
const char *control_text(const struct test_server *server, const char *command, const char *path);
