/* The commands that concern the pool as a whole. */
#include <ctype.h>
#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/duration.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/size.h"
#include "server/control/call.h"
#include "server/control/health.h"

#define CUT_SHORT "... `status` tells all"

static struct size_text size_at(const json_t *record, const char *key)
{
    return size_format(record_number(record, key));
}

static double percent_at(const json_t *record, const char *key)
{
    return json_number_value(json_object_get(record, key));
}

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

static void describe_pool(struct call *call)
{
    struct storage_status status;
    struct pool_status devices;
    AUTO_FREE_CONDITIONS struct condition_list conditions =
        health_examine(call->storage, call->daemon->config);

    storage_get_status(call->storage, &status);
    pool_get_status(storage_pool(call->storage), &devices);
    record_put_text(call->data, "health", health_name(conditions_health(&conditions)));
    health_describe(&conditions, record_put_list(call->data, "problems"));
    record_put_text(call->data, "version", STRIDED_VERSION);
    record_put_number(call->data, "uptime_s",
                      (clock_now_ns() - call->daemon->started_ns) / NS_PER_S);
    record_put_flag(call->data, "busy", devices.busy);

    json_t *pool = record_put_record(call->data, "pool");
    record_put_number(pool, "size_bytes", status.size_bytes);
    record_put_number(pool, "used_bytes", status.used_bytes);
    record_put_ratio(pool, "fill_percent", status.used_bytes, status.size_bytes, 100);
    record_put_number(pool, "metadata_bytes", status.metadata_bytes);
    record_put_number(pool, "metadata_limit_bytes", status.metadata_limit_bytes);
    record_put_ratio(pool, "metadata_fill_percent", status.metadata_bytes,
                     status.metadata_limit_bytes, 100);
    record_put_number(pool, "volumes", status.volume_count);
    record_put_number(pool, "snapshots", status.snapshot_count);
    record_put_number(pool, "spares", devices.spare_count);
    describe_journal(call->storage, record_put_record(call->data, "journal"));
}

static void write_devices(FILE *to, const json_t *record, const char *noun)
{
    const json_t *devices = json_object_get(record, "devices");
    size_t count = json_array_size(devices), whole = 0;
    for (size_t i = 0; i < count; i++)
        whole += !strcmp(record_text(json_array_get(devices, i), "state"), "ok");
    fprintf(to, "%zu of %zu %s%s", whole, count, noun, plural(count));
}

static void write_pool(FILE *to, int width, const json_t *pool, const json_t *journal)
{
    uint64_t volumes = record_number(pool, "volumes"), snapshots = record_number(pool, "snapshots");
    uint64_t spares = record_number(pool, "spares");

    fprintf(to, "%-*s%s of %s used (%.0f%%), %" PRIu64 " volume%s, %" PRIu64 " snapshot%s", width,
            "pool", size_at(pool, "used_bytes").text, size_at(pool, "size_bytes").text,
            percent_at(pool, "fill_percent"), volumes, plural(volumes), snapshots,
            plural(snapshots));
    if (spares)
        fprintf(to, ", %" PRIu64 " spare%s", spares, plural(spares));
    fprintf(to, "\n%-*s%s of %s (%.0f%%)", width, "metadata", size_at(pool, "metadata_bytes").text,
            size_at(pool, "metadata_limit_bytes").text, percent_at(pool, "metadata_fill_percent"));
    fprintf(to, "\n%-*s%s, %s of %s modified (%.0f%%), ", width, "journal",
            record_text(journal, "state"), size_at(journal, "modified_bytes").text,
            size_at(journal, "limit_bytes").text, percent_at(journal, "fill_percent"));
    write_devices(to, journal, "device");
    fputc('\n', to);
}

static void write_rank(FILE *to, int width, const json_t *rank)
{
    fprintf(to, "rank %-*s%s, %s, ", width - 5, record_text(rank, "name"),
            record_text(rank, "state"), record_text(rank, "raid"));
    write_devices(to, rank, "member");
    if (record_text(rank, "task"))
        fprintf(to, ", %s %.0f%% done, %s left", record_text(rank, "task"),
                percent_at(rank, "progress_percent"),
                duration_format(record_number(rank, "time_left_s")).text);
    fputc('\n', to);
}

static void write_cache(FILE *to, int width, const json_t *cache)
{
    uint64_t errors = record_number(cache, "log_errors");
    fprintf(to, "cache %-*sRAM %s of %s", width - 6, record_text(cache, "name"),
            size_at(cache, "ram_used_bytes").text, size_at(cache, "ram_bytes").text);
    if (record_text(cache, "raid")) {
        fprintf(to, ", stride log %s of %s on ", size_at(cache, "log_used_bytes").text,
                size_at(cache, "log_bytes").text);
        write_devices(to, cache, "device");
    }
    if (errors)
        fprintf(to, ", %" PRIu64 " SSD error%s", errors, plural(errors));
    fputc('\n', to);
}

static int widest_name(const json_t *list)
{
    size_t widest = 0;
    for (size_t i = 0; i < json_array_size(list); i++)
        widest = max_u64(widest, strlen(record_text(json_array_get(list, i), "name")));
    return (int)widest;
}

