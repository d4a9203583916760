/*
 * The buffers of killed runs that no start has replayed. Their devices may come back, so the newest
 * are kept; but they take RAM, so not all.
 */
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend/journal/internal.h"
#include "base/log.h"
#include "base/memory.h"

#define RUN_DIGITS 16
/* Of runs on these devices, before an image was put back on them; and of runs on copies. */
#define KEPT_HERE 1
#define KEPT_ELSEWHERE 8

struct stale_buffer {
    char name[NAME_MAX + 1];
    uint64_t serial;
    bool is_elsewhere;
};

static bool is_of_pool(const char *name, const char *stem)
{
    size_t length = strlen(stem);
    return strlen(name) == length + 1 + RUN_DIGITS && !strncmp(name, stem, length) &&
           name[length] == '-' && strspn(name + length + 1, "0123456789abcdef") == RUN_DIGITS;
}

/* False if its run never finished making it, or wrote all its records to the mirrors. */
static bool holds_writes(int file, uint64_t file_bytes, struct buffer_trailer *trailer)
{
    uint64_t bytes = file_bytes - BUFFER_TRAILER_BYTES;
    uint8_t header[JOURNAL_HEADER_BYTES];

    return file_bytes > BUFFER_TRAILER_BYTES &&
           pread(file, trailer, sizeof *trailer, (off_t)bytes) == sizeof *trailer &&
           !memcmp(trailer->magic, BUFFER_MAGIC, sizeof trailer->magic) &&
           pread(file, header, sizeof header, (off_t)(trailer->durable % bytes)) == sizeof header &&
           record_claims_position(header, trailer->durable);
}

static void remove_buffer(int folder, const char *name)
{
    if (unlinkat(folder, name, 0))
        log_warning("cannot remove %s from the runtime folder: %s", name, strerror(errno));
}

/* Removes an empty buffer. True if it is a killed run's, and holds writes. */
static bool examine(const struct journal *journal, int folder, struct stale_buffer *buffer)
{
    struct buffer_trailer trailer = {0};
    struct stat status;
    bool is_stale = false;

    int file = openat(folder, buffer->name, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (file < 0)
        return false;
    if (!fstat(file, &status) && !flock(file, LOCK_EX | LOCK_NB)) {
        is_stale = holds_writes(file, (uint64_t)status.st_size, &trailer);
        if (!is_stale)
            remove_buffer(folder, buffer->name);
    }
    close(file);
    buffer->serial = trailer.serial;
    buffer->is_elsewhere = site_compare(&trailer.site, &journal->options.site) == SITE_ELSEWHERE;
    return is_stale;
}

static int newest_first(const void *left, const void *right)
{
    const struct stale_buffer *a = left, *b = right;
    return a->serial == b->serial ? strcmp(a->name, b->name) : a->serial > b->serial ? -1 : 1;
}

uint64_t journal_remove_stale_buffers(const struct journal *journal, int folder, bool room_is_short)
{
    struct dirent **entries;
    size_t count = 0;

    int listed = scandirat(folder, ".", &entries, NULL, NULL);
    if (listed < 0) {
        log_warning("cannot list the runtime folder: %s", strerror(errno));
        return 0;
    }
    AUTO_FREE struct stale_buffer *stale = must_calloc((size_t)listed + 1, sizeof *stale);
    for (int i = 0; i < listed; i++) {
        snprintf(stale[count].name, sizeof stale[count].name, "%s", entries[i]->d_name);
        free(entries[i]);
        if (is_of_pool(stale[count].name, basename(journal->buffer_path)))
            count += examine(journal, folder, &stale[count]);
    }
    free(entries);

    qsort(stale, count, sizeof *stale, newest_first);
    for (size_t i = 0, here = 0, elsewhere = 0; i < count; i++)
        if (stale[i].is_elsewhere ? ++elsewhere > KEPT_ELSEWHERE
                                  : ++here > KEPT_HERE || room_is_short) {
            log_warning("removing %s from the runtime folder: it holds unflushed writes of a "
                        "killed run on another copy of this pool, which was not started again",
                        stale[i].name);
            remove_buffer(folder, stale[i].name);
        }
    return count ? stale[0].serial : 0;
}
