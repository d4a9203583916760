#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "base/size.h"
#include "server/control/call.h"

static void describe_volume(json_t *record, const struct volume_status *volume)
{
    record_put_text(record, "name", volume->name);
    record_put_text(record, "type", volume->is_snapshot ? "snapshot" : "volume");
    record_put_number(record, "size_bytes", volume->size_bytes);
    record_put_number(record, "logical_bytes", volume->mapped_bytes);
    record_put_number(record, "used_bytes", volume->used_bytes);
    record_put_number(record, "exclusive_bytes", volume->exclusive_bytes);
    record_put_ratio(record, "ratio", volume->mapped_bytes, volume->used_bytes, 1);
    record_put_number(record, "garbage_bytes", volume->garbage_bytes);
    record_put_number(record, "clients", volume->open_count);
    record_put_number(record, "created_unix_s", volume->created_unix_s);

    char uuid[37];
    for (size_t i = 0, length = 0; i < sizeof volume->uuid; i++)
        length += (size_t)snprintf(uuid + length, sizeof uuid - length, "%s%02x",
                                   i >= 4 && i <= 10 && i % 2 == 0 ? "-" : "", volume->uuid[i]);
    record_put_text(record, "uuid", uuid);
    record_put_text(record, "cache", volume->cache);
    record_put_text(record, "access", volume->read_only ? "ro" : "rw");
}

int command_volume_list(struct call *call)
{
    struct export_name *names;
    size_t count = volume_list_names(call->storage, &names);
    json_t *list = record_put_list(call->data, "volumes");

    for (size_t i = 0; i < count; i++) {
        struct volume_status volume;
        if (!storage_get_volume(call->storage, names[i].text, &volume, &call->error))
            describe_volume(record_append(list), &volume); /* else it was deleted meanwhile */
    }
    free(names);
    record_write_table(call->text, list,
                       "name size_bytes used_bytes exclusive_bytes access cache clients");
    return 0;
}

int command_volume_show(struct call *call)
{
    struct volume_status volume;
    int result = storage_get_volume(call->storage, call->arguments[0], &volume, &call->error);
    if (result)
        return result;
    describe_volume(call->data, &volume);
    if (call->daemon->config->iscsi.count)
        record_put_text(call->data, "iscsi_target",
                        iscsi_name_of_volume(call->daemon->iscsi, volume.name).text);
    call_put_settings(call, SETTINGS_OF_VOLUME, volume.name);
    record_write(call->text, call->data);
    return 0;
}

/* "1.5 GiB", or "1 KiB (rounded up from 1000 to 1024 bytes)". Also puts the result's fields. */
static char *report_size(struct call *call, uint64_t asked_bytes)
{
    uint64_t bytes = round_up(asked_bytes, SECTOR_BYTES);
    record_put_text(call->data, "name", call->arguments[0]);
    record_put_number(call->data, "size_bytes", bytes);
    if (bytes == asked_bytes)
        return must_strdup(size_format(bytes).text);
    return must_asprintf("%s (rounded up from %" PRIu64 " to %" PRIu64 " bytes)",
                         size_format(bytes).text, asked_bytes, bytes);
}

int command_volume_create(struct call *call)
{
    const char *name = call->arguments[0];
    struct call_settings settings;
    uint64_t bytes;

    if (strchr(call->arguments[1], '='))
        return call_misused(call);
    int result = size_parse(call->arguments[1], &bytes, &call->error);
    if (!result)
        result = call_take_settings(call, SETTINGS_OF_VOLUME, 2, &settings);
    if (!result)
        result = storage_create_volume(call->storage, name, bytes, settings.list, &call->error);
    if (result)
        return result;
    AUTO_FREE char *size = report_size(call, bytes);
    return call_say(call, "created volume %s of %s", name, size);
}

int command_volume_set(struct call *call)
{
    struct call_settings settings;
    int result = call_take_settings(call, SETTINGS_OF_VOLUME, 1, &settings);
    if (!result)
        result = storage_set_volume(call->storage, call->arguments[0], settings.list, &call->error);
    if (result)
        return result;
    AUTO_FREE char *changes = call_settings_text(SETTINGS_OF_VOLUME, &settings);
    return call_say(call, "changed volume %s:%s", call->arguments[0], changes);
}

