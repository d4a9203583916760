/* Each rule of base/lock.h aborts when it is broken, even in a run that no deadlock would stop. */
#include "base/clock.h"
#include "base/thread.h"
#include "tests/support/child.h"
#include "tests/support/program.h"
#include "tests/support/testing.h"

static struct mutex first, second, third, slow, pair[2], fixed = MUTEX_INITIALIZER;
static struct rwlock shared;
static struct condition never;

static int set_up(void **state)
{
    (void)state;
    mutex_init(&first);
    mutex_init(&second);
    mutex_init(&third);
    mutex_init_long(&slow);
    for (size_t i = 0; i < ARRAY_LENGTH(pair); i++)
        mutex_init(&pair[i]);
    rwlock_init(&shared);
    condition_init(&never);
    return 0;
}

static void nest(struct mutex *outer, struct mutex *inner)
{
    SCOPED_LOCK(outer);
    SCOPED_LOCK(inner);
}

static void keep_the_rules(void)
{
    nest(&first, &second);
    nest(&second, &third);
    nest(&first, &third);
    nest(&pair[0], &pair[1]);
    nest(&slow, &first);
    nest(&third, &fixed);
    assert_no_locks();

    SCOPED_LOCK(&slow);
    assert_locked_alone(&slow);
    assert_not_locked(&first);
    thread_sleep(1);
    SCOPED_LOCK(&first);
    condition_wait_until(&never, &first, clock_now_ns());
}

static void what_keeps_the_rules_passes(void **state)
{
    (void)state;
    child_succeeds(keep_the_rules);
}

static void invert_two(void)
{
    nest(&first, &second);
    nest(&second, &first);
}

static void close_a_circle_of_three(void)
{
    nest(&second, &third);
    nest(&first, &second);
    nest(&third, &first);
}

static void invert_with_a_shared_lock(void)
{
    mutex_lock(&first);
    rwlock_lock_shared(&shared);
    mutex_unlock(&first);
    mutex_lock(&first);
}

static void descend_in_a_class(void)
{
    nest(&pair[1], &pair[0]);
}

static void take_one_twice(void)
{
    nest(&first, &first);
}

static void lock_under_a_static_mutex(void)
{
    nest(&fixed, &first);
}

static void locks_are_taken_in_one_order(void **state)
{
    (void)state;
    struct child child = child_aborts(invert_two, "opposite order");
    assert_contains(child.err, "the lock &first (" __FILE__ ") is taken under &second");
    child_aborts(close_a_circle_of_three, "opposite order");
    child_aborts(invert_with_a_shared_lock, "opposite order");
    child_aborts(descend_in_a_class, "the addresses do not ascend");
    child_aborts(take_one_twice, "the addresses do not ascend");
    child_aborts(lock_under_a_static_mutex, "must be innermost");
}

static void sleep_under_a_brief_lock(void)
{
    SCOPED_LOCK(&first);
    thread_sleep(1);
}

static void wait_under_a_brief_lock(void)
{
    SCOPED_LOCK(&first);
    SCOPED_LOCK(&second);
    condition_wait_until(&never, &second, clock_now_ns());
}

static void finish_a_latch_under_a_brief_lock(void)
{
    struct latch latch;
    latch_init(&latch);
    SCOPED_LOCK(&first);
    latch_finish(&latch);
}

static void take_a_long_lock_under_a_brief_one(void)
{
    nest(&first, &slow);
}

static void nobody_blocks_under_a_brief_lock(void **state)
{
    static const char words[] = "the lock &first (" __FILE__ ") must not be held here";
    (void)state;
    child_aborts(sleep_under_a_brief_lock, words);
    child_aborts(wait_under_a_brief_lock, words);
    child_aborts(finish_a_latch_under_a_brief_lock, words);
    child_aborts(take_a_long_lock_under_a_brief_one, "a long lock is taken under a brief one");
}

static void claim_a_free_lock(void)
{
    assert_locked(&first);
}

static void claim_a_shared_lock_alone(void)
{
    rwlock_lock_shared(&shared);
    assert_locked_alone(&shared);
}

static void deny_a_held_lock(void)
{
    SCOPED_LOCK(&first);
    assert_not_locked(&first);
}

static void deny_all_under_a_long_lock(void)
{
    SCOPED_LOCK(&slow);
    assert_no_locks();
}

static void release_a_free_lock(void)
{
    mutex_unlock(&first);
}

static void a_false_claim_aborts(void **state)
{
    (void)state;
    child_aborts(claim_a_free_lock, "the lock must be held\n");
    child_aborts(claim_a_shared_lock_alone, "the lock must be held alone");
    child_aborts(deny_a_held_lock, "the lock must not be held");
    child_aborts(deny_all_under_a_long_lock, "must not be held here");
    child_aborts(release_a_free_lock, "a lock that it does not hold");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_keeps_the_rules_passes),
        cmocka_unit_test(locks_are_taken_in_one_order),
        cmocka_unit_test(nobody_blocks_under_a_brief_lock),
        cmocka_unit_test(a_false_claim_aborts),
    };
    return cmocka_run_group_tests(tests, set_up, NULL);
}
