/* How a device gets a seat: it is vetted, seated, and only then written to. */
#include <stdio.h>
#include <string.h>

#include "backend/device/signature.h"
#include "backend/pool/internal.h"
#include "base/bytes.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/scratch.h"
#include "base/size.h"

#define ZEROS_BYTES HUGE_PAGE_BYTES

static int refuse_seated(const struct topology *topology, const struct seat_cursor *at,
                         const char *path, struct error *error)
{
    const char *what = at->role == ROLE_MEMBER      ? "a member of rank "
                       : at->role == ROLE_SUCCESSOR ? "to replace a member of rank "
                       : at->role == ROLE_LOG       ? "part of the stride log of cache "
                       : at->role == ROLE_JOURNAL   ? "a mirror of the journal"
                                                    : "a spare";
    const char *name = at->role & RANK_ROLES  ? topology->ranks[at->group].name
                       : at->role == ROLE_LOG ? topology->logs[at->group].name
                                              : "";
    return error_set(error, EBUSY, "%s is in use: it is %s%s; choose another device", path, what,
                     name);
}

static bool begins_with_zeros(const struct pool *pool, const struct disk *disk)
{
    size_t length = min_u64(MIB, device_size(disk->device));
    AUTO_FREE void *data = must_alloc_aligned(length);
    struct device_io io = {
        .kind = IO_READ, .length = length, .data = data, .timeout_ms = pool->timeout_ms};
    return device_perform(disk->device, &io) == 0 && bytes_are_zero(data, length);
}

/* The power failed while the device was getting its first label. */
static bool was_about_to_join(const struct pool *pool, const struct label *label)
{
    return label->verdict == LABEL_DAMAGED && pool->topology &&
           !memcmp(label->pool_id, pool->uuid, POOL_UUID_BYTES) &&
           !topology_find(pool->topology, label->device_id, ANY_ROLE).seat;
}

static int vet_contents(const struct pool *pool, struct disk *disk, bool force, struct error *error)
{
    char found[SIGNATURE_TEXT_BYTES] = "";
    if (disk->id || disk_is_of_pool(pool, disk) || was_about_to_join(pool, &disk->label))
        return 0;
    /* A running pool never overwrites another: only `format` does. */
    if (disk->label.verdict >= LABEL_VALID && !(force && !pool->topology))
        return error_set(error, EEXIST, "%s belongs to %s strided pool%s; choose another device%s",
                         disk->path, pool->topology ? "another" : "a",
                         disk->label.verdict == LABEL_TOO_NEW ? " of a later version" : "",
                         pool->topology ? ", or overwrite its first 2 MiB with zeros"
                                        : ", or use --force to destroy that pool");
    if (disk->label.verdict == LABEL_DAMAGED) {
        snprintf(found, sizeof found, "the damaged label of a strided pool");
    } else if (disk->label.verdict == LABEL_NONE) {
        int code = signature_find(disk->device, pool->timeout_ms, found);
        if (code)
            return error_set(error, -code, "%s cannot be read: %s", disk->path, strerror(-code));
    }
    /* Nobody has named this path today, and device names are handed out anew at each boot. */
    bool is_starting = !pool->rank_count;
    if (!found[0] && is_starting && !path_list_has(&pool->listed, disk->path) &&
        !begins_with_zeros(pool, disk))
        return error_set(error, EEXIST,
                         "%s holds unknown data; list it in the configuration if it may be "
                         "overwritten",
                         disk->path);
    if (found[0] && !force)
        return error_set(error, EEXIST,
                         "%s holds %s; choose another device, or use --force to destroy that",
                         disk->path, found);
    disk->has_signature = found[0];
    return 0;
}

static int vet_seats(const struct pool *pool, const struct topology *topology,
                     const struct disk *disk, const struct demand *demand, struct error *error)
{
    uint64_t id = disk->id || !disk_is_of_pool(pool, disk) ? disk->id : disk->label.device_id;
    if (disk->in_old_log && !(demand->shares & ROLE_JOURNAL))
        return error_set(error, EBUSY, "%s is still in use by a stride log; try again in a moment",
                         disk->path);
    if (!id || id == demand->succeeds)
        return 0;
    struct seat_cursor at = topology_find(topology, id, ANY_ROLE & ~demand->shares);
    return at.seat ? refuse_seated(topology, &at, disk->path, error) : 0;
}

