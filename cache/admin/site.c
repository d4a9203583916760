/* Which devices the pool is on, as the journal's buffer records it. */
#include <string.h>

#include "base/checksum.h"
#include "base/memory.h"
#include "cache/admin/admin.h"

static void add_device(struct journal_site *site, size_t *count, const struct member_status *device)
{
    if (!device->health.identity || *count == JOURNAL_SITE_DEVICES)
        return;
    site->identities[*count] = device->health.identity;
    site->paths[(*count)++] = hash_u64(crc32c(0, device->path, strlen(device->path))) | 1;
}

void site_describe(struct pool *pool, struct journal_site *site)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);
    size_t count = 0;

    *site = (struct journal_site){0};
    pool_get_status(pool, status);
    for (unsigned i = 0; i < status->journal_mirror_count; i++)
        add_device(site, &count, &status->journal_mirrors[i]);
    for (unsigned i = 0; i < pool_rank_count(pool) && count < JOURNAL_SITE_DEVICES; i++) {
        rank_get_status(pool_rank(pool, i), rank);
        for (unsigned member = 0; member < rank->member_count; member++)
            add_device(site, &count, &rank->members[member]);
    }
}
