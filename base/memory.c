#include "base/memory.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "base/log.h"

static void *checked(void *memory)
{
    if (!memory)
        log_fatal("out of memory; lower `ram` or raise the memory limit, then start again");
    return memory;
}

void *must_calloc(size_t count, size_t size)
{
    return checked(calloc(max_u64(count, 1), size));
}

void *must_realloc(void *memory, size_t count, size_t size)
{
    return checked(reallocarray(memory, max_u64(count, 1), size));
}

char *must_strdup(const char *text)
{
    return checked(strdup(text));
}

char *must_asprintf(const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return checked(length < 0 ? NULL : text);
}

static void *alloc_at_multiple(size_t alignment, size_t size)
{
    void *memory;
    return posix_memalign(&memory, alignment, max_u64(size, 1)) ? NULL : memory;
}

void *must_calloc_lines(size_t count, size_t size)
{
    return memset(checked(alloc_at_multiple(CACHE_LINE_BYTES, count * size)), 0, count * size);
}

void *try_alloc_aligned(size_t size)
{
    return alloc_at_multiple(SEGMENT_BYTES, size);
}

void *must_alloc_aligned(size_t size)
{
    return checked(try_alloc_aligned(size));
}

void *must_map(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return checked(memory == MAP_FAILED ? NULL : memory);
}

void *must_map_at_huge_page(size_t size)
{
    uint8_t *mapped = must_map(size + HUGE_PAGE_BYTES);
    size_t before = HUGE_PAGE_BYTES - (uintptr_t)mapped % HUGE_PAGE_BYTES;
    munmap(mapped, before);
    if (before < HUGE_PAGE_BYTES)
        munmap(mapped + before + size, HUGE_PAGE_BYTES - before);
    return mapped + before;
}
