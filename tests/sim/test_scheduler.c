/* The seeded scheduler. There is no way back from sim_begin(), so each run is a child. */
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/random.h"
#include "base/thread.h"
#include "sim/scheduler.h"
#include "tests/support/child.h"
#include "tests/support/program.h"
#include "tests/support/testing.h"

#define HOUR_NS (3600 * NS_PER_S)
#define RUNNERS 4
#define LAPS 50
/* Each reading moves the clock by a nanosecond. */
#define assert_elapsed(since_ns, duration_ns)                                                      \
    assert_in_range(clock_now_ns() - (since_ns), duration_ns, (duration_ns) + 100)

static struct sim_options options;
static struct mutex lock, other_lock;
static struct condition changed;
static char order[RUNNERS * LAPS + 1];
static unsigned count;

static int set_up(void **state)
{
    (void)state;
    options = (struct sim_options){.seed = test_seed()};
    return 0;
}

static void begin(void)
{
    sim_begin(&options);
    mutex_init_long(&lock);
    mutex_init_long(&other_lock);
    condition_init(&changed);
}

static void *run_laps(void *letter)
{
    for (unsigned lap = 0; lap < LAPS; lap++) {
        SCOPED_LOCK(&lock);
        unsigned place = count;
        SCOPED_LOCK(&other_lock); /* a step, at which only `lock` keeps the others out */
        order[place] = *(char *)letter;
        count = place + 1;
    }
    return NULL;
}

static void race(void)
{
    static char letters[] = "abcd";
    struct thread runners[RUNNERS];
    uint64_t drawn;

    begin();
    for (unsigned i = 0; i < RUNNERS; i++)
        runners[i] = thread_start("runner", run_laps, &letters[i]);
    for (unsigned i = 0; i < RUNNERS; i++)
        thread_join(runners[i]);
    assert_int_equal(count, RUNNERS * LAPS);
    random_bytes(&drawn, sizeof drawn);
    fprintf(stderr, "order=%s digest=%016" PRIx64 " drawn=%016" PRIx64 " time=%" PRIu64 "\n", order,
            sim_digest(), drawn, clock_now_ns());
}

/* A sanitizer may have written a line of its own before it. */
static const char *field(const struct child *child, const char *name)
{
    assert_contains(child->err, name);
    return strstr(child->err, name) + strlen(name);
}

static void a_seed_repeats_its_run_and_another_does_not(void **state)
{
    (void)state;
    options.switches_per_1000 = 300;
    options.pauses_per_100000 = 1000;
    struct child one = child_succeeds(race), again = child_succeeds(race);
    options.seed++;
    struct child another = child_succeeds(race);

    assert_string_equal(field(&one, "order="), field(&again, "order="));
    assert_memory_not_equal(field(&one, "order="), field(&another, "order="), sizeof order - 1);
    assert_memory_not_equal(field(&one, "digest="), field(&another, "digest="), 16);
    assert_memory_not_equal(field(&one, "drawn="), field(&another, "drawn="), 16);
}

static void without_switches_threads_run_in_order(void **state)
{
    (void)state;
    struct child child = child_succeeds(race);
    for (unsigned i = 0; i < RUNNERS * LAPS; i++)
        assert_int_equal(field(&child, "order=")[i], 'a' + i / LAPS);
}

static void *sleep_hours(void *digit)
{
    thread_sleep((uint64_t)(*(char *)digit - '0') * HOUR_NS);
    order[count++] = *(char *)digit;
    return NULL;
}

static void sleep_side_by_side(void)
{
    static char digits[] = "3142";
    struct thread sleepers[RUNNERS];

    begin();
    uint64_t began_ns = clock_now_ns(), began_s = clock_unix_s();
    for (unsigned i = 0; i < RUNNERS; i++)
        sleepers[i] = thread_start("sleeper", sleep_hours, &digits[i]);
    for (unsigned i = 0; i < RUNNERS; i++)
        thread_join(sleepers[i]);
    assert_string_equal(order, "1234");
    assert_int_equal(clock_unix_s() - began_s, 4 * 3600);
    sim_shift_calendar(-3600);
    assert_int_equal(clock_unix_s() - began_s, 3 * 3600);
    assert_elapsed(began_ns, 4 * HOUR_NS);
}

