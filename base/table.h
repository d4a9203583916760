/* An intrusive hash table with 64-bit keys. It grows with its contents and has no lock. */
#pragma once

#include "base/util.h"

struct table_entry {
    struct table_entry *next;
    uint64_t key;
};

struct table {
    struct table_entry **buckets;
    size_t bucket_count; /* a power of two */
    size_t count;
};

void table_init(struct table *table);
/* The entries stay the caller's. */
void table_destroy(struct table *table);
/* The key must not be present. */
void table_insert(struct table *table, struct table_entry *entry, uint64_t key);
void table_remove(struct table *table, struct table_entry *entry);
/* The entry after `entry` (the first after NULL), in no useful order. */
struct table_entry *table_next(const struct table *table, const struct table_entry *entry);

static inline size_t table_bucket_of(const struct table *table, uint64_t key)
{
    return hash_u64(key) & (table->bucket_count - 1);
}

static inline struct table_entry *table_find(const struct table *table, uint64_t key)
{
    struct table_entry *entry = table->buckets[table_bucket_of(table, key)];
    while (entry && entry->key != key)
        entry = entry->next;
    return entry;
}
