/* Runs the recipes of docs/backup.md, as they stand there, against the real server. */
#include <libgen.h>
#include <string.h>
#include <sys/stat.h>

#include "base/memory.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

static void run_recipe(const struct test_server *server, const char *heading)
{
    static const char opening[] = "```sh\n";
    AUTO_FREE char *page = file_text("docs/backup.md");
    AUTO_FREE char *program = realpath(program_path("stridectl"), NULL);
    const char *section = strstr(page, heading);
    const char *block = section ? strstr(section, opening) : NULL;
    const char *end = block ? strstr(block, "\n```\n") : NULL;

    if (!end || !program) {
        fail_msg("there is no recipe under \"%s\"", heading);
        return;
    }
    block += strlen(opening);
    file_put(server_path(server, "recipe"),
             "cd '%s'\nexport PATH='%s':$PATH STRIDED_CONFIG=strided.conf\n"
             "SERVER=nbd://127.0.0.1:%u\n%.*s\n",
             server->folder, dirname(program), server->nbd_port, (int)(end - block), block);
    program_ok("sh -e '%s'", server_path(server, "recipe"));
}

static void a_full_and_an_incremental_backup_restore_the_volume(void **state)
{
    struct test_server *server = server_launch(&(struct server_options){.volume_bytes = 5 * GIB});
    struct stat increment;
    (void)state;

    program_ok("qemu-io -f raw -c 'write -P 1 0 30M' -c 'write -P 1 30M 30M' %s", server->uri);
    run_recipe(server, "## A full backup");
    program_ok("qemu-io -f raw -d unmap -c 'write -P 2 1000 3000' -c 'discard 2M 1M' "
               "-c 'write -P 0 4M 128K' -c 'write -P 3 4500M 17M' %s",
               server->uri);
    server_lose_memory(server);
    server_start(server);
    run_recipe(server, "## An incremental backup");
    assert_int_equal(stat(server_path(server, "tue.qcow2"), &increment), 0);
    assert_in_range(increment.st_size, 17 * MIB, 19 * MIB);

    run_recipe(server, "## A restore");
    program_ok("qemu-img compare -f raw -F raw %s nbd://127.0.0.1:%u/restored", server->uri,
               server->nbd_port);
    server_destroy(server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_full_and_an_incremental_backup_restore_the_volume),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
