/* Makes a new pool. Every device is vetted before any is written. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/random.h"

static int plan_pool(struct pool *pool, struct topology *topology, const struct pool_config *config,
                     bool force, struct error *error)
{
    int code = journal_plan(pool, topology, config, force, error);
    for (unsigned i = 0; !code && i < config->rank_count; i++)
        code = rank_plan(pool, topology, &config->ranks[i], force, error);
    for (unsigned i = 0; !code && i < config->log_count; i++) {
        const struct log_config *log = &config->logs[i];
        code = log_plan(pool, topology, log, force, error);
        if (!code)
            topology_log(topology, log->name)->config_hash = log_config_hash(log);
    }
    for (unsigned i = 0; !code && i < config->spares.count; i++)
        code = spare_plan(pool, topology, config->spares.paths[i], force, error);
    return code ? code : labels_check_room(topology, error);
}

/* Every device gets its id before any label says that the pool exists. */
static int write_pool(struct pool *pool, struct topology *topology, struct error *error)
{
    int code = disks_claim(pool, topology, ANY_ROLE, error);
    for (unsigned i = 0; !code && i < topology->mirror_count; i++)
        code = disk_prepare_journal(disk_of(pool, topology->mirrors[i].id), topology->journal_bytes,
                                    error);
    topology->run = (struct run){new_identity(), GENERATIONS_PER_RUN + 1};
    for (struct seat_cursor at = {0}; !code && topology_next_seat(topology, &at);) {
        struct disk *disk = disk_of(pool, at.seat->id);
        if (at.role & (ROLE_JOURNAL | ROLE_MEMBER))
            labels_write(pool, topology, &disk, 1, &code);
        if (code)
            return error_set(error, -code, "cannot write the label of %s: %s", disk->path,
                             strerror(-code));
    }
    return code;
}

int pool_format(const struct pool_config *config, bool force, struct error *error)
{
    int code = config_check(config, error);
    if (code)
        return code;
    struct pool *pool = pool_create(config, false);
    AUTO_FREE_TOPOLOGY struct topology *topology =
        topology_copy(&(struct topology){.format = POOL_FORMAT});
    random_bytes(pool->uuid, sizeof pool->uuid);
    memcpy(topology->uuid, pool->uuid, sizeof pool->uuid);

    disks_probe(pool, &pool->listed);
    code = plan_pool(pool, topology, config, force, error);
    if (!code)
        code = write_pool(pool, topology, error);
    pool_abandon(pool);
    return code;
}
