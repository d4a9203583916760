#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/file.h"
#include "base/lock.h"
#include "base/text.h"
#include "replay/replay.h"
#include "server/daemon/subcommands.h"

static const struct {
    const char *name, *syntax, *summary;
    int (*main)(int argc, char **argv);
} subcommands[] = {
    {"init", "DIR", "make a ready pool of sparse images in DIR", init_main},
    {"format", "-c FILE", "label the devices in FILE as a new pool", format_main},
    {"serve", "-c FILE", "recover the pool and serve it", serve_main},
    {"check", "-c FILE", "check a stopped pool, and change nothing", check_main},
    {"replay", "TRACE", "play a block trace on simulated disks", replay_main},
};

static void print_help(FILE *to)
{
    fputs("usage: strided SUBCOMMAND [OPTION...]\n\n"
          "Serves thin volumes over NBD and iSCSI from RAM, SSDs and RAID ranks.\n\n",
          to);
    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++)
        fprintf(to, "  %-6s %-9s %s\n", subcommands[i].name, subcommands[i].syntax,
                subcommands[i].summary);
    fputs("\n`strided SUBCOMMAND --help` tells more, and `strided --version` gives the version.\n"
          "stridectl administers a running server.\n",
          to);
}

static int run(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return EXIT_USAGE;
    }
    if (!strcmp(argv[argc == 3 ? 2 : 1], "--version") || !strcmp(argv[1], "-V")) {
        puts("strided " STRIDED_VERSION);
        return EXIT_SUCCESS;
    }

    static char help_option[] = "--help";
    if (!strcmp(argv[1], "help") || !strcmp(argv[1], "--help") || !strcmp(argv[1], "-h")) {
        if (argc != 3) {
            print_help(stdout);
            return EXIT_SUCCESS;
        }
        argv[1] = argv[2];
        argv[2] = help_option;
    }

    struct suggestion suggestion = {.word = argv[1]};
    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++) {
        if (!strcmp(argv[1], subcommands[i].name))
            return subcommands[i].main(argc - 1, argv + 1);
        suggestion_offer(&suggestion, subcommands[i].name);
    }
    if (*argv[1] == '-')
        return complain_of_usage("", "a subcommand must come before %s", argv[1]);
    if (suggestion_is_close(&suggestion))
        return complain_of_usage("", "unknown subcommand \"%s\"; the nearest is \"%s\"", argv[1],
                                 suggestion.nearest);
    return complain_of_usage("", "unknown subcommand \"%s\"", argv[1]);
}

int main(int argc, char **argv)
{
    struct error error;
    if (standard_descriptors_hold(&error)) {
        log_error("%s", error.text);
        return EXIT_FAILURE;
    }
    signal(SIGXFSZ, SIG_IGN); /* a limit on file sizes becomes an error that is reported */
    if (getenv("STRIDED_CHECK_LOCKS"))
        locks_check();
    int status = run(argc, argv);
    if (fflush(stdout) || ferror(stdout)) {
        log_error("cannot write the output: %s", strerror(errno));
        return status ? status : EXIT_FAILURE;
    }
    return status;
}
