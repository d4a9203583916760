/* A pool of each released format, from tests/released, must open whole. */
#include <glob.h>
#include <string.h>

#include "base/memory.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

/* Each line of "sums" reads "SHA256  ./EXPORT.raw". */
static void check_contents(const struct test_server *server)
{
    AUTO_FREE char *sums = file_text(server_path(server, "sums"));
    char sum[65], export[64];
    unsigned count = 0;

    for (char *rest = sums, *line; (line = strsep(&rest, "\n")) && *line; count++) {
        assert_int_equal(sscanf(line, "%64s ./%63[^.]", sum, export), 2);
        program_ok("nbdcopy nbd://127.0.0.1:%u/%s '%s'", server->nbd_port, export,
                   server_path(server, "copy"));
        assert_contains(program_ok("sha256sum '%s'", server_path(server, "copy")), sum);
    }
    assert_true(count > 0);
}

static void open_pool(const char *archive, const char *lost_member)
{
    struct test_server *server = server_create(&(struct server_options){
        .raid = "raid5", .members = 3, .journal_bytes = 16 * MIB, .log_bytes = 16 * MIB});

    program_ok("tar -xzf '%s' -C '%s'", archive, server->folder);
    if (lost_member)
        assert_int_equal(remove(server_path(server, lost_member)), 0);
    program_ok("strided check -c '%s'", server->config);
    assert_int_equal(server_try_start(server, "--salvage"), 0);
    check_contents(server);
    server_ctl_fails(server, 1, "read-only", "volume delete plain");
    assert_contains(server_ctl(server, "status")->out, "salvage");
    server_stop(server);

    server_start(server);
    assert_int_equal(server_stat(server, "cache.default.ram_bytes"), 20 * MIB);
    assert_contains(server_ctl_ok(server, "volume show plain"), "always");
    check_contents(server);
    assert_true(server_stat(server, "cache.default.log_read_bytes") > 0);

    server_ctl_ok(server, "drain");
    server_ctl_ok(server, "cache drop default");
    check_contents(server);
    server_stop(server);
    assert_contains(program_ok("/sbin/blkid -p '%s'", server_path(server, "d0")), "PMBR");
    program_ok("strided check -c '%s'", server->config);
    server_destroy(server);
}

static void each_opens_whole_even_without_a_member(void **state)
{
    glob_t archives;
    (void)state;

    assert_int_equal(glob("tests/released/*.tar.gz", 0, NULL, &archives), 0);
    for (size_t i = 0; i < archives.gl_pathc; i++) {
        open_pool(archives.gl_pathv[i], NULL);
        open_pool(archives.gl_pathv[i], "d1");
    }
    globfree(&archives);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(each_opens_whole_even_without_a_member)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
