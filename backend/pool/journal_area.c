#include "backend/pool/journal_mirrors.h"

#include <assert.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"

#define INCOMING JOURNAL_MIRRORS_MAX /* the place of a mirror that is being filled */
#define PLACES (JOURNAL_MIRRORS_MAX + 1)
#define COPY_BYTES (4 * MIB)
/* More than this is a dead device, not a few bad sectors. */
#define UNREADABLE_SEGMENTS_MAX 256

struct span {
    struct list link;
    uint64_t offset, end;
};

struct journal_area {
    struct journal_area_description given;
    _Atomic uint64_t read_errors[JOURNAL_MIRRORS_MAX];

    struct mutex lock; /* guards the rest */
    struct condition changed;
    struct device *devices[PLACES]; /* those that take writes */
    int incoming_error;
    uint64_t changes, recorded_changes; /* to the set of whole mirrors */
    struct list writes;                 /* the spans being written */
    struct span fence;                  /* no write may begin in it */
    unsigned submitters;                /* of reads, which are about to count in a device's load */
};

struct journal_area *journal_area_create(const struct journal_area_description *description)
{
    struct journal_area *area = must_calloc(1, sizeof *area);
    area->given = *description;
    memcpy(area->devices, description->mirrors, sizeof description->mirrors);
    area->changes = description->unrecorded;
    mutex_init(&area->lock);
    condition_init(&area->changed);
    list_init(&area->writes);
    return area;
}

void journal_area_destroy(struct journal_area *area)
{
    condition_destroy(&area->changed);
    mutex_destroy(&area->lock);
    free(area);
}

uint64_t journal_area_size(const struct journal_area *area)
{
    return area->given.size_bytes;
}

uint64_t journal_area_identity(const struct journal_area *area)
{
    return area->given.identity;
}

uint64_t journal_area_read_errors(struct journal_area *area, unsigned mirror)
{
    return area->read_errors[mirror];
}

static unsigned whole_mirrors(const struct journal_area *area)
{
    unsigned whole = 0;
    for (unsigned i = 0; i < JOURNAL_MIRRORS_MAX; i++)
        whole |= (unsigned)(area->devices[i] != NULL) << i;
    return whole;
}

unsigned journal_area_whole(struct journal_area *area)
{
    SCOPED_LOCK(&area->lock);
    return whole_mirrors(area);
}

/* Called with the lock, which it releases. */
static bool drop_and_unlock(struct journal_area *area, unsigned tried, unsigned failed, int cause)
{
    struct device *dropped[JOURNAL_MIRRORS_MAX];
    unsigned count = 0;
    bool survives = whole_mirrors(area) & tried & ~failed;
    for (unsigned i = 0; survives && i < JOURNAL_MIRRORS_MAX; i++)
        if (failed >> i & 1 && area->devices[i]) {
            dropped[count++] = area->devices[i];
            area->devices[i] = NULL;
            area->changes++;
        }
    mutex_unlock(&area->lock);

    for (unsigned i = 0; i < count; i++) {
        const char *path = device_path(dropped[i]);
        log_error("the journal's mirror %s is dropped (%s); give it a successor with `stridectl "
                  "journal replace %s NEW`",
                  path, strerror(-cause), path);
        area->given.dropped(area->given.context, path);
    }
    return survives;
}

bool journal_area_drop(struct journal_area *area, unsigned tried, unsigned failed, int cause)
{
    mutex_lock(&area->lock);
    return drop_and_unlock(area, tried, failed, cause);
}

void journal_area_drop_broken(struct journal_area *area)
{
    unsigned broken = 0;
    mutex_lock(&area->lock);
    for (unsigned i = 0; i < JOURNAL_MIRRORS_MAX; i++)
        broken |= (unsigned)(area->devices[i] && device_is_broken(area->devices[i])) << i;
    drop_and_unlock(area, whole_mirrors(area), broken, -ENODEV);
}

static bool overlap(const struct span *a, const struct span *b)
{
    return a->offset < b->end && b->offset < a->end;
}

