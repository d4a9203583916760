#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend/journal/internal.h"
#include "base/log.h"
#include "base/memory.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1 */
#endif

_Static_assert(sizeof(struct buffer_trailer) <= BUFFER_TRAILER_BYTES, "the trailer fits");

static bool share_a_number(const uint64_t *a, const uint64_t *b)
{
    for (size_t i = 0; i < JOURNAL_SITE_DEVICES; i++)
        for (size_t j = 0; a[i] && j < JOURNAL_SITE_DEVICES; j++)
            if (a[i] == b[j])
                return true;
    return false;
}

enum site_match site_compare(const struct journal_site *a, const struct journal_site *b)
{
    if (share_a_number(a->identities, b->identities))
        return SITE_SAME_DEVICES;
    return share_a_number(a->paths, b->paths) ? SITE_SAME_PATHS : SITE_ELSEWHERE;
}

void journal_set_site(struct journal *journal, const struct journal_site *site)
{
    if (!journal->options.read_only)
        journal->buffer.trailer->site = *site;
}

static char *path_of_run(const struct journal *journal, uint64_t run)
{
    return run ? must_asprintf("%s-%016" PRIx64, journal->buffer_path, run)
               : must_strdup(journal->buffer_path);
}

/* Starts take turns in the folder, so that none meets a buffer that another is making or judging.
 */
static int lock_folder(const struct journal *journal, int *folder)
{
    AUTO_FREE char *path = must_strdup(journal->buffer_path);
    *folder = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (*folder < 0)
        return errno;
    while (flock(*folder, LOCK_EX))
        if (errno != EINTR) {
            int code = errno;
            close(*folder);
            return code;
        }
    return 0;
}

/* On success the buffer owns `file`. */
static int map(const struct journal *journal, int file, int protection, bool has_trailer,
               struct journal_buffer *buffer)
{
    size_t bytes = journal->buffer_bytes;
    uint8_t *both = must_map_at_huge_page(2 * bytes);
    void *trailer = NULL;

    if (mmap(both, bytes, protection, MAP_SHARED | MAP_FIXED, file, 0) == MAP_FAILED ||
        mmap(both + bytes, bytes, protection, MAP_SHARED | MAP_FIXED, file, 0) == MAP_FAILED ||
        (has_trailer && (trailer = mmap(NULL, BUFFER_TRAILER_BYTES, protection, MAP_SHARED, file,
                                        (off_t)bytes)) == MAP_FAILED)) {
        int code = errno;
        munmap(both, 2 * bytes);
        return code;
    }
    *buffer = (struct journal_buffer){.records = both, .trailer = trailer, .file = file};
    return 0;
}

static void remove_file(const char *path)
{
    if (*path && unlink(path) && errno != ENOENT)
        log_warning("cannot remove %s: %s", path, strerror(errno));
}

void journal_close_buffer(struct journal *journal, struct journal_buffer *buffer, bool keep_file)
{
    if (!buffer->records)
        return;
    if (!keep_file)
        remove_file(buffer->path);
    munmap(buffer->records, 2 * journal->buffer_bytes);
    if (buffer->trailer)
        munmap(buffer->trailer, BUFFER_TRAILER_BYTES);
    close(buffer->file);
    free(buffer->path);
    *buffer = (struct journal_buffer){0};
}

static int refuse(const struct journal *journal, const char *path, int code, struct error *error)
{
    return error_set(error, code,
                     "cannot use the journal's buffer %s: %s; set runtime-dir to a folder in RAM "
                     "that this user can write, with %u MiB free",
                     path, strerror(code), (unsigned)(journal->buffer_bytes / MIB + 1));
}

