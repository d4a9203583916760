/* What a screen of `stridectl top` shows. The columns that matter least stand on the right. */
#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/duration.h"
#include "base/memory.h"
#include "base/size.h"
#include "base/text.h"
#include "server/client/progress.h"
#include "server/client/top.h"
#include "server/control/record.h"

#define TABLES 4
#define PROBLEMS_SHOWN 3
#define BAR_WIDTH 22

struct view {
    const struct top_sample *before, *now;
    FILE *to;
    unsigned columns;
};

/* An object's figures at both moments. */
struct figures {
    const json_t *before, *now;
    uint64_t interval_ns;
};

struct table {
    const char *columns;
    json_t *rows;
};

static struct figures figures_of(const struct view *view, const char *kind, const char *name)
{
    const json_t *before = json_object_get(view->before->stats, kind);
    const json_t *now = json_object_get(view->now->stats, kind);
    return (struct figures){name ? json_object_get(before, name) : before,
                            name ? json_object_get(now, name) : now,
                            max_u64(view->now->taken_ns - view->before->taken_ns, 1)};
}

static uint64_t rate(struct figures figures, const char *name)
{
    uint64_t now = record_number(figures.now, name);
    uint64_t rise = figures.before ? now - min_u64(now, record_number(figures.before, name)) : 0;
    return (uint64_t)((unsigned __int128)rise * NS_PER_S / figures.interval_ns);
}

static void put_latency(json_t *row, const char *key, struct figures figures, const char *name)
{
    if (record_number(figures.now, name))
        record_put_number(row, key, record_number(figures.now, name));
}

/* A long name loses its beginning: paths and snapshots differ at the end. */
static json_t *add_row(const struct view *view, json_t *rows, const char *key, const char *name)
{
    size_t most = max_u64(view->columns / 4, 8), length = strlen(name);
    AUTO_FREE char *shown =
        length > most ? must_asprintf("...%s", name + length - most + 3) : must_strdup(name);
    json_t *row = record_append(rows);
    record_put_text(row, key, shown);
    return row;
}

static int compare_activity(const void *left, const void *right)
{
    const json_t *a = *(json_t *const *)left, *b = *(json_t *const *)right;
    uint64_t a_rate = record_number(a, "iops"), b_rate = record_number(b, "iops");
    if (a_rate != b_rate)
        return a_rate < b_rate ? 1 : -1;
    return record_number(a, "order") < record_number(b, "order") ? -1 : 1;
}

/* Takes over `rows`. */
static json_t *busiest_first(json_t *rows)
{
    size_t count = json_array_size(rows);
    AUTO_FREE json_t **order = must_calloc(count + 1, sizeof *order);
    json_t *sorted = json_array();
    for (size_t i = 0; i < count; i++) {
        order[i] = json_array_get(rows, i);
        record_put_number(order[i], "order", i);
    }
    qsort(order, count, sizeof *order, compare_activity);
    for (size_t i = 0; i < count; i++)
        json_array_append(sorted, order[i]);
    json_decref(rows);
    return sorted;
}

static struct table list_volumes(const struct view *view)
{
    json_t *rows = json_array(), *value;
    const char *name;
    json_object_foreach (json_object_get(view->now->stats, "volume"), name, value) {
        struct figures volume = figures_of(view, "volume", name);
        json_t *row = add_row(view, rows, "volume", name);
        record_put_number(row, "iops", rate(volume, "reads") + rate(volume, "writes"));
        record_put_number(row, "read/s_bytes", rate(volume, "read_bytes"));
        record_put_number(row, "write/s_bytes", rate(volume, "written_bytes"));
        record_put_number(row, "flush/s", rate(volume, "flushes"));
        put_latency(row, "r_p50_us", volume, "read_latency_recent_p50_us");
        put_latency(row, "r_p99_us", volume, "read_latency_recent_p99_us");
        put_latency(row, "w_p50_us", volume, "write_latency_recent_p50_us");
        put_latency(row, "w_p99_us", volume, "write_latency_recent_p99_us");
        record_put_number(row, "errors", record_number(value, "errors"));
        record_put_number(row, "size_bytes", record_number(value, "size_bytes"));
    }
    return (struct table){"volume iops read/s_bytes write/s_bytes r_p99_us w_p99_us flush/s "
                          "r_p50_us w_p50_us errors size_bytes",
                          busiest_first(rows)};
}

