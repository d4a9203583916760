#include "base/thread.h"

#include <stdatomic.h>

struct thread thread_start(const char *name, void *(*run)(void *), void *argument)
{
    return runtime()->start(name, run, argument);
}

void thread_join(struct thread thread)
{
    assert_may_block();
    runtime()->join(thread);
}

void thread_detach(struct thread thread)
{
    runtime()->detach(thread);
}

void thread_sleep(uint64_t duration_ns)
{
    assert_may_block();
    runtime()->sleep(duration_ns);
}

unsigned cpu_count(void)
{
    return runtime()->cpu_count();
}

unsigned thread_slot_count(void)
{
    static _Atomic unsigned known;
    unsigned unknown = 0;
    if (!known)
        atomic_compare_exchange_strong(&known, &unknown,
                                       (unsigned)clamp_u64(2 * cpu_count(), 8, THREAD_SLOTS_MAX));
    return known;
}

unsigned thread_slot(void)
{
    static _Atomic unsigned taken;
    static _Thread_local unsigned own;
    unsigned *slot_plus_one =
        runtime_is_checked() ? &checked_runtime->locals()->slot_plus_one : &own;
    if (!*slot_plus_one)
        *slot_plus_one = taken++ % thread_slot_count() + 1;
    return *slot_plus_one - 1;
}
