#include "cache/ram/pages.h"

#include <stdatomic.h>
#include <sys/mman.h>

#include "base/memory.h"
#include "base/thread.h"

#define CHUNK_BYTES HUGE_PAGE_BYTES
#define CHUNK_PAGES (CHUNK_BYTES / SEGMENT_BYTES)
/* Tracks come in before others leave, and that should not cost system calls. */
#define SLACK_PAGES 256

struct chunk {
    _Atomic uint32_t holders[CHUNK_PAGES];
    struct page_pool *pool;
};

_Static_assert(sizeof(struct chunk) <= SEGMENT_BYTES, "the counts take one page");

_Alignas(SEGMENT_BYTES) const uint8_t zero_page[SEGMENT_BYTES];

static bool all_pages_alike;

void pages_assume_alike(void)
{
    all_pages_alike = true;
}

static uint8_t *start_of_chunk(const void *address)
{
    return (uint8_t *)address - (uintptr_t)address % CHUNK_BYTES;
}

/* At one offset in every huge page, all counts would compete for a few sets of a CPU cache. */
static struct chunk *chunk_of(const void *address)
{
    size_t page = (uintptr_t)address / CHUNK_BYTES % CHUNK_PAGES;
    return (struct chunk *)(start_of_chunk(address) + page * SEGMENT_BYTES);
}

static _Atomic uint32_t *holders_of(const void *address)
{
    return &chunk_of(address)->holders[(uintptr_t)address % CHUNK_BYTES / SEGMENT_BYTES];
}

static void push(struct page_stack *stack, void *page)
{
    if (stack->count == stack->capacity) {
        stack->capacity = 2 * stack->capacity + CHUNK_PAGES;
        stack->pages = must_realloc(stack->pages, stack->capacity, sizeof *stack->pages);
    }
    stack->pages[stack->count++] = page;
}

static void add_chunk(struct page_pool *pool)
{
    uint8_t *start = must_map_at_huge_page(CHUNK_BYTES);
    if (!all_pages_alike && pool->in_use + CHUNK_PAGES <= pool->limit + SLACK_PAGES)
        (void)madvise(start, CHUNK_BYTES, MADV_HUGEPAGE); /* only advice */

    chunk_of(start)->pool = pool;
    push(&pool->chunks, start);
    for (size_t page = CHUNK_PAGES; page--;)
        if (start + page * SEGMENT_BYTES != (uint8_t *)chunk_of(start))
            push(&pool->untouched, start + page * SEGMENT_BYTES);
}

static void release_surplus(struct page_pool *pool)
{
    while (pool->resident.count &&
           pool->in_use + pool->resident.count > pool->limit + SLACK_PAGES) {
        void *page = pool->resident.pages[--pool->resident.count];
        (void)madvise(page, SEGMENT_BYTES, MADV_DONTNEED); /* if it stays, it is merely not free */
        push(&pool->untouched, page);
    }
}

void page_pool_set_limit(struct page_pool *pool, uint64_t pages)
{
    pool->limit = pages;
    release_surplus(pool);
}

void page_pool_destroy(struct page_pool *pool)
{
    for (size_t i = 0; i < pool->chunks.count; i++)
        munmap(pool->chunks.pages[i], CHUNK_BYTES);
    free(pool->chunks.pages);
    free(pool->resident.pages);
    free(pool->untouched.pages);
}

static uint8_t *take_unused(struct page_pool *pool)
{
    struct page_stack *stack = pool->resident.count ? &pool->resident : &pool->untouched;
    if (!stack->count)
        add_chunk(pool);
    uint8_t *page = stack->pages[--stack->count];
    atomic_store_explicit(holders_of(page), 1, memory_order_relaxed);
    pool->in_use++;
    return page;
}

uint8_t *page_take(struct page_pool *pool)
{
    if (!all_pages_alike)
        return take_unused(pool);
    if (!pool->only_page)
        pool->only_page = take_unused(pool);
    page_pin(pool->only_page);
    return pool->only_page;
}

static void put_back(struct page_pool *pool, void *page)
{
    pool->in_use--;
    push(&pool->resident, page);
    release_surplus(pool);
}

void page_drop(struct page_pool *pool, uint8_t *page)
{
    if (--*holders_of(page) == 0)
        put_back(pool, page);
}

void page_prefetch(const uint8_t *page)
{
    __builtin_prefetch(holders_of(page), 1);
    __builtin_prefetch(page);
}

void page_pin(const uint8_t *page)
{
    atomic_fetch_add_explicit(holders_of(page), 1, memory_order_relaxed);
}

bool page_is_pinned(const uint8_t *page)
{
    return *holders_of(page) > 1;
}

void page_unpin(const void *address)
{
    uint8_t *page = (uint8_t *)address - (uintptr_t)address % SEGMENT_BYTES;
    if (page == zero_page || --*holders_of(page))
        return;
    struct page_pool *pool = chunk_of(page)->pool;
    SCOPED_LOCK(pool->lock);
    put_back(pool, page);
}
