/* The journal's buffer: a file in the runtime folder, mapped so that it outlives the process. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend/journal/internal.h"
#include "base/log.h"
#include "base/memory.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1 */
#endif

static int map_twice(struct journal *journal, int descriptor)
{
    size_t bytes = journal->buffer_bytes;
    int protection = PROT_READ | (journal->options.read_only ? 0 : PROT_WRITE);
    uint8_t *both = must_map_at_huge_page(2 * bytes);
    for (uint8_t *half = both; half < both + 2 * bytes; half += bytes)
        if (mmap(half, bytes, protection, MAP_SHARED | MAP_FIXED, descriptor, 0) == MAP_FAILED) {
            int code = errno;
            munmap(both, 2 * bytes);
            return code;
        }
    journal->buffer = both;
    return 0;
}

/* A check uses the buffer that a killed server left, if there is one. */
static int map_existing(struct journal *journal)
{
    struct stat status;
    int descriptor = open(journal->buffer_path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW);
    if (descriptor < 0)
        return errno == ENOENT ? 0 : errno;
    int code = fstat(descriptor, &status) ? errno : 0;
    if (!code && (uint64_t)status.st_size >= journal->buffer_bytes)
        code = map_twice(journal, descriptor);
    close(descriptor);
    return code;
}

static int map_or_create(struct journal *journal)
{
    const char *path = journal->buffer_path;
    int descriptor = *path ? open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600)
                           : memfd_create("journal", MFD_CLOEXEC);
    if (descriptor < 0)
        return errno;
    /* Taking the pages now keeps a full file system from raising SIGBUS later. */
    int code = posix_fallocate(descriptor, 0, (off_t)journal->buffer_bytes);
    if (!code)
        code = map_twice(journal, descriptor);
    /* Only advice. From huge pages, a commit is a few segments for the device, not thousands. */
    if (!code && !madvise(journal->buffer, 2 * journal->buffer_bytes, MADV_POPULATE_WRITE))
        (void)madvise(journal->buffer, 2 * journal->buffer_bytes, MADV_COLLAPSE);
    close(descriptor);
    return code;
}

int journal_map_buffer(struct journal *journal, struct error *error)
{
    int code = journal->options.read_only ? map_existing(journal) : map_or_create(journal);
    if (code)
        return error_set(error, code,
                         "cannot use the journal's buffer %s: %s; set runtime-dir to a folder in "
                         "RAM that this user can write, with %u MiB free",
                         journal->buffer_path, strerror(code),
                         (unsigned)divide_up(journal->buffer_bytes, MIB));
    return 0;
}

void journal_unmap_buffer(struct journal *journal, bool keep_file)
{
    if (!journal->buffer)
        return;
    munmap(journal->buffer, 2 * journal->buffer_bytes);
    if (!keep_file && *journal->buffer_path && unlink(journal->buffer_path) && errno != ENOENT)
        log_warning("cannot remove %s: %s", journal->buffer_path, strerror(errno));
}
