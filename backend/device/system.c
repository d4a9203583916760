/* Chooses the driver for a path. */
#include <string.h>
#include <sys/stat.h>

#include "backend/device/drivers.h"

static bool is_nbd_uri(const char *path)
{
    size_t scheme = strspn(path, "abcdefghijklmnopqrstuvwxyz+");
    return strncmp(path, "nbd", 3) == 0 && strncmp(path + scheme, "://", 3) == 0;
}

static bool is_rbd_image(const char *path)
{
    return strncmp(path, "rbd:", 4) == 0;
}

bool device_path_is_remote(const char *path)
{
    return is_nbd_uri(path) || is_rbd_image(path);
}

bool device_paths_match(const char *a, const char *b)
{
    struct stat one, other;
    if (strcmp(a, b) == 0)
        return true;
    if (stat(a, &one) || stat(b, &other))
        return false;
    if (S_ISBLK(one.st_mode) && S_ISBLK(other.st_mode))
        return one.st_rdev == other.st_rdev;
    return one.st_dev == other.st_dev && one.st_ino == other.st_ino;
}

static int open_any(struct device_source *source, const char *path, bool read_only,
                    struct device **device, struct error *error)
{
    (void)source;
    if (is_nbd_uri(path))
        return remote_nbd_open(path, read_only, device, error);
    if (is_rbd_image(path))
        return remote_rbd_open(path, read_only, device, error);
    return local_open(path, read_only, device, error);
}

struct device_source *device_source_system(void)
{
    static struct device_source source = {.open = open_any};
    return &source;
}