int disk_vet(struct pool *pool, const struct topology *topology, const char *path,
             const struct demand *demand, struct disk **disk, struct error *error)
{
    if (config_check_path(path, error))
        return -EINVAL;
    disks_probe(pool, &(struct path_list){(char *[]){(char *)path}, 1});
    struct disk *found = *disk = disk_at(pool, path);
    if (!found)
        return error_set(error, EIO, "%s has stopped answering", path);
    if (!found->device || found->label.verdict == LABEL_UNREADABLE ||
        device_is_broken(found->device))
        return found->problem.code
                   ? error_set(error, found->problem.code, "%s", found->problem.text)
                   : error_set(error, EIO, "%s has stopped answering", path);
    if (device_is_zoned(found->device))
        return error_set(error, EMEDIUMTYPE,
                         "%s is a host-managed zoned (SMR) disk, which cannot be overwritten in "
                         "place; choose another device",
                         path);

    int code = vet_seats(pool, topology, found, demand, error);
    if (!code)
        code = vet_contents(pool, found, demand->force, error);
    if (!code && device_size(found->device) < DATA_OFFSET + demand->bytes)
        return error_set(error, ENOSPC, "%s is too small: it has %s, and %s needs %s (%llu bytes)",
                         path, size_format(device_size(found->device)).text, demand->purpose,
                         size_format(DATA_OFFSET + demand->bytes).text,
                         DATA_OFFSET + demand->bytes);
    return code;
}

void disk_seat(struct pool *pool, struct disk *disk, uint64_t offset, uint64_t length,
               struct seat *seat)
{
    if (!disk->id) {
        SCOPED_LOCK(&pool->label_lock);
        SCOPED_LOCK(&pool->view_lock);
        disk->id = new_identity();
        disk->unlabelled = true;
    }
    *seat = (struct seat){.id = disk->id, .offset = offset, .length = length};
    memcpy(seat->path, disk->path, PATH_BYTES);
}

/* From huge pages: a virtual disk may back its blocks in pieces the size of their first write's. */
static int write_zeros(struct device *device, uint64_t offset, uint64_t length, unsigned timeout_ms)
{
    void *zeros = memset(scratch_take(ZEROS_BYTES), 0, ZEROS_BYTES);
    int result = 0;

    for (uint64_t at = 0; !result && at < length; at += ZEROS_BYTES)
        result =
            device_perform(device, &(struct device_io){.kind = IO_WRITE,
                                                       .offset = offset + at,
                                                       .length = min_u64(ZEROS_BYTES, length - at),
                                                       .data = zeros,
                                                       .timeout_ms = timeout_ms});
    scratch_give(zeros, ZEROS_BYTES);
    if (result)
        return result;
    return device_perform(device, &(struct device_io){.kind = IO_FLUSH, .timeout_ms = timeout_ms});
}

static int refuse_unwritable(const struct disk *disk, int code, struct error *error)
{
    return error_set(error, -code, "cannot write to %s: %s; check it, or choose another device",
                     disk->path, strerror(-code));
}

int disk_prepare_journal(struct disk *disk, uint64_t bytes, struct error *error)
{
    int code = device_is_file(disk->device) ? write_zeros(disk->device, DATA_OFFSET, bytes, 0) : 0;
    return code ? refuse_unwritable(disk, code, error) : 0;
}

/* So that no other program takes the device for its own. */
static int wipe_signatures(const struct pool *pool, const struct disk *disk)
{
    uint64_t tail = device_size(disk->device) - SIGNATURE_TAIL_BYTES;
    int code = write_zeros(disk->device, 0, SIGNATURE_HEAD_BYTES, pool->timeout_ms);
    return code ? code : write_zeros(disk->device, tail, SIGNATURE_TAIL_BYTES, pool->timeout_ms);
}

static int claim(const struct pool *pool, const struct topology *topology, unsigned roles,
                 struct disk *disk, struct error *error)
{
    if (!disk->unlabelled || !topology_find(topology, disk->id, roles).seat)
        return 0;
    if (labels_check_room(topology, error))
        return -E2BIG;
    struct topology lowest = *topology;
    lowest.run.generation = 0;
    int code = disk->has_signature ? wipe_signatures(pool, disk) : 0;
    if (!code)
        labels_write(pool, &lowest, &disk, 1, &code);
    if (code)
        return refuse_unwritable(disk, code, error);
    disk->unlabelled = disk->has_signature = false;
    return 0;
}

int disks_claim(struct pool *pool, const struct topology *topology, unsigned roles,
                struct error *error)
{
    list_for_each (link, &pool->disks) {
        int code = claim(pool, topology, roles, container_of(link, struct disk, link), error);
        if (code)
            return code;
    }
    return 0;
}

void disks_claim_or_disown(struct pool *pool, unsigned roles)
{
    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        struct error error;
        if (claim(pool, pool->topology, roles, disk, &error)) {
            log_warning("%s", error.text);
            disk_disown(pool, disk);
        }
    }
}

void disks_renew_first_labels(struct pool *pool)
{
    SCOPED_LOCK(&pool->label_lock);
    struct topology lowest = *pool->topology;
    lowest.run.generation = 0;
    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        if (!disk->id || disk->label.verdict != LABEL_VALID ||
            disk->label.version >= lowest.format ||
            topology_find(&lowest, disk->id, RANK_ROLES | ROLE_JOURNAL).seat)
            continue;
        int code;
        labels_write(pool, &lowest, &disk, 1, &code);
        if (code)
            log_warning("cannot write the label of %s: %s", disk->path, strerror(-code));
    }
}
