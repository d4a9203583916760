/* Every layer's figures, as `stats` and `metrics` give them. */
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "server/control/call.h"
#include "server/control/health.h"
#include "server/daemon/log_queue.h"

struct figure {
    const char *kind, *object, *name; /* inside the collection's `texts` */
    enum stats_type type;
    uint64_t value;
    size_t order;
};

/* Layers report under their locks, so the sink only copies. */
struct collection {
    struct stats_sink sink;
    struct figure *figures;
    size_t count, capacity;
    json_t *texts; /* each text once, as keys */
    struct recent *recent;
    uint64_t began_ns;
};

static const char *intern(struct collection *collection, const char *text)
{
    if (!text)
        return NULL;
    if (!json_object_get(collection->texts, text))
        json_object_set_new_nocheck(collection->texts, text, json_null());
    return json_object_iter_key(json_object_iter_at(collection->texts, text));
}

static void take_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                        uint64_t value)
{
    struct collection *all = container_of(sink, struct collection, sink);
    if (all->count == all->capacity) {
        all->capacity = 2 * all->capacity + 256;
        all->figures = must_realloc(all->figures, all->capacity, sizeof *all->figures);
    }
    all->figures[all->count] = (struct figure){intern(all, sink->kind),
                                               intern(all, sink->object),
                                               intern(all, name),
                                               type,
                                               value,
                                               all->count};
    all->count++;
}

static void take_histogram(struct stats_sink *sink, const char *prefix,
                           const struct histogram *histogram)
{
    struct collection *all = container_of(sink, struct collection, sink);
    AUTO_FREE char *key = must_asprintf("%s %s %s", sink->kind, prefix, sink->object ?: "");
    struct histogram part;
    char name[96];

    recent_take(all->recent, key, histogram, all->began_ns, &part);
    snprintf(name, sizeof name, "%s_recent_p50_us", prefix);
    stats_gauge(sink, name, histogram_percentile_us(&part, 0.5));
    snprintf(name, sizeof name, "%s_recent_p99_us", prefix);
    stats_gauge(sink, name, histogram_percentile_us(&part, 0.99));
}

static uint64_t resident_bytes(void)
{
    char text[128] = "", *rest;
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file)
        return 0;
    bool has_line = fgets(text, sizeof text, file);
    fclose(file);
    rest = strchr(text, ' ');
    return has_line && rest ? strtoull(rest, NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE) : 0;
}

static void collect(const struct daemon *daemon, struct collection *all)
{
    AUTO_FREE_CONDITIONS struct condition_list conditions =
        health_examine(daemon->storage, daemon->config);
    *all = (struct collection){
        .sink = {.put = take_figure, .put_histogram = take_histogram},
        .texts = json_object(),
        .recent = daemon->recent,
        .began_ns = clock_now_ns(),
    };

    stats_begin(&all->sink, "server", NULL);
    stats_gauge(&all->sink, "health", conditions_health(&conditions));
    stats_gauge(&all->sink, "uptime_s", (clock_now_ns() - daemon->started_ns) / NS_PER_S);
    stats_gauge(&all->sink, "resident_bytes", resident_bytes());
    stats_counter(&all->sink, "dropped_log_lines", log_queue_dropped());
    net_report(daemon->net, &all->sink);
    iscsi_report(daemon->iscsi, &all->sink);
    storage_report(daemon->storage, &all->sink);
    health_report(&conditions, &all->sink);
    recent_prune(all->recent, all->began_ns);
}

static void release(struct collection *all)
{
    free(all->figures);
    json_decref(all->texts);
}

static json_t *child(json_t *record, const char *key)
{
    json_t *found = json_object_get(record, key);
    return found ? found : record_put_record(record, key);
}

