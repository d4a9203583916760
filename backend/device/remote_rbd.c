/*
 * An image in a Ceph cluster, named rbd:POOL[/NAMESPACE]/IMAGE[:id=USER][:conf=FILE] as in QEMU.
 * librbd is large and slow to load, so it is loaded only when such an image is opened.
 */
#include "backend/device/drivers.h"

#ifdef HAVE_RBD

#include <dlfcn.h>
#include <pthread.h>
#include <rbd/librbd.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"

#define LIBRARY "librbd.so.1"
#define THREADS 32
#define REPEAT_PAUSE_NS (100 * NS_PER_MS)

#define FOR_EACH_FUNCTION(apply)                                                                   \
    apply(rados_create) apply(rados_conf_read_file) apply(rados_conf_parse_env)                    \
        apply(rados_conf_set) apply(rados_connect) apply(rados_shutdown) apply(rados_ioctx_create) \
            apply(rados_ioctx_set_namespace) apply(rados_ioctx_destroy) apply(rbd_open)            \
                apply(rbd_open_read_only) apply(rbd_close) apply(rbd_get_size)                     \
                    apply(rbd_get_features) apply(rbd_lock_acquire) apply(rbd_read)                \
                        apply(rbd_write) apply(rbd_flush)

/* NOLINTNEXTLINE(bugprone-macro-parentheses): `name` is being declared. */
#define DECLARE(name) __typeof__(name) *name;
#define LOAD(name) ceph.complete &= (ceph.name = dlsym(library, #name)) != NULL;

static struct {
    bool complete;
    FOR_EACH_FUNCTION(DECLARE)
} ceph;

static void load_library(void)
{
    void *library = dlopen(LIBRARY, RTLD_NOW);
    if (!library)
        return;
    ceph.complete = true;
    FOR_EACH_FUNCTION(LOAD)
}

struct address {
    const char *pool, *space, *image, *user, *config;
};

struct image {
    rados_t cluster;
    rados_ioctx_t pool;
    rbd_image_t rbd;
    _Atomic bool abandoned;
};

/* Cuts up `text`, which follows "rbd:". */
static bool parse_address(char *text, struct address *address)
{
    char *names = strsep(&text, ":");
    *address = (struct address){.pool = strsep(&names, "/"), .space = ""};
    if (names && strchr(names, '/'))
        address->space = strsep(&names, "/");
    address->image = names;
    for (char *option; (option = strsep(&text, ":"));) {
        if (strncmp(option, "id=", 3) == 0)
            address->user = option + 3;
        else if (strncmp(option, "conf=", 5) == 0)
            address->config = option + 5;
        else
            return false;
    }
    return address->pool[0] && names && names[0] && !strpbrk(names, "/@");
}

static int perform_once(rbd_image_t rbd, const struct driver_request *request)
{
    if (request->kind == IO_FLUSH)
        return ceph.rbd_flush(rbd);
    ssize_t moved = request->kind == IO_READ
                        ? ceph.rbd_read(rbd, request->offset, request->length, request->data)
                        : ceph.rbd_write(rbd, request->offset, request->length, request->data);
    return moved < 0 ? (int)moved : (size_t)moved == request->length ? 0 : -EIO;
}

/*
 * Ceph's timeout bounds an open or a close, but how long a request is waited for is the pool's
 * decision. Ceph keeps one client's requests to an object in order, so they can be repeated.
 */
static int perform(void *state, const struct driver_request *request)
{
    struct image *image = state;
    int code = perform_once(image->rbd, request);
    while (code == -ETIMEDOUT && !image->abandoned) {
        thread_sleep(REPEAT_PAUSE_NS);
        code = perform_once(image->rbd, request);
    }
    return code;
}

static void abandon(void *state)
{
    ((struct image *)state)->abandoned = true;
}

static void close_image(void *state)
{
    AUTO_FREE struct image *image = state;
    int code = image->rbd ? ceph.rbd_close(image->rbd) : 0;
    if (code)
        log_warning("cannot close a Ceph image: %s", strerror(-code));
    if (image->pool)
        ceph.rados_ioctx_destroy(image->pool);
    if (image->cluster)
        ceph.rados_shutdown(image->cluster);
}

