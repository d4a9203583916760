#include "server/control/health.h"

#include <unistd.h>

#include "server/control/record.h"

static uint64_t machine_ram_bytes(void)
{
    long pages = sysconf(_SC_PHYS_PAGES), page_bytes = sysconf(_SC_PAGESIZE);
    return pages > 0 && page_bytes > 0 ? (uint64_t)pages * (uint64_t)page_bytes : 0;
}

struct condition_list health_examine(struct storage *storage, const struct config *config)
{
    return storage_list_conditions(
        storage, (struct health_limits){config->nearly_full_percent, machine_ram_bytes()});
}

void health_describe(const struct condition_list *list, json_t *records)
{
    for (size_t i = 0; i < list->count; i++) {
        const struct health_condition *item = &list->items[i];
        json_t *record = record_append(records);
        record_put_text(record, "severity", health_name(item->severity));
        record_put_text(record, "event", condition_info(item->kind)->event);
        record_put_text(record, "object", item->object);
        record_put_text(record, "message", item->message);
        if (item->error_count)
            record_put_number(record, "error_count", item->error_count);
    }
}

void health_report(const struct condition_list *list, struct stats_sink *sink)
{
    uint64_t counts[CONDITION_KIND_COUNT] = {0};
    for (size_t i = 0; i < list->count; i++)
        counts[list->items[i].kind]++;
    for (enum condition_kind kind = 0; kind < CONDITION_KIND_COUNT; kind++) {
        stats_begin(sink, "condition", condition_info(kind)->event);
        stats_gauge(sink, "active", counts[kind]);
    }
}
