/* Bitmaps held in arrays of 64-bit words. */
#pragma once

#include "base/util.h"

#define BITS_WORDS(count) (((count) + 63) / 64)

static inline bool bits_test(const uint64_t *bits, uint64_t at)
{
    return bits[at / 64] >> (at % 64) & 1;
}

static inline void bits_set(uint64_t *bits, uint64_t at)
{
    bits[at / 64] |= 1ULL << (at % 64);
}

static inline void bits_clear(uint64_t *bits, uint64_t at)
{
    bits[at / 64] &= ~(1ULL << (at % 64));
}

/* The first bit in [from, end) that equals `value`, or `end`. */
static inline uint64_t bits_find(const uint64_t *bits, uint64_t from, uint64_t end, bool value)
{
    while (from < end) {
        uint64_t word = (value ? bits[from / 64] : ~bits[from / 64]) >> (from % 64);
        if (word)
            return min_u64(from + (uint64_t)__builtin_ctzll(word), end);
        from = round_down(from, 64) + 64;
    }
    return end;
}

static inline void bits_fill(uint64_t *bits, uint64_t from, uint64_t end, bool value)
{
    while (from < end) {
        uint64_t count = min_u64(end - from, 64 - from % 64);
        uint64_t mask = ~0ULL >> (64 - count) << (from % 64);
        bits[from / 64] = value ? bits[from / 64] | mask : bits[from / 64] & ~mask;
        from += count;
    }
}

static inline uint64_t bits_count(const uint64_t *bits, size_t words)
{
    uint64_t count = 0;
    for (size_t i = 0; i < words; i++)
        count += (uint64_t)__builtin_popcountll(bits[i]);
    return count;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `at` is being declared. */
#define bits_for_each(at, bits, count)                                                             \
    for (uint64_t at = bits_find(bits, 0, count, true); at < (count);                              \
         at = bits_find(bits, at + 1, count, true))
/* NOLINTEND(bugprone-macro-parentheses) */
