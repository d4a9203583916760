#include "base/table.h"

#include "base/memory.h"

#define FIRST_BUCKET_COUNT 64

static void link_entry(struct table *table, struct table_entry *entry)
{
    struct table_entry **bucket = &table->buckets[table_bucket_of(table, entry->key)];
    entry->next = *bucket;
    *bucket = entry;
}

static void grow(struct table *table)
{
    struct table old = *table;
    table->bucket_count *= 2;
    table->buckets = must_calloc(table->bucket_count, sizeof *table->buckets);
    for (size_t i = 0; i < old.bucket_count; i++)
        for (struct table_entry *entry = old.buckets[i], *next; entry; entry = next) {
            next = entry->next;
            link_entry(table, entry);
        }
    free(old.buckets);
}

void table_init(struct table *table)
{
    *table = (struct table){.bucket_count = FIRST_BUCKET_COUNT};
    table->buckets = must_calloc(table->bucket_count, sizeof *table->buckets);
}

void table_destroy(struct table *table)
{
    free(table->buckets);
}

void table_insert(struct table *table, struct table_entry *entry, uint64_t key)
{
    if (++table->count > table->bucket_count)
        grow(table);
    entry->key = key;
    link_entry(table, entry);
}

void table_remove(struct table *table, struct table_entry *entry)
{
    struct table_entry **link = &table->buckets[table_bucket_of(table, entry->key)];
    while (*link != entry)
        link = &(*link)->next;
    *link = entry->next;
    table->count--;
}

struct table_entry *table_next(const struct table *table, const struct table_entry *entry)
{
    if (entry && entry->next)
        return entry->next;
    for (size_t i = entry ? table_bucket_of(table, entry->key) + 1 : 0; i < table->bucket_count;
         i++)
        if (table->buckets[i])
            return table->buckets[i];
    return NULL;
}
