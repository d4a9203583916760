/* The subcommands of `strided`. Each takes its own name as `argv[0]` and returns the exit status.
 */
#pragma once

#include "server/config/config.h"

#define EXIT_USAGE 2

int init_main(int argc, char **argv);
int format_main(int argc, char **argv);
int serve_main(int argc, char **argv);
int check_main(int argc, char **argv);

/* A subcommand that takes a config file and perhaps one of its switches. */
struct pool_subcommand {
    const char *help;
    const char *switch_names[2]; /* NULL where it has fewer */
    /* `chosen` is 0, or counts those from 1. */
    int (*run)(struct config *config, unsigned chosen, struct error *error);
};

int pool_subcommand_main(const struct pool_subcommand *subcommand, int argc, char **argv);

/* Prints the complaint and where to find help, and returns EXIT_USAGE. */
PRINTF_LIKE(2, 3) int complain_of_usage(const char *subcommand, const char *format, ...);
/* The same for what getopt_long() returned, given options that begin with ':'. */
int complain_of_option(char **argv, int returned);

/* Creates the folder if need be, and refuses one that another user could tamper with. */
int prepare_runtime_dir(const char *path, struct error *error);
