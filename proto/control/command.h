/* Looks commands up in the table, and explains them. The server and stridectl both do. */
#pragma once

#include <stdio.h>

#include "base/error.h"
#include "proto/control/reply.h"

enum command_id {
#define COMMAND(handler, ...) COMMAND_##handler,
#include "proto/control/command_table.h"
#undef COMMAND
    COMMAND_COUNT
};

enum command_kind {
    COMMAND_SESSION, /* concerns only the connection */
    COMMAND_LOOKS,   /* never waits for a device */
    COMMAND_BLOCKS,  /* may wait for devices, and changes nothing that is worth a line in the log */
    COMMAND_CHANGES,
};

struct command {
    enum command_id id;
    enum command_kind kind;
    const char *name;
    size_t fewest, most; /* arguments */
    const char *syntax, *help;
};

struct command_match {
    const struct command *command;
    const char *const *arguments;
    size_t count;
};

/*
 * Finds the command that the words (at least one) begin with, and counts its arguments. With
 * REPLY_USAGE `match->command` is set, unless the words name only a group such as "volume".
 */
enum reply_code command_find(const char *const *words, size_t count, struct command_match *match,
                             struct error *error);
/* Fills `error` with the command's syntax, and returns -EINVAL. */
int command_misused(const struct command *command, struct error *error);

/* The help of all commands (no words), of a group, or of one. */
enum reply_code command_write_help(FILE *to, const char *const *words, size_t count,
                                   struct error *error);
