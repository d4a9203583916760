/* The commands for ranks and spares. */
#include <string.h>

#include "base/memory.h"
#include "base/size.h"
#include "server/config/values.h"
#include "server/control/call.h"

static const char *const rank_states[] = {
    [RANK_OK] = "ok",
    [RANK_DEGRADED] = "degraded",
    [RANK_REBUILDING] = "rebuilding",
    [RANK_FAILED] = "failed",
};
static const char *const member_states[] = {
    [MEMBER_OK] = "ok",
    [MEMBER_REBUILDING] = "rebuilding",
    [MEMBER_FAILED] = "failed",
};
static const char *const tasks[] = {
    [RANK_TASK_REBUILD] = "rebuild", [RANK_TASK_RESYNC] = "resync", [RANK_TASK_SCRUB] = "scrub",
    [RANK_TASK_REPLACE] = "rebuild", [RANK_TASK_FILL] = "checksum",
};

void describe_members(json_t *list, const struct member_status *members, unsigned count)
{
    /* A table's rows all have the same columns. */
    bool has_successors = false;
    for (unsigned i = 0; i < count; i++)
        has_successors |= members[i].successor[0] != '\0';
    for (unsigned i = 0; i < count; i++) {
        json_t *record = record_append(list);
        record_put_text(record, "device", members[i].path);
        record_put_text(record, "state", member_states[members[i].state]);
        record_put_number(record, "size_bytes", members[i].size_bytes);
        record_put_number(record, "read_errors", members[i].read_errors);
        record_put_number(record, "wrong_bytes", members[i].wrong_bytes);
        record_put_number(record, "repaired_bytes", members[i].repaired_bytes);
        if (has_successors)
            record_put_text(record, "successor",
                            members[i].successor[0] ? members[i].successor : NULL);
    }
}

static void describe_rank(struct storage *storage, unsigned number, json_t *record)
{
    struct rank_status rank;
    rank_get_status(pool_rank(storage_pool(storage), number), &rank);
    record_put_text(record, "name", rank.name);
    record_put_text(record, "state", rank_states[rank.state]);
    record_put_text(record, "raid", raid_name(rank.level));
    record_put_text(record, "speed", rank.rotational ? "hdd" : "ssd");
    record_put_number(record, "members", rank.member_count);
    record_put_number(record, "size_bytes", rank.size_bytes);
    record_put_number(record, "used_bytes", storage_rank_used_bytes(storage, number));
    record_put_text(record, "task", tasks[rank.task]);
    if (rank.task != RANK_TASK_NONE) {
        record_put_ratio(record, "progress_percent", rank.task_done_bytes,
                         max_u64(max_u64(rank.task_total_bytes, rank.task_done_bytes), 1), 100);
        record_put_number(record, "task_done_bytes", rank.task_done_bytes);
        record_put_number(record, "task_total_bytes", rank.task_total_bytes);
        record_put_number(record, "time_left_s", rank.task_left_s);
    }
    record_put_number(record, "scrubbed_unix_s", rank.scrubbed_unix_s);
    record_put_number(record, "scrub_mismatches", rank.scrub_mismatches);
    record_put_number(record, "scrub_unreadable_bytes", rank.scrub_unreadable_bytes);
    describe_members(record_put_list(record, "devices"), rank.members, rank.member_count);
}

void describe_ranks(struct storage *storage, json_t *list)
{
    for (unsigned i = 0; i < pool_rank_count(storage_pool(storage)); i++)
        describe_rank(storage, i, record_append(list));
}

/* The rank that the first argument names. */
static int find_rank(struct call *call, unsigned *number, struct rank_status *status)
{
    struct pool *pool = storage_pool(call->storage);
    for (*number = 0; *number < pool_rank_count(pool); ++*number) {
        if (!strcmp(rank_name(pool_rank(pool, *number)), call->arguments[0])) {
            rank_get_status(pool_rank(pool, *number), status);
            return 0;
        }
    }
    return error_set(&call->error, ENOENT, "there is no rank \"%.64s\"; `rank list` shows them",
                     call->arguments[0]);
}

int command_rank_list(struct call *call)
{
    json_t *list = record_put_list(call->data, "ranks");
    describe_ranks(call->storage, list);
    record_write_table(call->text, list,
                       "name state raid members speed size_bytes used_bytes task progress_percent "
                       "time_left_s");
    return 0;
}

int command_rank_show(struct call *call)
{
    struct rank_status rank;
    unsigned number;
    int result = find_rank(call, &number, &rank);
    if (result)
        return result;
    describe_rank(call->storage, number, call->data);
    record_write(call->text, call->data);
    return 0;
}

