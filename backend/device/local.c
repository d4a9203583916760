/* Image files and block devices. */
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "backend/device/drivers.h"
#include "backend/device/uring.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/workers.h"

/* A killed server keeps its locks until its last write has landed. */
#define LOCK_PATIENCE_NS (2 * NS_PER_S)
#define LOCK_PAUSE_US 10000

#define POOL_THREADS 32

struct local {
    struct presence presence;
    struct uring *uring;        /* NULL if a pool of threads does the I/O */
    struct workers *discarders; /* beside a ring, which cannot discard on most kernels */
};

static int transfer(int file, const struct driver_request *request)
{
    for (size_t moved = 0; moved < request->length;) {
        struct iovec rest = {(char *)request->data + moved, request->length - moved};
        off_t at = (off_t)(request->offset + moved);
        ssize_t result = request->kind == IO_READ
                             ? preadv(file, &rest, 1, at)
                             : pwritev2(file, &rest, 1, at, request->durable ? RWF_DSYNC : 0);
        if (result > 0)
            moved += (size_t)result;
        else if (result == 0)
            return -EIO; /* the file has been cut short */
        else if (errno != EINTR)
            return -errno;
    }
    return 0;
}

static int perform(void *state, const struct driver_request *request)
{
    const struct local *local = state;
    int file = local->presence.file;
    if (request->kind == IO_DISCARD) {
        uint64_t range[2] = {request->offset, request->length};
        return ioctl(file, BLKDISCARD, range) ? -errno : 0;
    }
    if (request->kind == IO_WRITE && presence_guard(&local->presence))
        return -EIO;
    int code = request->kind != IO_FLUSH ? transfer(file, request) : fdatasync(file) ? -errno : 0;
    return code ? code : presence_guard(&local->presence);
}

static enum device_fault check(void *state)
{
    return presence_check(&((const struct local *)state)->presence);
}

static int open_view(void *state)
{
    const struct local *local = state;
    AUTO_FREE char *path = must_asprintf("/proc/self/fd/%d", local->presence.file);
    int view = open(path, O_RDONLY | O_CLOEXEC);
    if (view < 0)
        return -errno;
    /* Only advice. What others have cached may be older than what was written directly. */
    (void)posix_fadvise(view, 0, 0, POSIX_FADV_DONTNEED);
    return view;
}

struct discard {
    struct job job;
    struct local *local;
    struct driver_request *request;
};

static void run_discard(struct job *job)
{
    AUTO_FREE struct discard *discard = container_of(job, struct discard, job);
    driver_complete(discard->request, perform(discard->local, discard->request));
}

static void start(void *state, struct driver_request *request)
{
    struct local *local = state;
    if (request->kind != IO_DISCARD) {
        uring_start(local->uring, request);
        return;
    }
    struct discard *discard = must_calloc(1, sizeof *discard);
    discard->local = local;
    discard->request = request;
    workers_post(local->discarders, &discard->job, run_discard);
}

static void close_local(void *state)
{
    AUTO_FREE struct local *local = state;
    if (local->uring) {
        workers_destroy(local->discarders);
        uring_destroy(local->uring);
    }
    /* A child between fork and exec would hold the lock past the close. */
    (void)flock(local->presence.file, LOCK_UN);
    close(local->presence.file);
}

/*
 * Returns a descriptor or a negative errno. O_EXCL keeps out mounts, md and device mapper too. A
 * block device gets no flock, since udev puts off its events for as long as one is held.
 */