int command_volume_resize(struct call *call)
{
    const char *name = call->arguments[0], *text = call->arguments[1];
    bool relative = *text == '+';
    struct volume_status before;
    uint64_t bytes;

    int result = size_parse(text + relative, &bytes, &call->error);
    if (!result)
        result = storage_get_volume(call->storage, name, &before, &call->error);
    if (result)
        return result;
    if (relative)
        bytes = before.size_bytes + min_u64(bytes, VOLUME_BYTES_MAX);
    result = storage_resize_volume(call->storage, name, bytes, &call->error);
    if (result)
        return result;
    AUTO_FREE char *size = report_size(call, bytes);
    return call_say(
        call, "resized volume %s from %s to %s%s", name, size_format(before.size_bytes).text, size,
        round_up(bytes, SECTOR_BYTES) < before.size_bytes ? "; what lay beyond is discarded" : "");
}

int command_volume_rename(struct call *call)
{
    const char *name = call->arguments[0], *new_name = call->arguments[1];
    int result = storage_rename_volume(call->storage, name, new_name, &call->error);
    return result ? result : call_say(call, "renamed %s to %s", name, new_name);
}

int command_volume_delete(struct call *call)
{
    const char *name = call->arguments[0];
    int result = storage_delete_volume(call->storage, name, &call->error);
    return result
               ? result
               : call_say(call, "deleted %s %s", strchr(name, '@') ? "snapshot" : "volume", name);
}

static int take_snapshots(struct call *call, const char *const *names, size_t count,
                          const char *snapshot)
{
    int result = storage_snapshot_volumes(call->storage, names, count, snapshot, &call->error);
    if (result)
        return result;
    json_t *list = record_put_list(call->data, "snapshots");
    for (size_t i = 0; i < count; i++)
        json_array_append_new(list, json_sprintf("%s@%s", names[i], snapshot));
    if (count == 1)
        return call_say(call, "took snapshot %s@%s", names[0], snapshot);
    return call_say(call, "took snapshot @%s of %zu volumes at one instant", snapshot, count);
}

int command_volume_snapshot(struct call *call)
{
    if (call->count > 1)
        return take_snapshots(call, call->arguments, call->count - 1,
                              call->arguments[call->count - 1]);

    /* NAME@SNAPSHOT, as every other command spells it. */
    AUTO_FREE char *name = must_strdup(call->arguments[0]);
    char *sign = strchr(name, '@');
    if (!sign)
        return call_misused(call);
    *sign = '\0';
    return take_snapshots(call, (const char *[]){name}, 1, sign + 1);
}

int command_volume_clone(struct call *call)
{
    const char *snapshot = call->arguments[0], *name = call->arguments[1];
    struct call_settings settings;

    if (strchr(name, '='))
        return call_misused(call);
    int result = call_take_settings(call, SETTINGS_OF_VOLUME, 2, &settings);
    if (!result)
        result = storage_clone_volume(call->storage, snapshot, name, settings.list, &call->error);
    return result ? result : call_say(call, "created volume %s as a clone of %s", name, snapshot);
}

int command_volume_rollback(struct call *call)
{
    const char *snapshot = call->arguments[0];
    int result = storage_rollback_volume(call->storage, snapshot, &call->error);
    return result ? result
                  : call_say(call, "rolled volume %.*s back to %s", (int)strcspn(snapshot, "@"),
                             snapshot, snapshot);
}

int command_volume_warm(struct call *call)
{
    const char *name = call->arguments[0];
    struct volume_status volume;
    uint64_t offset = 0;

    int result = storage_get_volume(call->storage, name, &volume, &call->error);
    if (!result && call->count > 1)
        result = size_parse(call->arguments[1], &offset, &call->error);
    if (result)
        return result;
    uint64_t rest = volume.size_bytes - min_u64(offset, volume.size_bytes), length = rest;
    if (call->count > 2 && size_parse(call->arguments[2], &length, &call->error))
        return -EINVAL;
    if (!length || length > rest)
        return error_set(&call->error, ERANGE, "the range is empty, or ends beyond the %s of %s",
                         size_format(volume.size_bytes).text, name);

    result = storage_warm_volume(call->storage, name, offset, length, &call->error);
    return result ? result
                  : call_say(call, "read %s of %s into cache %s", size_format(length).text, name,
                             volume.cache);
}
