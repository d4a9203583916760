#pragma once

#include "base/runtime.h"

/* Unpredictable bytes, for identities and secrets. */
static inline void random_bytes(void *to, size_t length)
{
    runtime()->random_bytes(to, length);
}

/* A repeatable sequence (SplitMix64), for simulations and tests. Any seed will do. */
struct prng {
    uint64_t state;
};

static inline uint64_t prng_next(struct prng *prng)
{
    return hash_u64(prng->state += 0x9e3779b97f4a7c15ULL);
}

static inline uint64_t prng_below(struct prng *prng, uint64_t bound)
{
    return (uint64_t)((unsigned __int128)prng_next(prng) * bound >> 64);
}
