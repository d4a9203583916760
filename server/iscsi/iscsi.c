#include <string.h>

#include "base/memory.h"
#include "base/workers.h"
#include "server/iscsi/service.h"
#include "server/iscsi/unit.h"
#include "server/net/net.h"

#define WORKERS_MAX 4

int iscsi_start(struct storage *storage, const struct iscsi_options *options, struct iscsi **iscsi,
                struct error *error)
{
    const char *prefix = options->name_prefix ? options->name_prefix : ISCSI_DEFAULT_PREFIX;
    int result = iscsi_check_prefix(prefix, error);
    if (result)
        return result;

    struct iscsi *service = must_calloc_lines(1, sizeof *service);
    service->storage = storage;
    service->name_prefix = must_strdup(prefix);
    service->stall_timeout_ms =
        options->stall_timeout_ms ? options->stall_timeout_ms : NET_DEFAULT_STALL_TIMEOUT_MS;
    service->workers = workers_create("iscsi", WORKERS_MAX);
    service->lockout = lockout_create();
    mutex_init(&service->lock);
    list_init(&service->units);
    iscsi_restore_fences(service);
    *iscsi = service;
    return 0;
}

void iscsi_stop(struct iscsi *iscsi)
{
    if (!iscsi)
        return;
    workers_destroy(iscsi->workers);
    lockout_destroy(iscsi->lockout);
    mutex_destroy(&iscsi->lock);
    free(iscsi->name_prefix);
    free(iscsi);
}

void iscsi_report(struct iscsi *iscsi, struct stats_sink *sink)
{
    stats_begin(sink, "iscsi", NULL);
    stats_counter(sink, "logins", iscsi->logins);
    stats_counter(sink, "refused_logins", iscsi->refused_logins);
    stats_counter(sink, "digest_errors", iscsi->digest_errors);
    stats_counter(sink, "rejected_pdus", iscsi->rejected_pdus);
    stats_counter(sink, "failed_commands", iscsi->failed_commands);
    stats_counter(sink, "aborted_commands", iscsi->aborted_commands);
    stats_counter(sink, "refused_commands", iscsi->refused_commands);
    stats_counter(sink, "reservation_conflicts", iscsi->reservation_conflicts);
    stats_counter(sink, "resets", iscsi->resets);
    stats_gauge(sink, "spilled_bytes", iscsi->spilled_bytes);
}

struct iscsi_name iscsi_name_of_volume(const struct iscsi *iscsi, const char *volume)
{
    return iscsi_target_name(iscsi->name_prefix, volume);
}