static int configure(rados_t cluster, const struct address *address)
{
    /* Defaults, which the cluster's own configuration may change. Ceph's are to wait for ever. */
    static const char *const patience[][2] = {
        {"client_mount_timeout", "10"},
        {"rados_mon_op_timeout", "30"},
        {"rados_osd_op_timeout", "60"},
    };
    int code = 0;
    for (size_t i = 0; !code && i < ARRAY_LENGTH(patience); i++)
        code = ceph.rados_conf_set(cluster, patience[i][0], patience[i][1]);
    if (!code)
        code = ceph.rados_conf_read_file(cluster, address->config);
    if (code == -ENOENT && !address->config)
        code = 0; /* CEPH_ARGS or DNS may say enough */
    if (!code)
        code = ceph.rados_conf_parse_env(cluster, NULL);
    return code ? code : ceph.rados_conf_set(cluster, "rbd_cache", "false");
}

static int open_image(struct image *image, const char *path, const struct address *address,
                      bool read_only, struct error *error)
{
    int code = ceph.rados_create(&image->cluster, address->user);
    if (code || (code = configure(image->cluster, address)) ||
        (code = ceph.rados_connect(image->cluster)))
        return error_set(error, EHOSTUNREACH,
                         "cannot reach the Ceph cluster of %s: %s; check ceph.conf (or CEPH_CONF) "
                         "and the keyring",
                         path, strerror(-code));
    code = ceph.rados_ioctx_create(image->cluster, address->pool, &image->pool);
    if (code)
        return error_set(error, -code, "cannot open the Ceph pool of %s: %s", path,
                         strerror(-code));
    ceph.rados_ioctx_set_namespace(image->pool, address->space);
    code = (read_only ? ceph.rbd_open_read_only : ceph.rbd_open)(image->pool, address->image,
                                                                 &image->rbd, NULL);
    if (code)
        return error_set(error, -code, "cannot open %s: %s; `rbd ls %s` lists the images", path,
                         strerror(-code), address->pool);
    return 0;
}

/* A lock taken like this is not handed to others who ask. That of a dead owner is broken. */
static int lock_image(struct image *image, const char *path, struct error *error)
{
    uint64_t features = 0;
    int code = ceph.rbd_get_features(image->rbd, &features);
    if (!code && !(features & RBD_FEATURE_EXCLUSIVE_LOCK))
        return error_set(error, ENOLCK,
                         "%s cannot be locked; run `rbd feature enable IMAGE exclusive-lock`",
                         path);
    if (!code)
        code = ceph.rbd_lock_acquire(image->rbd, RBD_LOCK_MODE_EXCLUSIVE);
    if (code == -EROFS || code == -EBUSY)
        return error_set(error, EBUSY, "%s is in use by another client; stop that first", path);
    return code ? error_set(error, -code, "cannot lock %s: %s", path, strerror(-code)) : 0;
}

int remote_rbd_open(const char *path, bool read_only, struct device **device, struct error *error)
{
    static const struct driver driver = {
        .perform = perform, .close = close_image, .abandon = abandon};
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    AUTO_FREE char *text = must_strdup(strchr(path, ':') + 1);
    struct address address;
    if (!parse_address(text, &address))
        return error_set(error, EINVAL,
                         "%s is not of the form rbd:POOL[/NAMESPACE]/IMAGE[:id=USER][:conf=FILE]",
                         path);
    if (pthread_once(&once, load_library) || !ceph.complete)
        return error_set(error, ENOTSUP, "%s needs " LIBRARY "; install the package librbd1", path);

    struct image *image = must_calloc(1, sizeof *image);
    struct device_traits traits = {
        .sector_bytes = SECTOR_BYTES, .threads = THREADS, .is_remote = true};
    int code = open_image(image, path, &address, read_only, error);
    if (!code && !read_only)
        code = lock_image(image, path, error);
    if (!code && (code = ceph.rbd_get_size(image->rbd, &traits.size_bytes)))
        error_format(error, -code, "cannot tell the size of %s: %s", path, strerror(-code));
    if (code)
        close_image(image);
    else
        *device = device_create(path, &traits, &driver, image);
    return code;
}

#else

int remote_rbd_open(const char *path, bool read_only, struct device **device, struct error *error)
{
    (void)read_only, (void)device;
    return error_set(error, ENOTSUP,
                     "%s needs a strided with Ceph support; install librbd-dev and build again",
                     path);
}

#endif
