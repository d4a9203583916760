#include "server/control/recent.h"

#include "base/memory.h"
#include "base/table.h"
#include "base/thread.h"

struct history {
    struct table_entry by_name;
    uint64_t met_ns, newer_ns;
    struct histogram older, newer;
};

struct recent {
    struct mutex lock; /* guards the rest; the layers' locks come first */
    struct table histories;
};

struct recent *recent_create(void)
{
    struct recent *recent = must_calloc(1, sizeof *recent);
    mutex_init(&recent->lock);
    table_init(&recent->histories);
    return recent;
}

void recent_destroy(struct recent *recent)
{
    recent_prune(recent, UINT64_MAX);
    table_destroy(&recent->histories);
    mutex_destroy(&recent->lock);
    free(recent);
}

static struct history *history_of(struct recent *recent, const char *name, uint64_t now_ns)
{
    uint64_t key = 0;
    for (; *name; name++)
        key = hash_u64(key + (uint8_t)*name);
    struct table_entry *entry = table_find(&recent->histories, key);
    if (entry)
        return container_of(entry, struct history, by_name);
    struct history *history = must_calloc(1, sizeof *history);
    history->newer_ns = now_ns - RECENT_SPAN_NS;
    table_insert(&recent->histories, &history->by_name, key);
    return history;
}

void recent_take(struct recent *recent, const char *name, const struct histogram *whole,
                 uint64_t now_ns, struct histogram *part)
{
    *part = (struct histogram){0};
    histogram_merge(part, whole);
    if (!histogram_percentile_us(part, 1))
        return; /* thousands of unused snapshots should take no memory */

    SCOPED_LOCK(&recent->lock);
    struct history *history = history_of(recent, name, now_ns);
    history->met_ns = max_u64(history->met_ns, now_ns);

    /* Counts fall when a device is opened again, or a new volume takes an old name. */
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
        if (part->counts[i] < history->newer.counts[i])
            history->older = history->newer = (struct histogram){0};
    if (now_ns >= history->newer_ns + RECENT_SPAN_NS) {
        history->older = history->newer;
        history->newer = *part;
        history->newer_ns = now_ns;
    }
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
        part->counts[i] -= history->older.counts[i];
}

void recent_prune(struct recent *recent, uint64_t since_ns)
{
    SCOPED_LOCK(&recent->lock);
    for (struct table_entry *entry = table_next(&recent->histories, NULL), *next; entry;
         entry = next) {
        struct history *history = container_of(entry, struct history, by_name);
        next = table_next(&recent->histories, entry);
        if (history->met_ns < since_ns) {
            table_remove(&recent->histories, entry);
            free(history);
        }
    }
}
