/* stridectl's connection to a control port. All calls block. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "proto/control/reply.h"
#include "server/net/address.h"

struct link_options {
    struct address address;
    const char *secret_file;
    unsigned timeout_ms; /* for connecting and logging in */

    bool tls;
    const char *certificates; /* a folder, or NULL for the system's authorities */
    const char *psk_file;     /* used instead of certificates if given */
    const char *psk_identity; /* NULL: the file's first */
    const char *hostname;     /* that the server's certificate must bear; NULL for any */
};

struct link;

/* Connects and logs in. -ENOTCONN if the server does not answer, whatever the reason. */
int link_open(const struct link_options *options, struct link **link, struct error *error);
void link_close(struct link *link);
/* For each read and write from now on; 0 waits for ever. */
void link_set_timeout(struct link *link, unsigned timeout_ms);

/*
 * Sends a line and writes the reply's body to `body`, unless that is NULL. A refusal gives -EREMOTE
 * with the server's message, and link_refusal() then tells its code.
 */
int link_request(struct link *link, const char *line, FILE *body, struct error *error);
enum reply_code link_refusal(const struct link *link);
/* The same for a command's JSON reply, which the caller releases. */
int link_request_json(struct link *link, const char *command, json_t **reply, struct error *error);