/* Leaves `journal->left` empty if the file is cut short, or its run is still going. */
static int map_left(struct journal *journal, const char *path)
{
    bool has_trailer = journal->anchor.run;
    struct stat status = {0};

    int file = open(path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW);
    if (file < 0)
        return errno;
    int code = flock(file, LOCK_SH | LOCK_NB) || fstat(file, &status) ? errno : 0;
    if (!code &&
        (uint64_t)status.st_size >= journal->buffer_bytes + has_trailer * BUFFER_TRAILER_BYTES)
        code = map(journal, file, PROT_READ, has_trailer, &journal->left);
    if (journal->left.records)
        journal->left.path = must_strdup(path);
    else
        close(file);
    return code == EWOULDBLOCK ? 0 : code;
}

int journal_find_left_buffer(struct journal *journal, struct error *error)
{
    if (!*journal->buffer_path)
        return 0;
    AUTO_FREE char *path = path_of_run(journal, journal->anchor.run);
    int folder, code = lock_folder(journal, &folder);
    if (!code) {
        code = map_left(journal, path);
        close(folder);
    }
    if (code && code != ENOENT)
        return refuse(journal, path, code, error);

    if (journal->left.trailer &&
        site_compare(&journal->left.trailer->site, &journal->options.site) == SITE_ELSEWHERE) {
        log_warning("%s was left by a run on other devices, of which these are copies; the "
                    "unflushed writes in it are kept for those",
                    path);
        journal_close_buffer(journal, &journal->left, true);
    }
    return 0;
}

static int create(struct journal *journal, const char *path, uint64_t serial)
{
    int file = *path ? open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600)
                     : memfd_create("journal", MFD_CLOEXEC);
    if (file < 0)
        return errno;
    int code = flock(file, LOCK_EX | LOCK_NB) ? errno : 0;
    /* Taking the pages now keeps a full file system from raising SIGBUS later. */
    if (!code)
        code = posix_fallocate(file, 0, (off_t)(journal->buffer_bytes + BUFFER_TRAILER_BYTES));
    if (!code)
        code = map(journal, file, PROT_READ | PROT_WRITE, true, &journal->buffer);
    if (code) {
        remove_file(path);
        close(file);
        return code;
    }
    journal->buffer.path = must_strdup(path);
    *journal->buffer.trailer = (struct buffer_trailer){
        .serial = serial, .durable = journal->head, .site = journal->options.site};
    memcpy(journal->buffer.trailer->magic, BUFFER_MAGIC, sizeof journal->buffer.trailer->magic);
    return 0;
}

static int create_in_folder(struct journal *journal, const char *path)
{
    struct journal_buffer *left = &journal->left;
    AUTO_FREE char *replayed = left->records ? must_strdup(left->path) : NULL;
    int folder, code = lock_folder(journal, &folder);
    if (code)
        return code;

    /* If these devices may be copies, the originals still need the file. */
    bool is_spent = left->trailer &&
                    site_compare(&left->trailer->site, &journal->options.site) == SITE_SAME_DEVICES;
    journal_close_buffer(journal, left, !is_spent);
    uint64_t serial = journal_remove_stale_buffers(journal, folder, false) + 1;
    code = create(journal, path, serial);
    if (code == ENOSPC) {
        if (replayed)
            remove_file(replayed);
        journal_remove_stale_buffers(journal, folder, true);
        code = create(journal, path, serial);
    }
    close(folder);
    return code;
}

int journal_create_buffer(struct journal *journal, uint64_t run, struct error *error)
{
    AUTO_FREE char *path = *journal->buffer_path ? path_of_run(journal, run) : must_strdup("");
    int code = *path ? create_in_folder(journal, path) : create(journal, path, 0);
    if (code)
        return refuse(journal, path, code, error);
    /* Only advice. From huge pages, a commit is a few segments for the device, not thousands. */
    if (!madvise(journal->buffer.records, 2 * journal->buffer_bytes, MADV_POPULATE_WRITE))
        (void)madvise(journal->buffer.records, 2 * journal->buffer_bytes, MADV_COLLAPSE);
    return 0;
}