static int try_open(const char *path, bool read_only, bool is_block)
{
    int file = open(path, (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC | (is_block ? O_EXCL : 0));
    if (file < 0)
        return -errno;
    if (is_block || flock(file, (read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0)
        return file;
    int code = errno == EWOULDBLOCK ? -EBUSY : -errno;
    close(file);
    return code;
}

static int explain(const char *path, int code, struct error *error)
{
    switch (code) {
    case ENOENT:
        return error_set(error, code, "%s does not exist; check the path and the cable", path);
    case EBUSY:
        return error_set(error, code,
                         "%s is in use by another strided, a mount or another program; stop that "
                         "first",
                         path);
    case EACCES:
    case EPERM:
        return error_set(error, code,
                         "cannot open %s: %s; give this user the right to read and write it", path,
                         strerror(code));
    default:
        return error_set(error, code, "cannot open %s: %s", path, strerror(code));
    }
}

static int open_locked(const char *path, bool read_only, struct error *error)
{
    struct stat status;
    if (stat(path, &status))
        return explain(path, errno, error);
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return error_set(error, ENOTBLK, "%s is neither an image file nor a block device", path);
    for (uint64_t deadline_ns = clock_now_ns() + LOCK_PATIENCE_NS;; usleep(LOCK_PAUSE_US)) {
        int file = try_open(path, read_only, S_ISBLK(status.st_mode));
        if (file >= 0)
            return file;
        if (file != -EBUSY || clock_now_ns() > deadline_ns)
            return explain(path, -file, error);
    }
}

static int examine_block_device(const struct presence *presence, struct device_traits *traits)
{
    int sector_bytes;
    if (ioctl(presence->file, BLKSSZGET, &sector_bytes))
        return -errno;
    traits->sector_bytes =
        sector_bytes > (int)SECTOR_BYTES ? max_u64(sector_bytes, SEGMENT_BYTES) : SECTOR_BYTES;
    char text[ATTRIBUTE_BYTES];
    presence_attribute(presence, "queue/rotational", text);
    traits->solid_state = text[0] == '0';
    presence_attribute(presence, "queue/discard_max_bytes", text);
    traits->can_discard = text[0] > '0';
    presence_attribute(presence, "queue/zoned", text);
    traits->is_zoned = strcmp(text, "host-managed") == 0;
    return 0;
}

/*
 * A file system that does not state its alignment gets whole segments. Holes are never punched:
 * the next write would have to allocate again, and could find the space gone.
 */
static void examine_file(int file, struct device_traits *traits, bool *direct)
{
    traits->is_file = true;
    traits->sector_bytes = SEGMENT_BYTES;
#ifdef STATX_DIOALIGN
    struct statx extended;
    if (statx(file, "", AT_EMPTY_PATH, STATX_DIOALIGN, &extended) ||
        !(extended.stx_mask & STATX_DIOALIGN))
        return;
    uint64_t alignment = max_u64(extended.stx_dio_offset_align, extended.stx_dio_mem_align);
    *direct = alignment && alignment <= SEGMENT_BYTES;
    if (alignment <= SECTOR_BYTES)
        traits->sector_bytes = SECTOR_BYTES;
#else
    (void)file, (void)direct;
#endif
}

/* FUSE has no sectors and states no alignment, but the program behind it may refuse a small I/O. */
static bool takes_single_sectors(int file)
{
    AUTO_FREE uint8_t *buffer = must_alloc_aligned(SEGMENT_BYTES);
    return pread(file, buffer + SECTOR_BYTES, SECTOR_BYTES, SECTOR_BYTES) == SECTOR_BYTES;
}

static int examine(int file, struct presence *presence, struct device_traits *traits)
{
    struct statfs system;
    bool direct = true;
    int code = fstatfs(file, &system) ? -errno : presence_init(presence, file);
    if (!code && presence->is_block)
        code = examine_block_device(presence, traits);
    if (code)
        return code;
    if (!presence->is_block)
        examine_file(file, traits, &direct);
    traits->size_bytes = presence->size_bytes;
    traits->identity = presence->identity;
    direct = direct && fcntl(file, F_SETFL, O_DIRECT) == 0;
    if (system.f_type == FUSE_SUPER_MAGIC && takes_single_sectors(file))
        traits->sector_bytes = SECTOR_BYTES;
    /*
     * Through the page cache, a synchronous write could swallow the error that a flush must
     * report. A file system in user space is free to ignore the flag.
     */
    traits->durable_writes = direct && system.f_type != FUSE_SUPER_MAGIC;
    return 0;
}

static bool threads_are_asked_for(void)
{
    const char *choice = getenv("STRIDED_IO");
    return choice && strcmp(choice, "threads") == 0;
}

int local_open(const char *path, bool read_only, struct device **device, struct error *error)
{
    static const struct driver with_ring = {.start = start,
                                            .perform = perform,
                                            .close = close_local,
                                            .check = check,
                                            .open_view = open_view};
    static const struct driver with_threads = {
        .perform = perform, .close = close_local, .check = check, .open_view = open_view};

    int file = open_locked(path, read_only, error);
    if (file < 0)
        return file;
    struct device_traits traits = {.threads = POOL_THREADS};
    struct presence presence = {0};
    int code = examine(file, &presence, &traits);
    if (code)
        code = explain(path, -code, error);
    else if (traits.sector_bytes > SEGMENT_BYTES)
        code = error_set(error, EINVAL, "%s has sectors of %u bytes; at most %u are supported",
                         path, traits.sector_bytes, SEGMENT_BYTES);
    if (code) {
        close(file);
        return code;
    }

    struct local *local = must_calloc(1, sizeof *local);
    local->presence = presence;
    local->uring = threads_are_asked_for() ? NULL : uring_create(&local->presence);
    if (local->uring)
        local->discarders = workers_create("discard", 1);
    log_debug("%s: sectors of %u bytes, I/O through %s", path, traits.sector_bytes,
              local->uring ? "io_uring" : "threads");
    *device = device_create(path, &traits, local->uring ? &with_ring : &with_threads, local);
    return 0;
}
