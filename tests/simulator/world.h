/*
 * One seed's world: a machine with a pool, its users, and all that goes wrong with it.
 *
 * The world outlasts the server. Each *life* of the server is a simulated process, in which
 * clients, an administrator, a technician and a watcher use the engine while its disks come to
 * harm. A life ends with a stop, a kill or a power cut. Their threads switch only at locks and
 * waits, so what they share needs no locks.
 */
#pragma once

#include "base/clock.h"
#include "base/random.h"
#include "base/thread.h"
#include "cache/storage.h"
#include "sim/disks.h"
#include "tests/simulator/tally.h"

/* What a seed draws once, beside the pool's shape. */
struct habits {
    unsigned client_count, queue_depth;
    unsigned requests_per_life; /* of each client, at most */
    unsigned write_percent, flush_percent, cancel_percent;
    uint64_t think_ns; /* the longest pause between a client's requests */
    unsigned commands_per_life;
    unsigned harm_kinds; /* a bit for each that may come */
    bool has_outages;    /* more may fail at once than the pool can bear */
    bool is_tight;       /* the ranks are so small that they fill up */
};

struct world {
    struct prng prng;
    struct habits habits;
    struct tally *tally;
    struct sim_disks *disks;
    struct storage_config config;

    /* Of the present life. */
    struct storage *storage; /* NULL until it has started */
    uint64_t started_ns;
    bool clients_are_done, is_ending;
    bool is_calm; /* no new harm comes to the disks in it */

    bool may_have_mismatches; /* a disk has lied, or the journal was lost */
    /* An operation that began before this moment may fail with an I/O error. */
    uint64_t excused_until;
};

extern struct world world;

/* Moments put all events in order. No two are the same. */
#define MOMENT_NEVER UINT64_MAX
uint64_t moment_now(void);

static inline bool is_excused(uint64_t began)
{
    return began < world.excused_until;
}

static inline uint64_t below(uint64_t bound)
{
    return prng_below(&world.prng, bound);
}

static inline uint64_t between(uint64_t lowest, uint64_t highest)
{
    return lowest + below(highest - lowest + 1);
}

static inline bool chance(unsigned percent)
{
    return below(100) < percent;
}

/* From 1 to `highest`, with each power of two as likely as any other. */
uint64_t any_scale(uint64_t highest);

#define ONE_OF(type, ...)                                                                          \
    ({                                                                                             \
        type const choices[] = {__VA_ARGS__};                                                      \
        choices[below(ARRAY_LENGTH(choices))];                                                     \
    })

/* Adds a line to the log that is shown if the seed fails. */
PRINTF_LIKE(1, 2) void narrate(const char *format, ...);
PRINTF_LIKE(1, 2) _Noreturn void broken(const char *format, ...);

#define expect(condition, ...) ((condition) ? (void)0 : broken(__VA_ARGS__))

/* Ends the present life here and now, by a kill or a power cut. */
_Noreturn void life_crash(void);
/* Runs all lives of one seed, and aborts if a promise is broken. It needs a process of its own. */
void world_run(uint64_t seed, const char *runtime_dir, struct tally *tally);
