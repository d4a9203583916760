#include "server/iscsi/sweep.h"

#include "base/memory.h"
#include "server/iscsi/task.h"

struct visit {
    struct iscsi_sweep *sweep;
    struct iscsi_unit *unit; /* the sweep's owner keeps it alive */
    uint64_t nexus_id;
    struct loop_task arrival;
    struct iscsi_drain drain;
};

void iscsi_sweep_init(struct iscsi_sweep *sweep, enum iscsi_sweep_kind kind, struct loop *loop,
                      void (*done)(struct iscsi_sweep *sweep))
{
    *sweep = (struct iscsi_sweep){.kind = kind, .loop = loop, .unfinished = 1, .done = done};
}

static void complete(struct loop_task *completion)
{
    struct iscsi_sweep *sweep = container_of(completion, struct iscsi_sweep, completion);
    sweep->done(sweep);
}

void iscsi_sweep_seal(struct iscsi_sweep *sweep)
{
    if (atomic_fetch_sub(&sweep->unfinished, 1) == 1)
        loop_post(sweep->loop, &sweep->completion, complete);
}

static void end_visit(struct iscsi_drain *drain)
{
    struct visit *visit = container_of(drain, struct visit, drain);
    iscsi_sweep_seal(visit->sweep);
    free(visit);
}

static struct visit *begin_visit(struct iscsi_sweep *sweep, const struct iscsi_nexus *nexus)
{
    struct visit *visit = must_calloc(1, sizeof *visit);
    visit->sweep = sweep;
    visit->unit = nexus->unit;
    visit->nexus_id = nexus->id;
    visit->drain.done = end_visit;
    sweep->unfinished++;
    return visit;
}

static void apply(enum iscsi_sweep_kind kind, struct iscsi_nexus *nexus, enum iscsi_abort how)
{
    iscsi_tasks_abort(iscsi_session_of(nexus), how);
    if (kind != SWEEP_ABORT)
        iscsi_unit_release(nexus);
    if (kind == SWEEP_RESET)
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
    if (visit->sweep->kind == SWEEP_END)
        connection_abort(session->connection, "a new login or a cold reset ended its session");
    apply(visit->sweep->kind, nexus, ABORT_WITH_STATUS);
    iscsi_tasks_drain(session, &visit->drain);
}

void iscsi_sweep_add(struct iscsi_sweep *sweep, const struct iscsi_nexus *nexus)
{
    loop_post(nexus->loop, &begin_visit(sweep, nexus)->arrival, arrive);
}

void iscsi_sweep_await_owner(struct iscsi_sweep *sweep, struct iscsi_nexus *nexus)
{
    iscsi_tasks_drain(iscsi_session_of(nexus), &begin_visit(sweep, nexus)->drain);
}

void iscsi_sweep_add_owner(struct iscsi_sweep *sweep, struct iscsi_nexus *nexus)
{
    apply(sweep->kind, nexus, ABORT_SILENTLY);
    iscsi_sweep_await_owner(sweep, nexus);
}
