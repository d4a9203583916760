/*
 * NBD clients for tests: libnbd, and a raw one for what libnbd would never send. Whatever goes
 * wrong here fails the cmocka test. Raw reads and writes give up after 30 s.
 */
#pragma once

#include <libnbd.h>

#include "base/util.h"
#include "proto/nbd/wire.h"

/* Not yet connected, with its own checks of requests off, so that the server's are reached. */
struct nbd_handle *client_create(void);
/* With base:allocation selected. */
PRINTF_LIKE(1, 2) struct nbd_handle *client_connect(const char *uri_format, ...);
/* Says goodbye first, and returns once the server has closed its side. */
void client_close(struct nbd_handle *client);

void check_client(int64_t result, int wanted_errno, const char *file, int line);
#define assert_nbd(call) check_client(call, 0, __FILE__, __LINE__)
#define assert_nbd_fails(call, code) check_client(call, code, __FILE__, __LINE__)

/* Connects, takes the greeting and sends the client's flags. */
int raw_greet(unsigned port);
/* Also chooses an export, for simple replies. */
int raw_open(unsigned port, const char *export);

void raw_send(int socket, const void *data, size_t length);
void raw_receive(int socket, void *data, size_t length);
/* Discards whatever comes until the server closes the connection; then closes it too. */
void raw_await_close(int socket);

void raw_option(int socket, uint32_t option, const void *data, uint32_t length);
/* Sends GO, skips the information, and returns the type of the last reply. */
uint32_t raw_go(int socket, const char *export);
/* Returns the reply's type, and discards its body. */
uint32_t raw_option_reply(int socket);

/* The offset is the cookie. */
void raw_request(int socket, unsigned command, unsigned flags, uint64_t offset, uint32_t length);
/* Takes the header of a simple reply, and returns its error. */
uint32_t raw_reply(int socket);

/* Looks at `condition` every few milliseconds until it holds, for 30 s at most. */
#define await_that(condition)                                                                      \
    for (unsigned waited = 0; !(condition); waited++)                                              \
    await_pause(waited, #condition)
void await_pause(unsigned count, const char *condition);
