#include "server/control/hazards.h"

#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "base/size.h"
#include "server/net/access.h"

#define EXTENTS_AT_ONCE 256

/* `call` is a copy, whose error may be overwritten. */
typedef void hazard_finder(struct call *call, json_t *hazards);

#define warn(hazards, ...) json_array_append_new(hazards, json_sprintf(__VA_ARGS__))

static uint64_t data_beyond(struct storage *storage, const char *name, uint64_t offset)
{
    struct volume_extent extents[EXTENTS_AT_ONCE];
    struct volume *volume;
    uint64_t bytes = 0;

    if (volume_open(storage, name, &volume))
        return 0;
    for (uint64_t end = volume_size(volume); offset < end;) {
        size_t count = volume_allocation(volume, offset, end - offset, extents, EXTENTS_AT_ONCE);
        for (size_t i = 0; i < count; offset += extents[i++].length)
            bytes += extents[i].flags & VOLUME_EXTENT_HOLE ? 0 : extents[i].length;
    }
    volume_close(volume);
    return bytes;
}

static bool find_volume(struct call *call, const char *name, struct volume_status *volume)
{
    return !storage_get_volume(call->storage, name, volume, &call->error);
}

static void of_resize(struct call *call, json_t *hazards)
{
    struct volume_status volume;
    uint64_t bytes;

    if (*call->arguments[1] == '+' || size_parse(call->arguments[1], &bytes, &call->error) ||
        !find_volume(call, call->arguments[0], &volume) || volume.is_snapshot || !bytes ||
        bytes > volume.size_bytes - SECTOR_BYTES)
        return;
    bytes = round_up(bytes, SECTOR_BYTES);
    warn(hazards, "shrinking %s from %s to %s discards its end, which holds %s of data",
         volume.name, size_format(volume.size_bytes).text, size_format(bytes).text,
         size_format(data_beyond(call->storage, volume.name, bytes)).text);
}

static void of_delete(struct call *call, json_t *hazards)
{
    struct volume_status volume;
    if (find_volume(call, call->arguments[0], &volume) && volume.mapped_bytes)
        warn(hazards, "deleting the %s %s discards its %s of data",
             volume.is_snapshot ? "snapshot" : "volume", volume.name,
             size_format(volume.mapped_bytes).text);
}

static void of_rollback(struct call *call, json_t *hazards)
{
    AUTO_FREE char *name = must_strdup(call->arguments[0]);
    struct volume_status snapshot, volume;

    *strchrnul(name, '@') = '\0';
    if (!find_volume(call, call->arguments[0], &snapshot) || !snapshot.is_snapshot ||
        !find_volume(call, name, &volume))
        return;
    warn(hazards, "rolling back discards all that was written to %s since %s", volume.name,
         snapshot.name);
    if (snapshot.size_bytes < volume.size_bytes)
        warn(hazards, "rolling back shrinks %s from %s to %s", volume.name,
             size_format(volume.size_bytes).text, size_format(snapshot.size_bytes).text);
}

static void of_unreserve(struct call *call, json_t *hazards)
{
    struct iscsi_reservations found;
    struct volume_status volume;

    if (!find_volume(call, call->arguments[0], &volume))
        return;
    /* Reservations that cannot be read keep hosts out too. */
    if (!iscsi_get_reservations(call->daemon->iscsi, volume.name, &found, &call->error)) {
        bool any = found.reserved_by[0] || found.persistent.count;
        scsi_reservations_free(&found.persistent);
        if (!any)
            return;
    }
    warn(hazards, "without its reservations, hosts that a cluster has fenced off can write to %s",
         volume.name);
}

/* The value that the command gives the key, or NULL. */
static const char *new_value(const struct call *call, const char *key)
{
    const char *value = NULL;
    for (size_t i = 1; i < call->count; i++)
        value = call_value_of(call->arguments[i], key) ?: value;
    return value;
}

static void of_allow(struct call *call, json_t *hazards)
{
    if (call->daemon->config->net.tls.mode == TLS_MODE_OFF &&
        access_needs_tls(new_value(call, "allow")))
        warn(hazards, "a name in `allow` matches no client while TLS is off, and is never looked "
                      "up in DNS; give the client's address");
}

