/* `strided format` and `strided check`, which work on a pool that is not being served. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "server/config/secret.h"
#include "server/daemon/subcommands.h"

static int format_pool(struct config *config, unsigned force, struct error *error)
{
    const struct pool_config *pool = &config->storage.pool;

    /* The secret comes first: if it cannot be made, the devices are still untouched. */
    int result = secret_create(config->secret_file, "", error);
    bool made_secret = !result;
    if (result && result != -EEXIST)
        return error_prefix(error, "secret-file");
    result = storage_format(&config->storage, force, error);
    if (result) {
        if (made_secret && unlink(config->secret_file))
            log_warning("cannot remove %s: %s", config->secret_file, strerror(errno));
        return result;
    }

    for (unsigned i = 0; i < pool->rank_count; i++)
        printf("formatted rank %s: %s on %u device%s\n", pool->ranks[i].name,
               raid_name(pool->ranks[i].level), pool->ranks[i].devices.count,
               pool->ranks[i].devices.count == 1 ? "" : "s");
    if (made_secret)
        printf("created the control port's secret in %s\n", config->secret_file);
    printf("the pool is ready; serve it with: strided serve -c %s\n", config->path);
    return 0;
}

int format_main(int argc, char **argv)
{
    static const struct pool_subcommand subcommand = {
        "usage: strided format -c FILE [--force]\n"
        "\n"
        "Labels the devices in FILE as a new, empty pool, and creates its secret-file if that is\n"
        "absent. If any device is refused, none is written.\n"
        "\n"
        "  -c, --config FILE  the config file (default " CONFIG_DEFAULT_PATH ")\n"
        "      --force        destroy the pool, file system or partition table that a device "
        "holds\n",
        {"force"},
        format_pool};
    return pool_subcommand_main(&subcommand, argc, argv);
}

static void print_finding(void *context, const char *line)
{
    (void)context;
    puts(line);
    fflush(stdout);
}

static int check_pool(struct config *config, unsigned unused, struct error *error)
{
    (void)unused;
    int result = storage_check(&config->storage, print_finding, NULL, error);
    if (!result)
        puts("the pool is consistent");
    return result;
}

int check_main(int argc, char **argv)
{
    static const struct pool_subcommand subcommand = {
        "usage: strided check -c FILE\n"
        "\n"
        "Checks the labels, journal, maps and reference counts of a stopped pool, and changes\n"
        "nothing. Exits with 0 if they are consistent, even with a member missing.\n"
        "\n"
        "  -c, --config FILE  the config file (default " CONFIG_DEFAULT_PATH ")\n",
        {NULL},
        check_pool};
    return pool_subcommand_main(&subcommand, argc, argv);
}