int command_status(struct call *call)
{
    describe_pool(call);
    json_t *ranks = record_put_list(call->data, "ranks"), *item;
    json_t *caches = record_put_list(call->data, "caches");
    json_t *journal = json_object_get(call->data, "journal");
    describe_ranks(call->storage, ranks);
    describe_caches(call->storage, caches);

    int width = (int)max_u64(widest_name(ranks) + 7, max_u64(widest_name(caches) + 8, 10));
    size_t i;
    fprintf(call->text, "%-*s%s\n", width, "health", record_text(call->data, "health"));
    write_pool(call->text, width, json_object_get(call->data, "pool"), journal);
    json_array_foreach (ranks, i, item)
        write_rank(call->text, width, item);
    json_array_foreach (caches, i, item)
        write_cache(call->text, width, item);
    fprintf(call->text, "%-*s%s\n", width, "ssd",
            json_is_true(json_object_get(journal, "drained"))
                ? "safe to unplug once the server has stopped: the ranks hold everything"
                : "not safe to unplug: run `drain`, then stop the server");
    json_array_foreach (json_object_get(call->data, "problems"), i, item)
        fprintf(call->text, "%-*s%s\n", width, record_text(item, "severity"),
                record_text(item, "message"));
    return 0;
}

/* In the form of monitoring plug-ins: one line, with performance data after a bar. */
int command_health(struct call *call)
{
    describe_pool(call);
    json_t *problems = json_object_get(call->data, "problems"), *problem;
    json_t *pool = json_object_get(call->data, "pool");
    char verdict[16], summary[1536] = "no problems";
    size_t i, length = 0;

    snprintf(verdict, sizeof verdict, "%s", record_text(call->data, "health"));
    for (char *at = verdict; *at; at++)
        *at = (char)toupper((unsigned char)*at);
    json_array_foreach (problems, i, problem)
        if (length < sizeof summary)
            length += (size_t)snprintf(summary + length, sizeof summary - length, "%s%s",
                                       i ? ". " : "", record_text(problem, "message"));
    if (length >= sizeof summary)
        snprintf(summary + sizeof summary - sizeof CUT_SHORT, sizeof CUT_SHORT, CUT_SHORT);
    for (char *at = summary; (at = strpbrk(at, "|\n"));)
        *at = '?';

    unsigned threshold = call->daemon->config->nearly_full_percent;
    return call_say(call, "STRIDED %s - %s | pool=%.1f%%;%u journal=%.1f%%;%u", verdict, summary,
                    percent_at(pool, "fill_percent"), threshold,
                    percent_at(json_object_get(call->data, "journal"), "fill_percent"), threshold);
}

int command_drain(struct call *call)
{
    int result = storage_drain(call->storage, &call->error);
    return result ? result : call_say(call, "drained: the ranks hold all that was written");
}

/* A device may be named in any way that `rank replace` takes. */
static int find_object_with_errors(struct call *call, const char *word, char object[PATH_BYTES])
{
    AUTO_FREE_CONDITIONS struct condition_list list =
        health_examine(call->storage, call->daemon->config);
    AUTO_FREE struct member_status *objects = must_calloc(list.count + 1, sizeof *objects);
    unsigned count = 0;
    const char *found = NULL;

    for (size_t at = 0; at < list.count; at++) {
        const struct health_condition *item = &list.items[at];
        bool is_new = item->error_count;
        for (unsigned i = 0; is_new && i < count; i++)
            is_new = strcmp(objects[i].path, item->object) != 0;
        if (!is_new)
            continue;
        snprintf(objects[count++].path, PATH_BYTES, "%s", item->object);
        if (!strcmp(item->object, word))
            found = word;
    }
    int result = found ? 0
                       : call_find_member(call, word, objects, count,
                                          "among those with errors to acknowledge", &found);
    if (!result)
        snprintf(object, PATH_BYTES, "%s", found);
    return result;
}

int command_acknowledge(struct call *call)
{
    AUTO_FREE_CONDITIONS struct condition_list ended = {0};
    char object[PATH_BYTES];

    int result = call->count ? find_object_with_errors(call, call->arguments[0], object) : 0;
    if (!result)
        result =
            storage_acknowledge(call->storage, call->count ? object : NULL, &ended, &call->error);
    if (result)
        return result;
    health_describe(&ended, record_put_list(call->data, "acknowledged"));
    for (size_t i = 0; i < ended.count; i++) {
        const struct health_condition *item = &ended.items[i];
        const char *event = condition_info(item->kind)->event;
        log_info("acknowledged %s of %s: %" PRIu64, event, item->object, item->error_count);
        fprintf(call->text, "%s of %s: %" PRIu64 "\n", event, item->object, item->error_count);
    }
    return call_say(call, "%s",
                    ended.count ? "acknowledged; only new errors will show in `health`"
                                : "there are no errors to acknowledge");
}

int command_wait(struct call *call)
{
    struct pool *pool = storage_pool(call->storage);
    struct pool_status status;
    pool_get_status(pool, &status);
    call->unfinished = status.busy || storage_is_freeing(call->storage);
    if (call->unfinished)
        return 0;

    AUTO_FREE_CONDITIONS struct condition_list conditions =
        health_examine(call->storage, call->daemon->config);
    for (size_t i = 0; i < conditions.count; i++)
        if (conditions.items[i].kind == CONDITION_REBUILD_STOPPED)
            return error_set(&call->error, EIO, "%s", conditions.items[i].message);
    for (unsigned i = 0; i < pool_rank_count(pool); i++) {
        struct rank_status rank;
        rank_get_status(pool_rank(pool, i), &rank);
        if (rank.state != RANK_OK)
            return call_say(call, "nothing is running, but rank %s is not whole; see `status`",
                            rank.name);
    }
    return call_say(call, "no rebuild, resync or scrub is running");
}