/* Returns the set of devices that failed. The last is written on the calling thread. */
static unsigned write_devices(struct device *const *devices, unsigned set,
                              const struct device_io *model, int *errors)
{
    struct device_io ios[PLACES];
    struct latch latch;
    latch_init(&latch);
    for (unsigned i = 0; i < PLACES; i++) {
        ios[i] = *model;
        if (set >> i == 1) {
            device_perform(devices[i], &ios[i]);
        } else if (set >> i & 1) {
            latch_expect(&latch, &ios[i].completion);
            device_submit(devices[i], &ios[i]);
        }
    }
    latch_finish(&latch);
    unsigned failed = 0;
    for (unsigned i = 0; i < PLACES; i++) {
        errors[i] = ios[i].completion.error;
        failed |= (unsigned)(errors[i] != 0) << i;
    }
    return failed;
}

/* Leaves `span` on the list of writes. Returns the set of places to write. */
static unsigned begin_write(struct journal_area *area, struct span *span, struct device **devices)
{
    SCOPED_LOCK(&area->lock);
    while (overlap(span, &area->fence))
        condition_wait(&area->changed, &area->lock);
    list_append(&area->writes, &span->link);
    memcpy(devices, area->devices, sizeof area->devices);
    return whole_mirrors(area) | (unsigned)(devices[INCOMING] != NULL) << INCOMING;
}

/* A write that some mirror missed is done only once the labels call that mirror stale. */
static int end_write(struct journal_area *area, struct span *span, int error, int incoming_error)
{
    SCOPED_LOCK(&area->lock);
    if (incoming_error) {
        area->incoming_error = incoming_error;
        area->devices[INCOMING] = NULL;
    }
    uint64_t changes = area->changes;
    if (!error && area->recorded_changes < changes) {
        mutex_unlock(&area->lock);
        error = area->given.record(area->given.context);
        mutex_lock(&area->lock);
        if (!error)
            area->recorded_changes = max_u64(area->recorded_changes, changes);
    }
    list_remove(&span->link);
    if (area->fence.end)
        condition_broadcast(&area->changed);
    return error;
}

int journal_area_write(struct journal_area *area, uint64_t offset, const void *data, size_t length)
{
    assert(offset + length <= area->given.size_bytes);
    struct span span = {.offset = offset, .end = offset + length};
    struct device *devices[PLACES];
    unsigned set = begin_write(area, &span, devices);

    struct device_io model = {.kind = IO_WRITE,
                              .offset = area->given.offset + offset,
                              .length = length,
                              .data = (void *)data,
                              .durable = true};
    int errors[PLACES];
    unsigned failed = write_devices(devices, set, &model, errors);
    int error = set & ~(1U << INCOMING) ? 0 : -ENODEV;
    if (failed) {
        int cause = errors[__builtin_ctz(failed)];
        error = journal_area_drop(area, set, failed, cause) ? 0 : cause;
    }
    return end_write(area, &span, error, errors[INCOMING]);
}

static struct device *borrow(struct journal_area *area, unsigned mirror)
{
    assert(mirror < JOURNAL_MIRRORS_MAX);
    SCOPED_LOCK(&area->lock);
    area->submitters += area->devices[mirror] != NULL;
    return area->devices[mirror];
}

static void give_back(struct journal_area *area)
{
    SCOPED_LOCK(&area->lock);
    if (--area->submitters == 0 && area->fence.end)
        condition_broadcast(&area->changed);
}

/* Stands between the device and the caller, whose I/O must come back as it was given. */
struct mirror_read {
    struct device_io io;
    struct device_io *caller;
    _Atomic uint64_t *errors;
};

static void mirror_read_done(struct completion *completion)
{
    struct mirror_read *read = container_of(completion, struct mirror_read, io.completion);
    struct device_io *caller = read->caller;
    int error = completion->error;
    if (error)
        counter_add(read->errors, 1);
    free(read);
    completion_finish(&caller->completion, error);
}

int journal_area_submit_read(struct journal_area *area, unsigned mirror, struct device_io *io)
{
    assert(io->offset + io->length <= area->given.size_bytes);
    struct device *device = borrow(area, mirror);
    if (!device)
        return -ENODEV;
    struct mirror_read *read = must_calloc(1, sizeof *read);
    read->io = (struct device_io){.kind = IO_READ,
                                  .class = io->class,
                                  .offset = area->given.offset + io->offset,
                                  .length = io->length,
                                  .data = io->data,
                                  .completion.done = mirror_read_done};
    read->caller = io;
    read->errors = &area->read_errors[mirror];
    device_submit(device, &read->io);
    give_back(area);
    return 0;
}