static struct table list_caches(const struct view *view)
{
    json_t *rows = json_array(), *status;
    size_t i;
    json_array_foreach (json_object_get(view->now->status, "caches"), i, status) {
        const char *name = record_text(status, "name") ?: "";
        struct figures cache = figures_of(view, "cache", name);
        uint64_t ram = rate(cache, "ram_hit_bytes"), ssd = rate(cache, "ssd_hit_bytes");
        uint64_t missed = rate(cache, "miss_bytes");
        json_t *row = add_row(view, rows, "cache", name);
        record_put_ratio(row, "ram_hit_percent", ram, ram + ssd + missed, 100);
        record_put_ratio(row, "ssd_hit_percent", ssd, ram + ssd + missed, 100);
        record_put_ratio(row, "miss_percent", missed, ram + ssd + missed, 100);
        record_put_number(row, "to_ssd/s_bytes", rate(cache, "log_written_bytes"));
        json_object_update_missing(row, status);
    }
    return (struct table){"cache ram_hit_percent ssd_hit_percent miss_percent ram_used_bytes "
                          "log_used_bytes to_ssd/s_bytes ram_bytes log_bytes",
                          rows};
}

static struct table list_ranks(const struct view *view)
{
    json_t *rows = json_array(), *status;
    size_t i;
    json_array_foreach (json_object_get(view->now->status, "ranks"), i, status) {
        const char *name = record_text(status, "name") ?: "";
        struct figures rank = figures_of(view, "rank", name);
        json_t *row = add_row(view, rows, "rank", name);
        record_put_number(row, "read/s_bytes", rate(rank, "read_bytes"));
        record_put_number(row, "write/s_bytes", rate(rank, "written_bytes"));
        record_put_number(row, "modified_bytes", record_number(rank.now, "modified_bytes"));
        json_object_update_missing(row, status);
    }
    return (struct table){
        "rank state read/s_bytes write/s_bytes modified_bytes used_bytes size_bytes raid", rows};
}

static struct table list_devices(const struct view *view)
{
    json_t *rows = json_array(), *value;
    const char *name;
    json_object_foreach (json_object_get(view->now->stats, "device"), name, value) {
        struct figures device = figures_of(view, "device", name);
        json_t *row = add_row(view, rows, "device", name);
        record_put_number(row, "iops", rate(device, "reads") + rate(device, "writes"));
        record_put_number(row, "read/s_bytes", rate(device, "read_bytes"));
        record_put_number(row, "write/s_bytes", rate(device, "write_bytes"));
        record_put_number(row, "queue", record_number(value, "queued_requests"));
        put_latency(row, "r_p99_us", device, "read_recent_p99_us");
        put_latency(row, "w_p99_us", device, "write_recent_p99_us");
        record_put_number(row, "errors",
                          record_number(value, "read_errors") +
                              record_number(value, "write_errors") +
                              record_number(value, "flush_errors"));
    }
    return (struct table){"device iops read/s_bytes write/s_bytes r_p99_us w_p99_us queue errors",
                          busiest_first(rows)};
}

static void write_gauge(const struct view *view, const char *title, const json_t *percent,
                        const char *detail)
{
    char bar[BAR_WIDTH + 1];
    int room = (int)view->columns - 38;
    progress_bar(bar,
                 (unsigned)(room < 7           ? 7
                            : room > BAR_WIDTH ? BAR_WIDTH
                                               : room),
                 json_number_value(percent));
    fprintf(view->to, "%-7s %s %3.0f%% %s\n", title, bar, json_number_value(percent), detail);
}

