#include "base/file.h"

#include <fcntl.h>
#include <libgen.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"

/* These two return 0 or a positive errno. */
static int fill(int descriptor, const uint8_t *data, size_t length, uint64_t size_bytes)
{
    while (length) {
        ssize_t written = write(descriptor, data, length);
        if (written < 0)
            return errno;
        data += written;
        length -= (size_t)written;
    }
    return ftruncate(descriptor, (off_t)size_bytes) || fsync(descriptor) ? errno : 0;
}

static int sync_name(const char *path)
{
    AUTO_FREE char *copy = must_strdup(path);
    int folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return errno;
    int code = fsync(folder) && errno != EINVAL ? errno : 0;
    close(folder);
    return code;
}

int file_create(const char *path, mode_t mode, const void *data, size_t length, uint64_t size_bytes,
                struct error *error)
{
    int descriptor = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (descriptor < 0)
        return error_set(error, errno, "cannot create %s: %s", path, strerror(errno));
    int code = fill(descriptor, data, length, size_bytes);
    close(descriptor);
    if (!code)
        code = sync_name(path);
    if (!code)
        return 0;
    unlink(path);
    return error_set(error, code, "cannot write %s: %s", path, strerror(code));
}

int folder_create(const char *path, mode_t mode, struct error *error)
{
    AUTO_FREE char *partial = must_strdup(path);
    struct stat status;

    for (char *at = partial; *at && (at = strchr(at + 1, '/')) && at[1];) {
        *at = '\0';
        (void)mkdir(partial, 0755); /* a failure shows below */
        *at = '/';
    }
    int code = mkdir(path, mode) ? errno : 0;
    if (!code || (!stat(path, &status) && S_ISDIR(status.st_mode)))
        return 0;
    if (code == EEXIST)
        code = ENOTDIR;
    return error_set(error, code, "cannot create the folder %s: %s", path, strerror(code));
}

int standard_descriptors_hold(struct error *error)
{
    for (int descriptor = STDIN_FILENO; descriptor <= STDERR_FILENO; descriptor++)
        if (fcntl(descriptor, F_GETFD) < 0 && open("/dev/null", O_RDWR) != descriptor)
            return error_set(error, errno, "cannot open /dev/null as descriptor %d: %s", descriptor,
                             strerror(errno));
    return 0;
}
