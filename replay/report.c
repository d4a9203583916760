#include <inttypes.h>
#include <jansson.h>
#include <string.h>

#include "base/log.h"
#include "base/size.h"
#include "replay/sweep.h"

static double percent(uint64_t part, uint64_t whole)
{
    return whole ? 100 * (double)part / (double)whole : 0;
}

static void print_row(const char *label, int width, const struct play_result *result,
                      const struct play_result *uncached, FILE *to)
{
    uint64_t read = result->read_bytes;
    fprintf(to, "%-*s %9.1f %6.2f %7.1f%% %7.1f%% %7.1f%% %9.2f %9.2f %11s %11s\n", width, label,
            disk_seconds(result), disk_seconds(result) / disk_seconds(uncached),
            percent(result->ram_bytes, read),
            percent(result->log_bytes + result->journal_bytes, read),
            percent(result->disk_bytes, read), (double)result->read_mean_ns / 1e6,
            (double)result->write_mean_ns / 1e6, size_format(result->wasted_prestage_bytes).text,
            size_format(result->log_written_bytes + result->journal_written_bytes).text);
}

void report_table(const struct sweep *sweep, FILE *to)
{
    const struct play_result *uncached = &sweep->uncached;
    fprintf(to, "%" PRIu64 " reads of %s and %" PRIu64 " writes of %s, over %s", uncached->reads,
            size_format(uncached->read_bytes).text, uncached->writes,
            size_format(uncached->written_bytes).text, size_format(sweep->trace->span_bytes).text);
    if (sweep->trace->skipped)
        fprintf(to, "; %" PRIu64 " other requests left out", sweep->trace->skipped);
    const char *separator = "\n";
    for (unsigned kind = 0; kind < AXIS_POLICIES; kind++) {
        if (sweep->varies[kind])
            continue;
        fprintf(to, "%s%s %s", separator, axis_name(kind),
                sweep_value_text(sweep->runs, kind).text);
        separator = ", ";
    }
    if (sweep->common->members > 1)
        fprintf(to, "%s%s of %u disks", separator, raid_name(sweep->common->level),
                sweep->common->members);

    int width = (int)strlen("no cache");
    for (size_t i = 0; i < sweep->count; i++)
        width = (int)max_u64(width, strlen(sweep_label(sweep, &sweep->runs[i], AXIS_COUNT).text));
    fprintf(to, "\n\n%-*s %9s %6s %8s %8s %8s %9s %9s %11s %11s\n", width, "RUN", "HDD s", "RATIO",
            "RAM HIT", "SSD HIT", "MISS", "READ ms", "WRITE ms", "WASTED", "SSD WRITES");
    print_row("no cache", width, uncached, uncached, to);
    for (size_t i = 0; i < sweep->count; i++)
        print_row(sweep_label(sweep, &sweep->runs[i], AXIS_COUNT).text, width,
                  &sweep->runs[i].result, uncached, to);
}

#define FIGURE(name, field, unit)                                                                  \
    {                                                                                              \
        name, offsetof(struct play_result, field), unit                                            \
    }

static const struct figure {
    const char *name;
    size_t offset;
    double unit; /* 0 for a whole number */
} figures[] = {
    FIGURE("hdd_read_s", disk_reads.busy_ns, 1e9),
    FIGURE("hdd_write_s", disk_writes.busy_ns, 1e9),
    FIGURE("hdd_reads", disk_reads.commands, 0),
    FIGURE("hdd_writes", disk_writes.commands, 0),
    FIGURE("hdd_read_bytes", disk_reads.bytes, 0),
    FIGURE("hdd_written_bytes", disk_writes.bytes, 0),
    FIGURE("ram_hit_bytes", ram_bytes, 0),
    FIGURE("journal_hit_bytes", journal_bytes, 0),
    FIGURE("log_hit_bytes", log_bytes, 0),
    FIGURE("miss_bytes", disk_bytes, 0),
    FIGURE("prestaged_bytes", prestaged_bytes, 0),
    FIGURE("wasted_prestage_bytes", wasted_prestage_bytes, 0),
    FIGURE("log_written_bytes", log_written_bytes, 0),
    FIGURE("journal_written_bytes", journal_written_bytes, 0),
    FIGURE("elapsed_s", elapsed_ns, 1e9),
    FIGURE("read_mean_ms", read_mean_ns, 1e6),
    FIGURE("read_p99_ms", read_p99_ns, 1e6),
    FIGURE("write_mean_ms", write_mean_ns, 1e6),
    FIGURE("write_max_ms", write_max_ns, 1e6),
};

static void set(json_t *object, const char *key, json_t *value)
{
    if (json_object_set_new(object, key, value))
        log_fatal("out of memory");
}

static json_t *with_result(json_t *object, const struct play_result *result)
{
    set(object, "hdd_s", json_real(disk_seconds(result)));
    for (const struct figure *figure = figures; figure < figures + ARRAY_LENGTH(figures);
         figure++) {
        uint64_t value = *(const uint64_t *)((const char *)result + figure->offset);
        set(object, figure->name,
            figure->unit ? json_real((double)value / figure->unit) : json_integer(value));
    }
    return object;
}

static json_t *run_object(const struct sweep_run *run)
{
    json_t *object = json_object();
    for (unsigned kind = 0; kind < AXIS_COUNT; kind++) {
        char key[40];
        snprintf(key, sizeof key, "%s%s", axis_name(kind), kind < AXIS_POLICIES ? "_bytes" : "");
        for (char *dash; (dash = strchr(key, '-'));)
            *dash = '_';
        set(object, key,
            kind < AXIS_POLICIES ? json_integer(run->values[kind])
                                 : json_string(sweep_value_text(run, kind).text));
    }
    return with_result(object, &run->result);
}

void report_json(const struct sweep *sweep, FILE *to)
{
    json_t *root = json_object(), *runs = json_array();
    set(root, "reads", json_integer(sweep->uncached.reads));
    set(root, "writes", json_integer(sweep->uncached.writes));
    set(root, "skipped", json_integer(sweep->trace->skipped));
    set(root, "read_bytes", json_integer(sweep->uncached.read_bytes));
    set(root, "written_bytes", json_integer(sweep->uncached.written_bytes));
    set(root, "span_bytes", json_integer(sweep->trace->span_bytes));
    set(root, "raid", json_string(raid_name(sweep->common->level)));
    set(root, "members", json_integer(sweep->common->members));
    set(root, "rpm", json_integer(sweep->common->hdd.rpm));
    set(root, "rate_bytes", json_integer(sweep->common->hdd.bytes_per_s));
    set(root, "no_cache", with_result(json_object(), &sweep->uncached));
    set(root, "runs", runs);
    for (size_t i = 0; i < sweep->count; i++)
        if (json_array_append_new(runs, run_object(&sweep->runs[i])))
            log_fatal("out of memory");
    json_dumpf(root, to, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
    fputc('\n', to);
    json_decref(root);
}