int command_stats(struct call *call)
{
    const char *prefix = call->count ? call->arguments[0] : "";
    struct collection all;
    size_t shown = 0;

    collect(call->daemon, &all);
    for (const struct figure *figure = all.figures; figure < all.figures + all.count; figure++) {
        const char *object = figure->object;
        AUTO_FREE char *name = must_asprintf("%s.%s%s%s", figure->kind, object ? object : "",
                                             object ? "." : "", figure->name);
        for (char *at = name; (at = strpbrk(at, " \t\n"));)
            *at = '_'; /* a path must not break the line into more than two words */
        if (strncmp(name, prefix, strlen(prefix)) != 0)
            continue;
        shown++;
        if (call->as_json) {
            json_t *kind = child(call->data, figure->kind);
            record_put_number(object ? child(kind, object) : kind, figure->name, figure->value);
        } else {
            fprintf(call->text, "%s %" PRIu64 "\n", name, figure->value);
        }
    }
    release(&all);
    if (!shown)
        return error_set(&call->error, ENOENT,
                         "no figure's name begins with \"%.200s\"; `stats` lists them all", prefix);
    return 0;
}

static int compare_by_metric(const void *left, const void *right)
{
    const struct figure *a = left, *b = right;
    int order = strcmp(a->kind, b->kind);
    if (!order)
        order = strcmp(a->name, b->name);
    return order ? order : (a->order > b->order) - (a->order < b->order);
}

struct metric {
    char name[160];
    int decimals; /* that turn the figure's unit into Prometheus's */
};

/* Prometheus wants seconds, "_total" after counters, and "_count" only on histograms. */
static struct metric metric_of(const struct figure *figure)
{
    static const struct {
        const char *ending, *replacement;
        int decimals;
    } units[] = {
        {"_ns", "_seconds", 9}, {"_us", "_seconds", 6}, {"_ms", "_seconds", 3},
        {"_s", "_seconds", 0},  {"_count", "s", 0},     {"", "", 0},
    };
    size_t length = strlen(figure->name), unit = 0;
    while (length < strlen(units[unit].ending) ||
           strcmp(figure->name + length - strlen(units[unit].ending), units[unit].ending) != 0)
        unit++;

    struct metric metric = {.decimals = units[unit].decimals};
    snprintf(metric.name, sizeof metric.name, "strided_%s_%.*s%s%s", figure->kind,
             (int)(length - strlen(units[unit].ending)), figure->name, units[unit].replacement,
             figure->type == STATS_COUNTER ? "_total" : "");
    return metric;
}

static void write_sample(FILE *to, const struct metric *metric, const struct figure *figure)
{
    fputs(metric->name, to);
    if (figure->object) {
        fprintf(to, "{%s=\"", figure->kind);
        for (const char *at = figure->object; *at; at++) {
            if (*at == '"' || *at == '\\')
                fputc('\\', to);
            fputc((unsigned char)*at < ' ' ? '?' : *at, to);
        }
        fputs("\"}", to);
    }
    uint64_t scale = 1;
    for (int i = 0; i < metric->decimals; i++)
        scale *= 10;
    fprintf(to, " %" PRIu64, figure->value / scale);
    if (metric->decimals)
        fprintf(to, ".%0*" PRIu64, metric->decimals, figure->value % scale);
    fputc('\n', to);
}

int command_metrics(struct call *call)
{
    if (call->as_json)
        return command_stats(call);

    struct collection all;
    struct metric metric = {0};
    collect(call->daemon, &all);
    qsort(all.figures, all.count, sizeof *all.figures, compare_by_metric);
    for (size_t i = 0; i < all.count; i++) {
        const struct figure *figure = &all.figures[i];
        if (!i || figure->kind != figure[-1].kind || figure->name != figure[-1].name) {
            metric = metric_of(figure);
            fprintf(call->text, "# HELP %s The figure %s of %s %s.\n# TYPE %s %s\n", metric.name,
                    figure->name, figure->object ? "each" : "the", figure->kind, metric.name,
                    figure->type == STATS_COUNTER ? "counter" : "gauge");
        }
        write_sample(call->text, &metric, figure);
    }
    release(&all);
    return 0;
}
