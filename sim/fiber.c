/*
 * makecontext() starts a stack, and _longjmp() moves between them: swapcontext() would make a
 * system call at each switch. The fortified _longjmp() refuses to leave its stack, so it is turned
 * off.
 */
#undef _FORTIFY_SOURCE
#include "sim/fiber.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "base/log.h"
#include "base/memory.h"

#define STACK_BYTES MIB
#define GUARD_BYTES (64 * KIB)

/* Weak, so they are NULL in a build without that sanitizer. */
#define WEAK __attribute__((weak))
WEAK void __sanitizer_start_switch_fiber(void **fake_stack, const void *bottom, size_t size);
WEAK void __sanitizer_finish_switch_fiber(void *fake_stack, const void **bottom, size_t *size);
WEAK void __asan_unpoison_memory_region(const volatile void *memory, size_t size);
WEAK void *__tsan_get_current_fiber(void);
WEAK void *__tsan_create_fiber(unsigned flags);
WEAK void __tsan_destroy_fiber(void *fiber);
WEAK void __tsan_switch_to_fiber(void *fiber, unsigned flags);

static struct fiber_stack *left, *entered; /* by the switch under way */

/* Stacks are kept for use again, because touching a new one costs more than most threads do. */
static void *spare_memory;

static void **next_spare(void *memory)
{
    return (void **)((char *)memory + STACK_BYTES) - 1;
}

void fiber_stack_adopt(struct fiber_stack *stack)
{
    *stack = (struct fiber_stack){.has_begun = true};
    if (__tsan_get_current_fiber)
        stack->race_state = __tsan_get_current_fiber();
}

void fiber_stack_create(struct fiber_stack *stack, void (*run)(void))
{
    void *memory = spare_memory;
    if (memory) {
        spare_memory = *next_spare(memory);
    } else {
        memory = must_map(STACK_BYTES);
        if (mprotect(memory, GUARD_BYTES, PROT_NONE))
            log_fatal("cannot guard a stack: %s", strerror(errno));
    }
    *stack = (struct fiber_stack){.memory = memory,
                                  .run = run,
                                  .bottom = (char *)memory + GUARD_BYTES,
                                  .size = STACK_BYTES - GUARD_BYTES};
    if (__tsan_create_fiber)
        stack->race_state = __tsan_create_fiber(0);
}

void fiber_stack_destroy(struct fiber_stack *stack)
{
    if (__asan_unpoison_memory_region)
        __asan_unpoison_memory_region(stack->bottom, stack->size);
    if (__tsan_destroy_fiber)
        __tsan_destroy_fiber(stack->race_state);
    *next_spare(stack->memory) = spare_memory;
    spare_memory = stack->memory;
}

static void arrive(void *fake_stack)
{
    if (__sanitizer_finish_switch_fiber)
        __sanitizer_finish_switch_fiber(fake_stack, &left->bottom, &left->size);
}

static void begin(void)
{
    arrive(NULL);
    entered->run();
}

void fiber_stack_switch(struct fiber_stack *from, struct fiber_stack *to)
{
    static ucontext_t start;
    void *volatile fake_stack = NULL;

    if (_setjmp(from->registers)) {
        arrive(fake_stack);
        return;
    }
    left = from;
    entered = to;
    if (!to->has_begun) {
        if (getcontext(&start))
            log_fatal("cannot make a stack: %s", strerror(errno));
        start.uc_stack = (stack_t){.ss_sp = (void *)to->bottom, .ss_size = to->size};
        makecontext(&start, begin, 0);
    }
    if (__sanitizer_start_switch_fiber)
        __sanitizer_start_switch_fiber((void **)&fake_stack, to->bottom, to->size);
    if (__tsan_switch_to_fiber)
        __tsan_switch_to_fiber(to->race_state, 0);
    if (to->has_begun)
        _longjmp(to->registers, 1);
    to->has_begun = true;
    setcontext(&start);
    log_fatal("cannot enter a stack: %s", strerror(errno));
}
