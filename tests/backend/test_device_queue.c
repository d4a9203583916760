/* The order in which a device starts its I/O, in virtual time. */

#include "backend/device/queue.h"
#include "base/clock.h"
#include "tests/support/testing.h"

#define MOST 512

static struct io_queue queue;
static struct device_io ios[MOST];
static struct io_ticket tickets[MOST];
static unsigned added;
static uint64_t now_ns;

static int reset(void **state)
{
    (void)state;
    io_queue_init(&queue);
    queue.rotational = true;
    added = 0;
    now_ns = NS_PER_S;
    return 0;
}

/* Clients read, and the other classes write. Returns the number of the first. */
static unsigned add(enum io_class class, size_t length, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        ios[added] = (struct device_io){.kind = class == IO_CLIENT ? IO_READ : IO_WRITE,
                                        .class = class,
                                        .length = length,
                                        .submitted_ns = now_ns};
        io_queue_add(&queue, &ios[added++]);
    }
    return added - count;
}

/* The number of the I/O that starts, or -1. */
static int start(void)
{
    struct io_ticket ticket;
    struct device_io *io = io_queue_next(&queue, now_ns, &ticket);
    if (!io)
        return -1;
    tickets[io - ios] = ticket;
    return (int)(io - ios);
}

static unsigned start_all(void)
{
    unsigned count = 0;
    while (start() >= 0)
        count++;
    return count;
}

static void finish(unsigned first, unsigned count)
{
    for (unsigned i = first; i < first + count; i++)
        io_queue_finish(&queue, &tickets[i]);
}

static void classes_go_by_precedence(void **state)
{
    (void)state;
    queue.rotational = false;
    for (int i = IO_CLASS_COUNT - 1; i >= 0; i--)
        add(i, SEGMENT_BYTES, 1);
    for (int i = IO_CLASS_COUNT - 1; i >= 0; i--)
        assert_int_equal(start(), i);
}

static void background_work_is_bounded_and_clients_pass_it(void **state)
{
    (void)state;
    add(IO_DESTAGE, SEGMENT_BYTES, 32);
    add(IO_DESTAGE, MIB, 100);
    assert_int_equal(start_all(), 32);
    finish(0, 32);
    assert_int_equal(start_all(), 8);
    unsigned read = add(IO_CLIENT, SEGMENT_BYTES, 1);
    assert_int_equal(start(), read);

    finish(32, 8);
    finish(read, 1);
    assert_int_equal(start_all(), 4);
    now_ns += NS_PER_S;
    assert_int_equal(start_all(), 4);
}

static void a_read_is_overtaken_by_one_turn_at_most(void **state)
{
    (void)state;
    unsigned read = add(IO_CLIENT, SEGMENT_BYTES, 1);
    unsigned writes = add(IO_DESTAGE, MIB, 100);
    assert_int_equal(start_all(), 1);
    now_ns += NS_PER_S;
    assert_int_equal(start_all(), 4);
    finish(writes, 4);

    now_ns += NS_PER_S;
    add(IO_CLIENT, SEGMENT_BYTES, 1);
    assert_int_equal(start_all(), 1);
    finish(read, 1);
    assert_int_equal(start_all(), 4);
}

static void a_disk_that_does_not_seek_holds_nothing_back(void **state)
{
    (void)state;
    queue.rotational = false;
    add(IO_CLIENT, SEGMENT_BYTES, 1);
    add(IO_REBUILD, MIB, 100);
    assert_int_equal(start_all(), 1 + 8);
}

static void no_class_starves(void **state)
{
    (void)state;
    for (enum io_class rival = IO_CLIENT; rival < IO_REBUILD; rival++) {
        reset(NULL);
        int rebuild = (int)add(IO_REBUILD, MIB, 1), started;
        do {
            add(rival, MIB, 1);
            started = start();
            finish(started, 1);
            now_ns += 10 * NS_PER_MS;
        } while (started != rebuild && added < MOST);
        assert_in_range(added, 10, 100);
    }
}

static void an_io_may_bound_the_depth_of_its_class(void **state)
{
    (void)state;
    add(IO_DESTAGE, SEGMENT_BYTES, 10);
    for (unsigned i = 0; i < added; i++)
        ios[i].depth = 3;
    add(IO_REBUILD, SEGMENT_BYTES, 1);
    assert_int_equal(start_all(), 3 + 1);
    finish(0, 1);
    assert_int_equal(start_all(), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(classes_go_by_precedence, reset),
        cmocka_unit_test_setup(background_work_is_bounded_and_clients_pass_it, reset),
        cmocka_unit_test_setup(a_read_is_overtaken_by_one_turn_at_most, reset),
        cmocka_unit_test_setup(a_disk_that_does_not_seek_holds_nothing_back, reset),
        cmocka_unit_test_setup(no_class_starves, reset),
        cmocka_unit_test_setup(an_io_may_bound_the_depth_of_its_class, reset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
