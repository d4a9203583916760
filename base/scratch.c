#include "base/scratch.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include "base/list.h"
#include "base/memory.h"
#include "base/thread.h"

/* Smaller ones do malloc no harm. */
#define MAPPED_BYTES_MIN (64 * KIB)

struct spare {
    struct list link;
    size_t size;
};

static struct mutex lock = MUTEX_INITIALIZER;   /* guards the next two; innermost */
static struct list spares = {&spares, &spares}; /* the latest first */
static size_t spare_bytes;

/* Two sizes for each power of two, so that a buffer is likely to fit again. */
static size_t size_for(size_t bytes)
{
    return round_up(bytes, 1ULL << (62 - __builtin_clzll(bytes)));
}

static void *remove_spare(struct spare *spare)
{
    list_remove(&spare->link);
    spare_bytes -= spare->size;
    ASAN_UNPOISON_MEMORY_REGION(spare, spare->size);
    return spare;
}

static void *find_spare(size_t size)
{
    SCOPED_LOCK(&lock);
    list_for_each (link, &spares)
        if (container_of(link, struct spare, link)->size == size)
            return remove_spare(container_of(link, struct spare, link));
    return NULL;
}

/* A stream's buffers outgrow the spares, and faulting them in by the page costs more than the I/O.
 */
static void *map_fresh(size_t size)
{
    if (size < HUGE_PAGE_BYTES)
        return must_map(size);
    void *buffer = must_map_at_huge_page(size);
    (void)madvise(buffer, size, MADV_HUGEPAGE); /* only advice */
    return buffer;
}

void *scratch_take(size_t bytes)
{
    if (bytes < MAPPED_BYTES_MIN)
        return must_alloc_aligned(bytes);
    return find_spare(size_for(bytes)) ?: map_fresh(size_for(bytes));
}

static struct spare *take_surplus(void)
{
    SCOPED_LOCK(&lock);
    return spare_bytes > SCRATCH_SPARE_BYTES
               ? remove_spare(container_of(spares.previous, struct spare, link))
               : NULL;
}

void scratch_give(void *buffer, size_t bytes)
{
    struct spare *spare = buffer;

    if (!buffer || bytes < MAPPED_BYTES_MIN) {
        free(buffer);
        return;
    }
    spare->size = size_for(bytes);
    ASAN_POISON_MEMORY_REGION(spare + 1, spare->size - sizeof *spare);
    mutex_lock(&lock);
    list_insert_after(&spares, &spare->link);
    spare_bytes += spare->size;
    bool has_surplus = spare_bytes > SCRATCH_SPARE_BYTES;
    mutex_unlock(&lock);
    while (has_surplus && (spare = take_surplus()))
        munmap(spare, spare->size);
}