int call_take_rank(struct call *call, struct rank_config *rank, bool *force)
{
    struct path_list *devices = &rank->devices;
    bool has_level = false;

    int result = value_check_name(call->arguments[0], &call->error);
    snprintf(rank->name, NAME_BYTES, "%s", call->arguments[0]);
    for (size_t i = 1; !result && i < call->count; i++) {
        const char *word = call->arguments[i], *value;
        if (!strcmp(word, "force")) {
            *force = true;
        } else if ((value = call_value_of(word, "speed"))) {
            result = value_parse_speed(value, &rank->speed, &call->error);
        } else if ((value = call_value_of(word, "devices"))) {
            result = call_add_devices(call, value, devices);
        } else if ((value = call_value_of(word, "raid")) || i == 1) {
            has_level = true;
            result = raid_parse(value ? value : word, &rank->level, &call->error);
        } else {
            devices->paths = must_realloc(devices->paths, devices->count + 1, sizeof(char *));
            result = call_find_new_device(call, word, &devices->paths[devices->count]);
            devices->count += !result;
        }
    }
    if (result)
        return result;
    if (!devices->count || (!has_level && devices->count > 1))
        return call_misused(call);
    return raid_check_members(rank->level, devices->count, &call->error);
}

int command_rank_add(struct call *call)
{
    struct rank_config config = {.level = RAID_JBOD};
    struct rank_status rank;
    unsigned number;
    bool force = false;

    int result = call_take_rank(call, &config, &force);
    if (!result)
        result = storage_add_rank(call->storage, &config, force, &call->error);
    path_list_free(&config.devices);
    if (!result)
        result = find_rank(call, &number, &rank);
    return result ? result
                  : call_say(call, "added rank %s: %s, %s", rank.name, raid_name(rank.level),
                             size_format(rank.size_bytes).text);
}

int command_rank_replace(struct call *call)
{
    AUTO_FREE char *role = must_asprintf("a member of rank %s", call->arguments[0]), *path = NULL;
    struct rank_status rank;
    const char *old_path;
    unsigned number;
    bool force;

    int result = call_take_force(call, 3, &force);
    if (!result)
        result = find_rank(call, &number, &rank);
    if (!result)
        result = call_find_member(call, call->arguments[1], rank.members, rank.member_count, role,
                                  &old_path);
    if (!result)
        result = call_find_new_device(call, call->arguments[2], &path);
    if (!result)
        result = pool_replace_member(storage_pool(call->storage), rank.name, old_path, path, force,
                                     &call->error);
    if (result)
        return result;
    /* `rank` is from before the change. */
    for (const struct member_status *old = rank.members; old < rank.members + rank.member_count;
         old++)
        if (old->path == old_path && old->successor[0] && old->state != MEMBER_FAILED &&
            device_paths_match(old_path, path))
            return call_say(call, "rank %s: %s stays, and %s is free again", rank.name, old_path,
                            old->successor);
    return call_say(call, "rank %s: rebuilding onto %s in place of %s; `wait` follows it",
                    rank.name, path, old_path);
}

int command_rank_scrub(struct call *call)
{
    const char *name = call->arguments[0];
    int result = pool_scrub_rank(storage_pool(call->storage), name, &call->error);
    return result ? result : call_say(call, "rank %s: scrubbing; `wait` follows it", name);
}

int command_rank_resume(struct call *call)
{
    struct rank_status rank;
    struct path_list paths = {0};
    unsigned number, away = 0;
    int result = 0;

    for (size_t i = 1; !result && i < call->count; i++)
        result = call_add_devices(call, call->arguments[i], &paths);
    if (!result)
        result =
            pool_resume_rank(storage_pool(call->storage), call->arguments[0], &paths, &call->error);
    path_list_free(&paths);
    if (!result)
        result = find_rank(call, &number, &rank);
    if (result)
        return result;
    for (unsigned i = 0; i < rank.member_count; i++)
        away += rank.members[i].state == MEMBER_FAILED;
    return call_say(call, "rank %s: %s, with %u of %u members present", rank.name,
                    rank_states[rank.state], rank.member_count - away, rank.member_count);
}

int command_spare_list(struct call *call)
{
    struct pool_status pool;
    json_t *list = record_put_list(call->data, "spares");
    pool_get_status(storage_pool(call->storage), &pool);
    describe_members(list, pool.spares, pool.spare_count);
    record_write_table(call->text, list, "device state size_bytes");
    return 0;
}

int command_spare_add(struct call *call)
{
    AUTO_FREE char *path = NULL;
    bool force;
    int result = call_take_force(call, 1, &force);
    if (!result)
        result = call_find_new_device(call, call->arguments[0], &path);
    if (!result)
        result = pool_add_spare(storage_pool(call->storage), path, force, &call->error);
    return result ? result : call_say(call, "added the spare %s", path);
}

int command_spare_remove(struct call *call)
{
    struct pool_status pool;
    const char *path;
    pool_get_status(storage_pool(call->storage), &pool);
    int result =
        call_find_member(call, call->arguments[0], pool.spares, pool.spare_count, "a spare", &path);
    if (!result)
        result = pool_remove_spare(storage_pool(call->storage), path, &call->error);
    return result ? result : call_say(call, "removed the spare %s", path);
}