static void write_fill(const struct view *view, const char *kind, const char *part,
                       const char *whole)
{
    const json_t *record = json_object_get(view->now->status, kind);
    AUTO_FREE char *detail =
        must_asprintf("%s of %s", size_format(record_number(record, part)).text,
                      size_format(record_number(record, whole)).text);
    write_gauge(view, kind, json_object_get(record, "fill_percent"), detail);
}

/* Returns the number of lines. */
static unsigned write_summary(const struct view *view)
{
    const json_t *status = view->now->status;
    uint64_t clients = record_number(figures_of(view, "protocol", "nbd").now, "open_connections") +
                       record_number(figures_of(view, "protocol", "iscsi").now, "open_connections");
    unsigned lines = 3;
    json_t *item;
    size_t i;

    fprintf(view->to, "strided: health %s, %" PRIu64 " client%s, up %s\n",
            record_text(status, "health") ?: "unknown", clients, clients == 1 ? "" : "s",
            duration_format(record_number(status, "uptime_s")).text);
    write_fill(view, "pool", "used_bytes", "size_bytes");
    write_fill(view, "journal", "modified_bytes", "limit_bytes");
    json_array_foreach (json_object_get(status, "ranks"), i, item) {
        if (!record_text(item, "task"))
            continue;
        AUTO_FREE char *detail =
            must_asprintf("of %s, %s left", record_text(item, "name") ?: "",
                          duration_format(record_number(item, "time_left_s")).text);
        write_gauge(view, record_text(item, "task"), json_object_get(item, "progress_percent"),
                    detail);
        lines++;
    }
    json_array_foreach (json_object_get(status, "problems"), i, item) {
        if (i < PROBLEMS_SHOWN) {
            fprintf(view->to, "! %s\n", record_text(item, "message") ?: "");
            lines++;
        }
    }
    return lines;
}

/* The tables get one row at a time, so that a long one cannot crowd the others out. */
static void write_tables(const struct view *view, unsigned room)
{
    struct table tables[TABLES] = {list_volumes(view), list_caches(view), list_ranks(view),
                                   list_devices(view)};
    size_t shown[TABLES] = {0};

    for (bool grew = true; grew;) {
        grew = false;
        for (size_t i = 0; i < TABLES; i++) {
            unsigned cost = shown[i] ? 1 : 3; /* the first brings a blank line and the headings */
            if (shown[i] < json_array_size(tables[i].rows) && cost <= room) {
                shown[i]++;
                room -= cost;
                grew = true;
            }
        }
    }
    for (size_t i = 0; i < TABLES; i++) {
        json_t *rows = tables[i].rows;
        while (json_array_size(rows) > shown[i])
            json_array_remove(rows, json_array_size(rows) - 1);
        if (shown[i]) {
            fputc('\n', view->to);
            record_write_table_within(view->to, rows, tables[i].columns, (int)view->columns);
        }
        json_decref(rows);
    }
}

/* Also keeps the control characters of a path from reaching the terminal. */
static void write_clipped(FILE *to, const char *text, unsigned columns, unsigned rows)
{
    for (unsigned column = 0; *text && rows;) {
        size_t step = max_u64(text_character_bytes(text), 1);
        if (*text == '\n') {
            fputc('\n', to);
            column = 0;
            rows--;
        } else if (column++ < columns) {
            fprintf(to, "%.*s", (int)step, text_is_control(text) ? "?" : text);
        }
        text += step;
    }
}

void top_draw(FILE *to, const struct top_sample *before, const struct top_sample *now,
              unsigned columns, unsigned rows)
{
    AUTO_FREE char *text = NULL;
    size_t length;
    struct view view = {before, now, open_memstream(&text, &length), columns};
    if (!view.to)
        return;
    unsigned used = write_summary(&view);
    write_tables(&view, rows - (unsigned)min_u64(used, rows));
    if (!fclose(view.to))
        write_clipped(to, text, columns, rows);
}
