#include "server/iscsi/purge.h"

#include "base/memory.h"
#include "server/iscsi/task.h"

struct visit {
    struct iscsi_purge *purge;
    struct iscsi_unit *unit; /* the purge's owner keeps it alive */
    uint64_t nexus_id;
    struct loop_task arrival;
    struct iscsi_drain drain;
};

void iscsi_purge_init(struct iscsi_purge *purge, enum iscsi_purge_kind kind, struct loop *loop,
                      void (*done)(struct iscsi_purge *purge))
{
    *purge = (struct iscsi_purge){.kind = kind, .loop = loop, .unfinished = 1, .done = done};
}

static void complete(struct loop_task *completion)
{
    struct iscsi_purge *purge = container_of(completion, struct iscsi_purge, completion);
    purge->done(purge);
}

void iscsi_purge_seal(struct iscsi_purge *purge)
{
    if (atomic_fetch_sub(&purge->unfinished, 1) == 1)
        loop_post(purge->loop, &purge->completion, complete);
}

static void end_visit(struct iscsi_drain *drain)
{
    struct visit *visit = container_of(drain, struct visit, drain);
    iscsi_purge_seal(visit->purge);
    free(visit);
}

static struct visit *begin_visit(struct iscsi_purge *purge, const struct iscsi_nexus *nexus)
{
    struct visit *visit = must_calloc(1, sizeof *visit);
    visit->purge = purge;
    visit->unit = nexus->unit;
    visit->nexus_id = nexus->id;
    visit->drain.done = end_visit;
    purge->unfinished++;
    return visit;
}

static void apply(enum iscsi_purge_kind kind, struct iscsi_nexus *nexus, enum iscsi_abort how)
{
    iscsi_tasks_abort(iscsi_session_of(nexus), how);
    if (kind != PURGE_ABORT)
        iscsi_unit_release(nexus);
    if (kind == PURGE_RESET)
        nexus->attentions |= SCSI_ATTENTION_RESET;
}

static void arrive(struct loop_task *arrival)
{
    struct visit *visit = container_of(arrival, struct visit, arrival);
    struct iscsi_nexus *nexus = iscsi_unit_find(visit->unit, visit->nexus_id);
    if (!nexus) {
        end_visit(&visit->drain);
        return;
    }
    struct iscsi_session *session = iscsi_session_of(nexus);
    if (visit->purge->kind == PURGE_END)
        connection_abort(session->connection, "a new login or a cold reset ended its session");
    apply(visit->purge->kind, nexus, ABORT_WITH_STATUS);
    iscsi_tasks_drain(session, &visit->drain);
}

void iscsi_purge_add(struct iscsi_purge *purge, const struct iscsi_nexus *nexus)
{
    loop_post(nexus->loop, &begin_visit(purge, nexus)->arrival, arrive);
}

void iscsi_purge_await_owner(struct iscsi_purge *purge, struct iscsi_nexus *nexus)
{
    iscsi_tasks_drain(iscsi_session_of(nexus), &begin_visit(purge, nexus)->drain);
}

void iscsi_purge_add_owner(struct iscsi_purge *purge, struct iscsi_nexus *nexus)
{
    apply(purge->kind, nexus, ABORT_SILENTLY);
    iscsi_purge_await_owner(purge, nexus);
}
