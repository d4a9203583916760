#include "server/net/buffers.h"

#include <assert.h>
#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include "base/memory.h"

/* From this size on, buffers bypass malloc, whose arenas would keep them resident once freed. */
#define MAPPED_BYTES_MIN (32 * KIB)

struct spare_buffer {
    struct spare_buffer *next;
};

static unsigned class_of(size_t size)
{
    unsigned size_class = (unsigned)__builtin_ctzll(size / SEGMENT_BYTES);
    assert(size_class < BUFFER_CLASSES);
    return size_class;
}

static void *allocate(size_t size)
{
    if (size < MAPPED_BYTES_MIN)
        return try_alloc_aligned(size);
    void *buffer = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return buffer == MAP_FAILED ? NULL : buffer;
}

static void deallocate(void *buffer, size_t size)
{
    if (size < MAPPED_BYTES_MIN)
        free(buffer);
    else
        munmap(buffer, size);
}

static void *pop_spare(struct buffer_pool *pool, unsigned size_class)
{
    struct spare_buffer *spare = pool->spares[size_class];
    size_t size = (size_t)SEGMENT_BYTES << size_class;

    ASAN_UNPOISON_MEMORY_REGION(spare, size);
    pool->spares[size_class] = spare->next;
    pool->spare_bytes -= size;
    return spare;
}

static void free_spare(struct buffer_pool *pool, unsigned size_class)
{
    deallocate(pop_spare(pool, size_class), (size_t)SEGMENT_BYTES << size_class);
}

void *buffer_take(struct buffer_pool *pool, size_t bytes)
{
    size_t size = buffer_size(bytes);
    unsigned size_class = class_of(size);
    void *buffer;

    pool->taken_from[size_class] = true;
    if (pool->spares[size_class]) {
        buffer = pop_spare(pool, size_class);
    } else {
        for (unsigned other = BUFFER_CLASSES; other--;)
            while (pool->spares[other] && !buffer_pool_fits(pool, pool->spare_bytes + size))
                free_spare(pool, other);
        buffer = allocate(size);
    }
    if (buffer)
        pool->used_bytes += size;
    return buffer;
}

void buffer_give(struct buffer_pool *pool, void *buffer, size_t bytes)
{
    size_t size = buffer_size(bytes);
    struct spare_buffer **spares = &pool->spares[class_of(size)], *spare = buffer;

    pool->used_bytes -= size;
    if (!buffer_pool_fits(pool, pool->spare_bytes + size)) {
        deallocate(buffer, size);
        return;
    }
    spare->next = *spares;
    *spares = spare;
    pool->spare_bytes += size;
    ASAN_POISON_MEMORY_REGION(spare + 1, size - sizeof *spare);
}

void buffer_pool_trim(struct buffer_pool *pool)
{
    for (unsigned size_class = 0; size_class < BUFFER_CLASSES; size_class++) {
        while (pool->spares[size_class] && !pool->taken_from[size_class])
            free_spare(pool, size_class);
        pool->taken_from[size_class] = false;
    }
}