static void the_clock_leaps_to_each_sleeper_in_turn(void **state)
{
    (void)state;
    child_succeeds(sleep_side_by_side);
}

static void take_ten_steps(void)
{
    begin();
    uint64_t began_ns = clock_now_ns();
    for (unsigned i = 0; i < 10; i++) {
        SCOPED_LOCK(&lock);
    }
    assert_elapsed(began_ns, 10 * options.step_ns);
}

static void a_step_takes_the_time_that_is_set(void **state)
{
    (void)state;
    options.step_ns = NS_PER_MS;
    child_succeeds(take_ten_steps);
}

static void *signal_in_an_hour(void *unused)
{
    thread_sleep(HOUR_NS);
    SCOPED_LOCK(&lock);
    condition_signal(&changed);
    return unused;
}

static void wait_three_times(void)
{
    begin();
    uint64_t began_ns = clock_now_ns();
    thread_detach(thread_start("signaller", signal_in_an_hour, NULL));
    SCOPED_LOCK(&lock);
    assert_false(condition_wait_until(&changed, &lock, began_ns + HOUR_NS / 2));
    assert_elapsed(began_ns, HOUR_NS / 2);
    assert_true(condition_wait_until(&changed, &lock, began_ns + 2 * HOUR_NS));
    assert_elapsed(began_ns, HOUR_NS);
    /* The deadline that was not reached must not end this one. */
    assert_false(condition_wait_until(&changed, &lock, began_ns + 3 * HOUR_NS));
    assert_elapsed(began_ns, 3 * HOUR_NS);
}

static void a_timed_wait_ends_at_its_signal_or_its_deadline(void **state)
{
    (void)state;
    child_succeeds(wait_three_times);
}

static void *take_the_lock(void *unused)
{
    SCOPED_LOCK(&lock);
    return unused;
}

static void join_one_who_needs_my_lock(void)
{
    begin();
    SCOPED_LOCK(&lock);
    thread_join(thread_start("stuck", take_the_lock, NULL));
}

static void a_deadlock_aborts_and_says_who_waits_for_what(void **state)
{
    (void)state;
    struct child child = child_aborts(join_one_who_needs_my_lock, "deadlock");
    assert_contains(child.err, "(stuck) waits for &lock");
    assert_contains(child.err, "(main) waits for stuck");
}

static int descriptor;

static void *count_hours(void *unused)
{
    for (; count < LAPS; count++)
        thread_sleep(HOUR_NS);
    return unused;
}

static void die_at_the_fifth_step(void *steps)
{
    sim_process_kill_at(5);
    for (; *(unsigned *)steps < LAPS; ++*(unsigned *)steps)
        thread_sleep(1);
}

static void leave_a_thread_and_a_file(void *dies)
{
    descriptor = open("/dev/null", O_RDONLY | O_CLOEXEC);
    assert_true(descriptor >= 0);
    count = 0;
    thread_detach(thread_start("counter", count_hours, NULL));
    thread_sleep(5 * HOUR_NS / 2);
    if (*(bool *)dies)
        sim_process_die();
}

static void run_processes(void)
{
    unsigned steps = 0;

    begin();
    assert_false(sim_process_run(die_at_the_fifth_step, &steps));
    assert_int_equal(steps, 4);
    for (unsigned i = 0; i < 2; i++) {
        bool dies = i;
        assert_int_equal(sim_process_run(leave_a_thread_and_a_file, &dies), !dies);
        assert_int_equal(fcntl(descriptor, F_GETFD), -1);
        thread_sleep(10 * HOUR_NS);
        assert_int_equal(count, 2);
    }
}

static void a_process_takes_its_threads_and_files_with_it(void **state)
{
    (void)state;
    child_succeeds(run_processes);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_seed_repeats_its_run_and_another_does_not, set_up),
        cmocka_unit_test_setup(without_switches_threads_run_in_order, set_up),
        cmocka_unit_test_setup(the_clock_leaps_to_each_sleeper_in_turn, set_up),
        cmocka_unit_test_setup(a_step_takes_the_time_that_is_set, set_up),
        cmocka_unit_test_setup(a_timed_wait_ends_at_its_signal_or_its_deadline, set_up),
        cmocka_unit_test_setup(a_deadlock_aborts_and_says_who_waits_for_what, set_up),
        cmocka_unit_test_setup(a_process_takes_its_threads_and_files_with_it, set_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
