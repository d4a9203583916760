/* `strided replay` as a user runs it. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <jansson.h>
#include <unistd.h>

#include "base/memory.h"
#include "tests/support/program.h"

static char *folder_with_trace(void)
{
    char *folder = folder_make();
    AUTO_FREE char *path = must_asprintf("%s/a&b.csv", folder);
    file_put(path, "time_us,op,offset,length\n0,W,0,4096\n5,R,0,4096\n9,R,1048576,4096\n");
    return folder;
}

static void assert_fails(int status, const char *reason, const char *words, const char *folder)
{
    const struct outcome *outcome = program_run("strided replay %s%s", words, folder);
    assert_int_equal(outcome->status, status);
    assert_contains(outcome->err, reason);
}

static void a_sweep_gives_json_for_each_combination(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_with_trace();
    json_t *root = json_loads(
        program_ok("strided replay --json --ram 8M,1G --write-order wow,lrw %s/a&b.csv", folder), 0,
        NULL);
    json_t *runs = json_object_get(root, "runs"), *last = json_array_get(runs, 3);
    assert_int_equal(json_integer_value(json_object_get(root, "reads")), 2);
    assert_int_equal(json_array_size(runs), 4);
    assert_int_equal(json_integer_value(json_object_get(last, "ram_bytes")), GIB);
    assert_string_equal(json_string_value(json_object_get(last, "write_order")), "lrw");
    assert_int_equal(json_integer_value(json_object_get(last, "ram_hit_bytes")), 4096);
    assert_int_equal(json_integer_value(json_object_get(last, "miss_bytes")), 4096);
    json_decref(root);
}

static void gzip_changes_nothing_unless_it_is_cut_short(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_with_trace();
    AUTO_FREE char *plain =
        must_strdup(program_ok("strided replay --baselines %s/a&b.csv", folder));
    assert_contains(plain, "read-lists lru");
    program_ok("gzip -n %s/a&b.csv", folder);
    AUTO_FREE char *path = must_asprintf("%s/a&b.csv.gz", folder);
    assert_string_equal(program_ok("strided replay --baselines %s", path), plain);
    assert_int_equal(truncate(path, 40), 0);
    assert_fails(1, "cut short", "", path);
}

static void a_chart_has_a_line_for_each_setting_or_a_bar_for_each_run(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_with_trace();
    AUTO_FREE char *path = must_asprintf("%s/chart.svg", folder);
    program_ok("strided replay --ram 8M,16M --ssd 0,64M,1G --svg %s %s/a&b.csv", path, folder);
    AUTO_FREE char *lines = file_text(path);
    assert_contains(lines, ">a&#38;b.csv<");
    assert_contains(lines, ">ram 16 MiB<");
    assert_contains(lines, ">64 MiB<");
    program_ok("strided replay --workload oltp --limit 500 --baselines --svg %s", path);
    AUTO_FREE char *bars = file_text(path);
    assert_contains(bars, ">prestage none<");
}

static void a_title_keeps_every_character_that_xml_takes(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_make();
    AUTO_FREE char *trace = must_asprintf("%s/données-\xff\t\xef\xbf\xbf.csv", folder);
    AUTO_FREE char *path = must_asprintf("%s/chart.svg", folder);
    file_put(trace, "R,0,4096\n");
    program_ok("strided replay --svg %s %s", path, trace);
    AUTO_FREE char *chart = file_text(path);
    assert_contains(chart, ">données-???.csv<");
}

static void mistakes_are_explained(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_with_trace();
    assert_contains(program_ok("strided replay --help"), "--write-order");
    assert_fails(2, "one trace or a --workload", "", "");
    assert_fails(2, "--colour is not an option", "--colour ", folder);
    assert_fails(2, "--ram needs a value", "--ram", "");
    assert_fails(2, "--ram: '1K' is not between", "--ram 1K ", folder);
    assert_fails(2, "use amp|", "--prestage much ", folder);
    assert_fails(2, "takes no lists", "--baselines --ram 8M,9M ", folder);
    assert_fails(1, "a stride log cannot be", "--ssd 1K --workload scan --limit 1", "");
    assert_fails(1, "Is a directory", "", folder);
    assert_fails(1, "cannot open", "missing", folder);
    assert_fails(1, "cannot create", "--workload scan --limit 1 --svg ", folder);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_sweep_gives_json_for_each_combination),
        cmocka_unit_test(gzip_changes_nothing_unless_it_is_cut_short),
        cmocka_unit_test(a_chart_has_a_line_for_each_setting_or_a_bar_for_each_run),
        cmocka_unit_test(a_title_keeps_every_character_that_xml_takes),
        cmocka_unit_test(mistakes_are_explained),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
