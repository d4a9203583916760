#include "server/daemon/subcommands.h"

#include <getopt.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/patience.h"

int complain_of_usage(const char *subcommand, const char *format, ...)
{
    char text[1200];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    log_error("%s; see `strided %s%s--help`", text, subcommand, *subcommand ? " " : "");
    return EXIT_USAGE;
}

int complain_of_option(char **argv, int returned)
{
    const char *word = argv[optind - 1];
    if (returned == ':')
        return complain_of_usage(argv[0], "%s needs a value", word);
    if (optopt && strncmp(word, "--", 2) != 0)
        return complain_of_usage(argv[0], "unknown option -%c", optopt);
    return complain_of_usage(argv[0], "unknown option %s", word);
}

static int run(const struct pool_subcommand *subcommand, const char *path, unsigned chosen)
{
    struct config *config = NULL;
    struct error error;

    int result = config_load(path, &config, &error);
    if (!result) {
        log_set_level(config->log_level);
        if (!config->saves_cpu)
            patience_allow();
        result = subcommand->run(config, chosen, &error);
    }
    if (result)
        log_error("%s", error.text);
    config_free(config);
    return result ? EXIT_FAILURE : EXIT_SUCCESS;
}

int pool_subcommand_main(const struct pool_subcommand *subcommand, int argc, char **argv)
{
    const struct option options[] = {
        {"config", required_argument, NULL, 'c'},
        {"help", no_argument, NULL, 'h'},
        {subcommand->switch_names[0], no_argument, NULL, 1},
        {subcommand->switch_names[1], no_argument, NULL, 2},
        {0},
    };
    const char *path = NULL;
    unsigned chosen = 0;

    for (int option; (option = getopt_long(argc, argv, ":c:h", options, NULL)) != -1;) {
        if (option == 'h') {
            fputs(subcommand->help, stdout);
            return EXIT_SUCCESS;
        }
        if (option == 'c')
            path = optarg;
        else if (option != 1 && option != 2)
            return complain_of_option(argv, option);
        else if (chosen && chosen != (unsigned)option)
            return complain_of_usage(argv[0], "choose one of --%s and --%s",
                                     subcommand->switch_names[0], subcommand->switch_names[1]);
        else
            chosen = (unsigned)option;
    }
    if (optind < argc)
        return complain_of_usage(argv[0], "unexpected \"%s\": the config file goes after -c",
                                 argv[optind]);
    if (!path && access(CONFIG_DEFAULT_PATH, F_OK) && errno == ENOENT)
        return complain_of_usage(argv[0], "name a config file with -c FILE");
    return run(subcommand, path ? path : CONFIG_DEFAULT_PATH, chosen);
}

int prepare_runtime_dir(const char *path, struct error *error)
{
    struct stat link, folder;
    struct statfs system;

    if (folder_create(path, 0700, error))
        return error_set(error, error->code,
                         "cannot create the runtime folder %s: %s; set runtime-dir to a folder in "
                         "RAM that this user can write, such as one under /dev/shm",
                         path, strerror(error->code));
    if (lstat(path, &link) || stat(path, &folder) || statfs(path, &system))
        return error_set(error, errno, "cannot look at the runtime folder %s: %s", path,
                         strerror(errno));
    if ((link.st_uid && link.st_uid != geteuid()) || (folder.st_uid && folder.st_uid != geteuid()))
        return error_set(error, EPERM,
                         "the runtime folder %s belongs to another user; run as that user, or set "
                         "another runtime-dir",
                         path);
    if (system.f_type != TMPFS_MAGIC && system.f_type != RAMFS_MAGIC)
        log_warning("the runtime folder %s is not in RAM, which slows writes; set runtime-dir to "
                    "a folder under /run or /dev/shm",
                    path);
    return 0;
}
