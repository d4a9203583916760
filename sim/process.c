/* Does for a simulated process what the kernel does when a real one ends: it lets go of its files.
 */
#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/bits.h"
#include "base/log.h"
#include "base/memory.h"
#include "sim/scheduler.h"
#include "sim/threads.h"

#define DESCRIPTORS_MAX 1024
#define MAPPINGS_MAX 64

static void list_descriptors(uint64_t *open)
{
    DIR *folder = opendir("/proc/self/fd");
    if (!folder)
        log_fatal("cannot list the open files: %s", strerror(errno));
    for (const struct dirent *entry; (entry = readdir(folder));) {
        long number = strtol(entry->d_name, NULL, 10);
        if (number < DESCRIPTORS_MAX && number != dirfd(folder))
            bits_set(open, (uint64_t)number);
    }
    closedir(folder);
}

struct mappings {
    struct {
        char *start, *end;
    } shared[MAPPINGS_MAX];
    size_t count;
};

/* A shared mapping keeps its file open, and with it the file's locks. */
static void list_mappings(struct mappings *mappings)
{
    char line[PATH_MAX + 128], access[5];
    FILE *maps = fopen("/proc/self/maps", "re");
    if (!maps)
        log_fatal("cannot list the mappings: %s", strerror(errno));
    mappings->count = 0;
    for (void *start, *end; mappings->count < MAPPINGS_MAX && fgets(line, sizeof line, maps);)
        if (sscanf(line, "%p-%p %4s", &start, &end, access) == 3 && access[3] == 's') {
            mappings->shared[mappings->count].start = start;
            mappings->shared[mappings->count++].end = end;
        }
    fclose(maps);
}

static void unmap_new(const struct mappings *before)
{
    struct mappings after;
    list_mappings(&after);
    for (size_t i = 0; i < after.count; i++) {
        char *start = after.shared[i].start;
        bool is_new = true;
        for (size_t old = 0; old < before->count; old++)
            is_new &= before->shared[old].start != start;
        if (is_new && munmap(start, (size_t)(after.shared[i].end - start)))
            log_fatal("cannot unmap a file: %s", strerror(errno));
    }
}

bool sim_process_run(void (*run)(void *argument), void *argument)
{
    uint64_t before[BITS_WORDS(DESCRIPTORS_MAX)] = {0}, after[BITS_WORDS(DESCRIPTORS_MAX)] = {0};
    struct mappings mappings;

    list_mappings(&mappings);
    list_descriptors(before);
    bool returned = fibers_run_process(run, argument);
    list_descriptors(after);
    bits_for_each (descriptor, after, DESCRIPTORS_MAX)
        if (!bits_test(before, descriptor))
            close((int)descriptor);
    unmap_new(&mappings);
    return returned;
}
