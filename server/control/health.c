#include "server/control/health.h"

#include <inttypes.h>
#include <stdarg.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/size.h"
#include "server/control/record.h"

/* An allocation takes a whole extent, so writes can fail with less than this left. */
#define FULL_BELOW_BYTES (16 * MIB)

struct findings {
    json_t *problems;
    enum health worst;
};

const char *health_name(enum health health)
{
    static const char *const names[] = {"ok", "warning", "critical"};
    return names[health];
}

PRINTF_LIKE(5, 6)
static void report(struct findings *findings, enum health severity, const char *event,
                   const char *object, const char *format, ...)
{
    char message[2 * PATH_BYTES + 256];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);

    json_t *record = record_append(findings->problems);
    record_put_text(record, "severity", health_name(severity));
    record_put_text(record, "event", event);
    record_put_text(record, "object", object);
    record_put_text(record, "message", message);
    if (severity > findings->worst)
        findings->worst = severity;
}

static void examine_rank(struct findings *findings, struct rank *rank)
{
    struct rank_status status;
    rank_get_status(rank, &status);
    const char *name = status.name;

    if (status.state == RANK_FAILED)
        report(findings, HEALTH_CRITICAL, "rank-failed", name,
               "rank %s has failed; reconnect its disks and run `rank resume %s`", name, name);
    if (status.state == RANK_REBUILDING)
        report(findings, HEALTH_WARNING, "rank-rebuilding", name,
               "rank %s lacks redundancy until it is rebuilt", name);
    for (unsigned i = 0; i < status.member_count; i++)
        if (status.members[i].state == MEMBER_FAILED)
            report(findings, HEALTH_WARNING, "device-failed", status.members[i].path,
                   "rank %s has lost %s; run `rank resume %s` if it is back, else `rank replace`",
                   name, status.members[i].path, name);
    if (status.scrub_unreadable_bytes)
        report(findings, HEALTH_CRITICAL, "data-unreadable", name,
               "the last scrub of rank %s could not recover %s; restore from a backup", name,
               size_format(status.scrub_unreadable_bytes).text);
}

static void examine_journal_and_spares(struct findings *findings, struct pool *pool)
{
    struct pool_status status;
    pool_get_status(pool, &status);
    for (unsigned i = 0; i < status.journal_mirror_count; i++)
        if (status.journal_mirrors[i].state == MEMBER_FAILED)
            report(findings, HEALTH_WARNING, "device-failed", status.journal_mirrors[i].path,
                   "the journal has lost %s; run `journal replace`",
                   status.journal_mirrors[i].path);
    for (unsigned i = 0; i < status.spare_count; i++)
        if (status.spares[i].state == MEMBER_FAILED)
            report(findings, HEALTH_WARNING, "device-failed", status.spares[i].path,
                   "the spare %s is gone; run `spare remove` and add another",
                   status.spares[i].path);
}

static void examine_caches(struct findings *findings, struct storage *storage)
{
    struct cache_status *caches;
    size_t count = storage_list_caches(storage, &caches);
    uint64_t ram_bytes = 0;
    for (const struct cache_status *cache = caches; cache < caches + count; cache++) {
        ram_bytes += cache->ram_bytes;
        for (unsigned i = 0; i < cache->log_device_count; i++)
            if (cache->log_devices[i].state == MEMBER_FAILED)
                report(findings, HEALTH_WARNING, "device-failed", cache->log_devices[i].path,
                       "cache %s has lost %s, but no data; run `cache set %s devices=...`",
                       cache->name, cache->log_devices[i].path, cache->name);
    }
    free(caches);

    /* RAM is taken as it is needed, so this mistake would show only when the kernel kills us. */
    uint64_t machine_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    if (ram_bytes > machine_bytes)
        report(findings, HEALTH_WARNING, "ram-too-large", "server",
               "the caches may take %s of RAM, but the machine has %s; lower `ram`",
               size_format(ram_bytes).text, size_format(machine_bytes).text);
}

static uint64_t percent(uint64_t part, uint64_t whole)
{
    return whole ? (uint64_t)((unsigned __int128)part * 100 / whole) : 0;
}

enum health health_examine(struct storage *storage, unsigned nearly_full_percent, json_t *problems)
{
    struct findings findings = {.problems = problems};
    struct pool *pool = storage_pool(storage);
    struct storage_status status;
    storage_get_status(storage, &status);
    uint64_t used = percent(status.used_bytes, status.size_bytes);
    uint64_t modified = percent(status.modified_bytes, status.modified_limit_bytes);

    if (status.journal_failed)
        report(&findings, HEALTH_CRITICAL, "journal-failed", "journal",
               "the journal has failed, so writes fail; check its SSD, then restart the server");
    for (unsigned i = 0; i < pool_rank_count(pool); i++)
        examine_rank(&findings, pool_rank(pool, i));
    examine_journal_and_spares(&findings, pool);
    examine_caches(&findings, storage);

    bool full = status.used_bytes + FULL_BELOW_BYTES > status.size_bytes;
    if (full || used >= nearly_full_percent)
        report(&findings, full ? HEALTH_CRITICAL : HEALTH_WARNING, "pool-nearly-full", "pool",
               "the pool is %" PRIu64 "%% full; trim or delete data, or run `rank add`", used);
    if (modified >= nearly_full_percent)
        report(&findings, HEALTH_WARNING, "journal-nearly-full", "journal",
               "the journal is %" PRIu64 "%% full, so writers are slowed to the ranks' pace",
               modified);
    return findings.worst;
}
