/* `strided replay` as a user runs it. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <jansson.h>
#include <sys/resource.h>
#include <sys/wait.h>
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

static json_t *replay_json(const char *words)
{
    return json_loads(program_ok("strided replay --json %s", words), 0, NULL);
}

static double figure_of(const json_t *root, size_t run, const char *key)
{
    const json_t *value = json_object_get(json_array_get(json_object_get(root, "runs"), run), key);
    assert_true(json_is_number(value));
    return json_number_value(value);
}

static void every_run_gives_the_same_figures(void **state)
{
    static const char words[] =
        "--workload oltp --limit 3000 --raid raid5:3 --ram 4M,4M --ssd 32M --journal 16M";
    (void)state;
    json_t *first = replay_json(words), *second = replay_json(words);
    json_t *runs = json_object_get(first, "runs");
    assert_true(json_equal(first, second));
    assert_true(json_equal(json_array_get(runs, 0), json_array_get(runs, 1)));
    assert_string_equal(json_string_value(json_object_get(first, "raid")), "raid5");
    assert_int_equal(json_integer_value(json_object_get(first, "members")), 3);
    json_decref(first);
    json_decref(second);
}

static void a_faster_disk_is_busy_for_less_time(void **state)
{
    (void)state;
    json_t *plain = replay_json("--workload random-reads --limit 300 --depth 1");
    json_t *spinning = replay_json("--workload random-reads --limit 300 --depth 1 --rpm 15000");
    json_t *slow = replay_json("--workload random-reads --limit 300 --depth 1 --rate 10M");
    assert_true(figure_of(spinning, 0, "hdd_s") < 0.8 * figure_of(plain, 0, "hdd_s"));
    assert_true(figure_of(slow, 0, "hdd_s") > figure_of(slow, 0, "hdd_read_bytes") / (10 * MIB));
    json_decref(plain);
    json_decref(spinning);
    json_decref(slow);
}

static void the_least_and_the_greatest_sizes_give_a_result(void **state)
{
    (void)state;
    json_t *root =
        replay_json("--workload oltp --limit 300 --disk 1M --ram 4M,1024T --ssd 5M,1024T "
                    "--journal 4M,1024T");
    for (size_t run = 0; run < 8; run++)
        assert_true(figure_of(root, run, "hdd_s") > 0);
    json_decref(root);
}

/* Of the program and its runs. */
static uint64_t peak_bytes(const char *words)
{
    AUTO_FREE char *folder = folder_make();
    AUTO_FREE char *log = must_asprintf("%s/log", folder);
    struct rusage usage;
    int status;
    pid_t pid = program_start(log, "strided replay --workload scan --limit 8000 %s", words);
    assert_int_equal(wait4(pid, &status, 0, &usage), pid);
    assert_int_equal(status, 0);
    return (uint64_t)usage.ru_maxrss * KIB;
}

/* The load reads over 500 MiB, and the index of a log of 1 TiB would take more. */
static void memory_follows_no_simulated_size(void **state)
{
    (void)state;
    uint64_t most = 2 * peak_bytes("--ram 64M --ssd 1G --journal 1G");
    assert_in_range(peak_bytes("--ram 64M --ssd 1T --journal 1G"), 1, most);
    assert_in_range(peak_bytes("--ram 64G --ssd 1G --journal 1T"), 1, most);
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
    assert_fails(2, "not LEVEL:MEMBERS", "--raid raid6 ", folder);
    assert_fails(2, "not a RAID level", "--raid raid7:6 ", folder);
    assert_fails(2, "needs at least 4", "--raid raid6:3 ", folder);
    assert_fails(2, "--rpm: '0' is not between", "--rpm 0 ", folder);
    assert_fails(2, "--rate: '180' is not between", "--rate 180 ", folder);
    assert_fails(1, "give --pack a smaller size", "--pack 128T --workload scan --limit 1", "");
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
        cmocka_unit_test(every_run_gives_the_same_figures),
        cmocka_unit_test(a_faster_disk_is_busy_for_less_time),
        cmocka_unit_test(the_least_and_the_greatest_sizes_give_a_result),
        cmocka_unit_test(memory_follows_no_simulated_size),
        cmocka_unit_test(mistakes_are_explained),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