static bool removes(const struct call *call, const char *name, const char *key)
{
    const char *value = new_value(call, key);
    AUTO_FREE char *old = storage_get_setting(call->storage, SETTINGS_OF_VOLUME, name, key);
    return value && !value[strspn(value, " \t")] && old && *old;
}

static void of_set(struct call *call, json_t *hazards)
{
    struct volume_status volume;

    if (!find_volume(call, call->arguments[0], &volume))
        return;
    of_allow(call, hazards);
    if (removes(call, volume.name, "allow"))
        warn(hazards, "without `allow`, any client may connect to %s", volume.name);
    if (removes(call, volume.name, "chap-secret"))
        warn(hazards, "without `chap-secret`, initiators log in to %s with no secret", volume.name);
}

/* How many members it can lose, whichever they are. */
static unsigned losses_survived(enum raid_level level, unsigned members)
{
    switch (level) {
    case RAID_1:
        return members - 1;
    case RAID_10:
    case RAID_5:
        return 1;
    case RAID_6:
        return 2;
    default:
        return 0;
    }
}

static void of_rank_add(struct call *call, json_t *hazards)
{
    struct pool *pool = storage_pool(call->storage);
    struct rank_config added = {.level = RAID_JBOD};
    bool force;

    int result = call_take_rank(call, &added, &force);
    unsigned survived = losses_survived(added.level, added.devices.count);
    path_list_free(&added.devices);
    for (unsigned i = 0; !result && i < pool_rank_count(pool); i++) {
        struct rank_status rank;
        rank_get_status(pool_rank(pool, i), &rank);
        unsigned others = losses_survived(rank.level, rank.member_count);
        if (survived >= others)
            continue;
        warn(hazards,
             "rank %s (%s) has less redundancy than rank %s (%s): any volume may be placed on it, "
             "and loses data when %u of its disks fail%s, not %u",
             added.name, raid_name(added.level), rank.name, raid_name(rank.level), survived + 1,
             survived ? "" : "s", others + 1);
        return;
    }
}

static void of_force(struct call *call, json_t *hazards)
{
    /* The first argument is a name or a device, even if it reads "force". */
    for (size_t i = 1; i < call->count; i++) {
        if (strcmp(call->arguments[i], "force") != 0)
            continue;
        warn(hazards, "`force` overwrites whatever the new devices hold, such as a file system or "
                      "a partition table");
        return;
    }
}

static hazard_finder *const finders[COMMAND_COUNT] = {
    [COMMAND_volume_create] = of_allow,
    [COMMAND_volume_clone] = of_allow,
    [COMMAND_volume_set] = of_set,
    [COMMAND_volume_resize] = of_resize,
    [COMMAND_volume_delete] = of_delete,
    [COMMAND_volume_rollback] = of_rollback,
    [COMMAND_volume_unreserve] = of_unreserve,
    [COMMAND_rank_add] = of_rank_add,
};

json_t *hazards_find(const struct call *call)
{
    struct call copy = *call;
    json_t *hazards = json_array();

    if (finders[call->command->id])
        finders[call->command->id](&copy, hazards);
    if (strstr(call->command->syntax, "[force]"))
        of_force(&copy, hazards);
    return hazards;
}

void hazards_tell(struct call *call, json_t *hazards)
{
    for (size_t i = 0; i < json_array_size(hazards); i++)
        fprintf(call->text, "warning: %s\n", json_string_value(json_array_get(hazards, i)));
    json_object_set(call->data, "warnings", hazards);
}

int command_preview(struct call *call)
{
    size_t skipped = call->count > 1 && !strcasecmp(call->arguments[0], "json");
    struct command_match match;

    call->code =
        command_find(call->arguments + skipped, call->count - skipped, &match, &call->error);
    if (call->code)
        return -EINVAL;
    struct call planned = *call;
    planned.command = match.command;
    planned.arguments = match.arguments;
    planned.count = match.count;

    json_t *hazards = hazards_find(&planned);
    hazards_tell(call, hazards);
    json_decref(hazards);
    return 0;
}
