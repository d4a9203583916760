/* Stacks that share one thread of the system, in a way that the sanitizers can follow. */
#pragma once

#include <setjmp.h>

#include "base/util.h"

struct fiber_stack {
    jmp_buf registers;
    void *memory; /* NULL for the system thread's own stack */
    void (*run)(void);
    bool has_begun;

    /* For the sanitizers. */
    const void *bottom;
    size_t size;
    void *race_state;
};

/* Describes the stack that the caller is on. */
void fiber_stack_adopt(struct fiber_stack *stack);
/* The first switch to it calls `run`, which must never return. */
void fiber_stack_create(struct fiber_stack *stack, void (*run)(void));
/* Not the one in use. Whatever it was in the middle of is forgotten. */
void fiber_stack_destroy(struct fiber_stack *stack);
/* Returns when something switches back to `from`, which must be the stack in use. */
void fiber_stack_switch(struct fiber_stack *from, struct fiber_stack *to);
