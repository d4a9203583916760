/*
 * The order of locks is learnt: whenever one class is taken under another, that is noted, and a
 * note that would close a circle is a breach. So a deadlock shows even in a run that escapes it.
 */
#include "base/lock_rules.h"

#include <stdatomic.h>

#include "base/log.h"

#define CLASSES_MAX 256

/* A plain mutex of the system: it is held without a switch, so simulated threads can use it too. */
static pthread_mutex_t order_lock = PTHREAD_MUTEX_INITIALIZER; /* guards changes to the next two */
static unsigned class_count;
/* [a][b]: class b has been taken under class a, directly or by way of others. */
static _Atomic bool comes_before[CLASSES_MAX][CLASSES_MAX];

static struct lock_class static_class = {"a static mutex", "any file", false, 0};

static void number_class(struct lock_class *class)
{
    thread_call(pthread_mutex_lock(&order_lock));
    if (!class->number && class_count + 1 < CLASSES_MAX)
        class->number = ++class_count;
    thread_call(pthread_mutex_unlock(&order_lock));
    if (!class->number)
        log_fatal("there are more than %d classes of locks", CLASSES_MAX);
}

/* False if the opposite order is known. */
static bool learn_order(unsigned outer, unsigned inner)
{
    /* Relaxed, or these checks would hide races from ThreadSanitizer. */
    if (atomic_load_explicit(&comes_before[outer][inner], memory_order_relaxed))
        return true;
    thread_call(pthread_mutex_lock(&order_lock));
    bool agrees = !comes_before[inner][outer];
    for (unsigned above = 1; agrees && above <= class_count; above++)
        for (unsigned below = 1; below <= class_count; below++)
            if ((above == outer || comes_before[above][outer]) &&
                (below == inner || comes_before[inner][below]))
                comes_before[above][below] = true;
    thread_call(pthread_mutex_unlock(&order_lock));
    return agrees;
}

static unsigned number_of(const struct lock_class *class)
{
    return atomic_load_explicit(&class->number, memory_order_relaxed);
}

static const char *breach(const struct held_lock *held, const void *lock,
                          const struct lock_class *class)
{
    if (held->class == &static_class)
        return "a static mutex must be innermost";
    if (class->is_long && !held->class->is_long)
        return "a long lock is taken under a brief one";
    if (class == held->class)
        return (uintptr_t)lock > (uintptr_t)held->lock ? NULL : "the addresses do not ascend";
    return learn_order(number_of(held->class), number_of(class))
               ? NULL
               : "they have also been taken in the opposite order";
}

void lock_rules_take(const void *lock, struct lock_class *class, bool shared)
{
    struct thread_locals *locals = checked_runtime->locals();

    class = class ?: &static_class;
    if (!number_of(class))
        number_class(class);
    for (unsigned i = 0; i < locals->held_count; i++) {
        const struct held_lock *held = &locals->held[i];
        const char *why = breach(held, lock, class);
        if (why)
            log_fatal("the lock %s (%s) is taken under %s (%s): %s", class->name, class->file,
                      held->class->name, held->class->file, why);
    }
    if (locals->held_count == HELD_LOCKS_MAX)
        log_fatal("a thread holds more than %d locks", HELD_LOCKS_MAX);
    locals->held[locals->held_count++] = (struct held_lock){lock, class, shared};
}

static struct held_lock *find_held(struct thread_locals *locals, const void *lock)
{
    for (unsigned i = locals->held_count; i-- > 0;)
        if (locals->held[i].lock == lock)
            return &locals->held[i];
    return NULL;
}

void lock_rules_release(const void *lock)
{
    struct thread_locals *locals = checked_runtime->locals();
    struct held_lock *held = find_held(locals, lock);
    if (!held)
        log_fatal("a thread releases a lock that it does not hold");
    *held = locals->held[--locals->held_count];
}

void lock_claim_check(enum lock_claim claim, const void *lock, const char *file, int line)
{
    struct thread_locals *locals = checked_runtime->locals();
    const struct held_lock *held = find_held(locals, lock);

    if ((claim == CLAIM_HELD || claim == CLAIM_HELD_ALONE) && !held)
        log_fatal("%s:%d: the lock must be held", file, line);
    if (claim == CLAIM_HELD_ALONE && held->shared)
        log_fatal("%s:%d: the lock must be held alone", file, line);
    if (claim == CLAIM_NOT_HELD && held)
        log_fatal("%s:%d: the lock must not be held", file, line);
    for (unsigned i = 0; i < locals->held_count; i++) {
        const struct lock_class *class = locals->held[i].class;
        if (claim == CLAIM_NONE_HELD || (claim == CLAIM_MAY_BLOCK && !class->is_long))
            log_fatal("%s:%d: the lock %s (%s) must not be held here", file, line, class->name,
                      class->file);
    }
}
