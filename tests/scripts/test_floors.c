/* scripts/check-floors, on the project and on trees of one file. */
#include <string.h>

#include "base/memory.h"
#include "tests/support/program.h"
#include "tests/support/testing.h"

static const struct outcome *check(const char *file, const char *included)
{
    AUTO_FREE char *root = folder_make();
    AUTO_FREE char *path = must_asprintf("%s/%s", root, file);

    program_ok("mkdir -p '%.*s'", (int)(strrchr(path, '/') - path), path);
    file_put(path, "#include <sys/uio.h>\n#include %s\n", included);
    return program_run("bash scripts/check-floors '%s'", root);
}

static void the_project_keeps_to_its_floors(void **state)
{
    (void)state;
    program_ok("bash scripts/check-floors");
}

static void includes_may_point_down(void **state)
{
    static const char *const cases[][2] = {
        {"cache/stage/a.c", "\"cache/ram/ram.h\""},
        {"cache/ram/a.c", "\"cache/ram/ram.h\""},
        {"cache/internal.h", "\"cache/request/pace.h\""},
        {"backend/rank/a.c", "\"backend/pool/journal_area.h\""},
        {"sim/a.c", "\"backend/device/driver.h\""},
        {"proto/nbd/a.c", "\"base/util.h\""},
        {"tests/a.c", "\"server/net/net.h\""},
    };
    (void)state;

    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const struct outcome *outcome = check(cases[i][0], cases[i][1]);
        assert_string_equal(outcome->err, "");
        assert_int_equal(outcome->status, 0);
    }
}

static void other_includes_are_refused(void **state)
{
    static const char *const cases[][3] = {
        {"cache/stage/a.c", "\"cache/request/request.h\"",
         "a.c:2: cache/request/request.h is above"},
        {"cache/destage/a.h", "\"cache/internal.h\"", "is above cache/destage/"},
        {"cache/scheduler.c", "\"cache/ram/ram.h\"", "is above"},
        {"backend/rank/a.c", "\"backend/pool/pool.h\"", "is above"},
        {"backend/map/a.c", "<backend/store/store.h>", "is above"},
        {"cache/admin/a.c", "\"sim/disks.h\"", "is above"},
        {"cache/ram/a.c", "\"cache/stride/stride_log.h\"", "is beside"},
        {"cache/stride/a.c", "\"cache/ram/ram.h\"", "is beside"},
        {"proto/nbd/a.c", "\"cache/volume.h\"", "includes only base/"},
        {"sim/a.c", "\"backend/rank/rank.h\"", "is out of reach"},
        {"base/a.c", "\"base/../cache/volume.h\"", "has no floor"},
        {"base/a.c", "\"tests/support/testing.h\"", "has no floor"},
        {"cache/a.c", "\"base/util.h\"", "this file has no floor"},
    };
    (void)state;

    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const struct outcome *outcome = check(cases[i][0], cases[i][1]);
        assert_contains(outcome->err, cases[i][2]);
        assert_int_equal(outcome->status, 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_project_keeps_to_its_floors),
        cmocka_unit_test(includes_may_point_down),
        cmocka_unit_test(other_includes_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
