/*
 * The 4 KiB pages of one RAM shard. A page is counted: its track holds it, and so does each reply
 * that is sent from it. Pages come in aligned chunks, one page of which holds the counts, so a pin
 * is undone from the page's address alone.
 */
#pragma once

#include "base/thread.h"
#include "base/util.h"

struct page_stack {
    void **pages;
    size_t count, capacity;
};

struct page_pool {
    struct mutex *lock; /* the shard's; guards the rest */
    uint64_t limit;     /* free pages that would take it past this go back to the system */
    uint64_t in_use;
    struct page_stack resident, untouched, chunks;
    uint8_t *only_page; /* after pages_assume_alike() */
};

/* Reads as zeros, and may be pinned and unpinned like any other. */
extern const uint8_t zero_page[SEGMENT_BYTES];

/* For a process whose data is all zeros: each pool hands out one page again and again. */
void pages_assume_alike(void);

void page_pool_destroy(struct page_pool *pool);
void page_pool_set_limit(struct page_pool *pool, uint64_t pages);

/* These need the pool's lock. */
uint8_t *page_take(struct page_pool *pool);
void page_drop(struct page_pool *pool, uint8_t *page);
void page_pin(const uint8_t *page);
bool page_is_pinned(const uint8_t *page);

/* Takes the lock itself, in the rare case that the page's track has let go of it. */
void page_unpin(const void *address);
/* Starts to bring its count and its first bytes into the CPU's cache. */
void page_prefetch(const uint8_t *page);