int journal_area_read(struct journal_area *area, unsigned mirror, uint64_t offset, void *data,
                      size_t length)
{
    assert(offset + length <= area->given.size_bytes);
    struct device *device = borrow(area, mirror);
    if (!device)
        return -ENODEV;
    int error = device_read(device, area->given.offset + offset, data, length);
    if (error)
        counter_add(&area->read_errors[mirror], 1);
    give_back(area);
    return error;
}

static bool fence_is_crossed(const struct journal_area *area)
{
    list_for_each (link, &area->writes)
        if (overlap(container_of(link, struct span, link), &area->fence))
            return true;
    return false;
}

/* Returns once no write is under way in the range. An empty one lifts the fence. */
static void set_fence(struct journal_area *area, uint64_t offset, uint64_t end)
{
    SCOPED_LOCK(&area->lock);
    area->fence = (struct span){.offset = offset, .end = end};
    condition_broadcast(&area->changed);
    while (fence_is_crossed(area))
        condition_wait(&area->changed, &area->lock);
}

void journal_area_quiesce(struct journal_area *area)
{
    set_fence(area, 0, UINT64_MAX);
    mutex_lock(&area->lock);
    area->fence.offset = UINT64_MAX; /* writes go on, and readers still signal */
    condition_broadcast(&area->changed);
    while (area->submitters)
        condition_wait(&area->changed, &area->lock);
    mutex_unlock(&area->lock);
    set_fence(area, 0, 0);
}

static int read_any_mirror(struct journal_area *area, unsigned first, uint64_t offset, void *data,
                           size_t length)
{
    int error = -ENODEV;
    for (unsigned i = 0; error && i < JOURNAL_MIRRORS_MAX; i++)
        error = journal_area_read(area, (first + i) % JOURNAL_MIRRORS_MAX, offset, data, length);
    return error ? -EIO : 0;
}

/* What no mirror can read becomes zeros, which fail a checksum as the bad sector failed a read. */
static int salvage(struct journal_area *area, unsigned source, uint64_t offset, uint8_t *data,
                   size_t length, unsigned *unreadable)
{
    if (read_any_mirror(area, source, offset, data, length) == 0)
        return 0;
    for (size_t at = 0; at < length; at += SEGMENT_BYTES)
        if (read_any_mirror(area, source, offset + at, data + at, SEGMENT_BYTES)) {
            memset(data + at, 0, SEGMENT_BYTES);
            if (++*unreadable > UNREADABLE_SEGMENTS_MAX)
                return -EIO;
        }
    return 0;
}

static int copy_area(struct journal_area *area, unsigned source, struct device *device,
                     struct error *error)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(COPY_BYTES);
    unsigned unreadable = 0;
    int code = 0;
    for (uint64_t at = 0; !code && at < area->given.size_bytes; at += COPY_BYTES) {
        size_t length = min_u64(COPY_BYTES, area->given.size_bytes - at);
        set_fence(area, at, at + length);
        if (salvage(area, source, at, data, length, &unreadable))
            return error_set(error, EIO,
                             "no mirror of the journal can be read, so there is nothing to copy; "
                             "bring one back and start the server again");
        code = device_write(device, area->given.offset + at, data, length);
    }
    set_fence(area, 0, 0);
    if (code || (code = device_flush(device)))
        return error_set(error, -code, "cannot write to %s: %s; try another device",
                         device_path(device), strerror(-code));
    if (unreadable)
        log_warning("%u segments of the journal could not be read and were not copied", unreadable);
    return 0;
}

static struct device *exchange(struct journal_area *area, unsigned place, struct device *device)
{
    SCOPED_LOCK(&area->lock);
    struct device *old = area->devices[place];
    area->devices[place] = device;
    area->changes += place != INCOMING;
    return old;
}

int journal_area_fill(struct journal_area *area, unsigned source, struct device *device,
                      struct error *error)
{
    exchange(area, INCOMING, device);
    int code = copy_area(area, source, device, error);
    set_fence(area, 0, UINT64_MAX);
    if (!exchange(area, INCOMING, NULL) && !code)
        return error_set(error, EIO, "cannot write to %s: %s; try another device",
                         device_path(device), strerror(-area->incoming_error));
    return code;
}

struct device *journal_area_exchange(struct journal_area *area, unsigned mirror,
                                     struct device *device)
{
    area->read_errors[mirror] = 0;
    return exchange(area, mirror, device);
}
