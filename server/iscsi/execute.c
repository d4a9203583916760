/* Carries out a task that has all its data. */
#include "server/iscsi/steps.h"

#define EXTENTS_MAX 256

static void send_reply(struct iscsi_task *task, struct encoder *reply)
{
    struct iovec part = {reply->data, min_u64(reply->length, task->command.data_in_bytes)};
    iscsi_task_retire(task);
    iscsi_send_data(task->session, task->header, &part, part.iov_len, connection_send);
    iscsi_task_recycle(task);
}

bool iscsi_task_try_hit(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    const struct scsi_command *command = &task->command;
    struct iovec parts[VOLUME_PARTS_FOR(SCSI_TRANSFER_BYTES_MAX)];
    if (command->action != SCSI_DO_READ || command->fua || command->length == 0 ||
        !connection_has_room(session->connection, command->length))
        return false;
    size_t count =
        volume_read_pinned(session->nexus.volume, command->offset, command->length, parts);
    if (count == 0)
        return false;

    iscsi_task_retire(task);
    iscsi_send_data(session, task->header, parts, command->length, connection_send_borrowed);
    connection_unpin_after_send(session->connection, parts, count);
    iscsi_task_recycle(task);
    return true;
}

/* Commands that go to the storage. */

static void finish_steps(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    iscsi_steps_end(task);
    if (task->command.action != SCSI_DO_READ || task->outcome || task->abort) {
        iscsi_task_finish(task);
        return;
    }
    struct iovec part = {task->data, task->command.length};
    iscsi_task_retire(task);
    iscsi_send_data(session, task->header, &part, part.iov_len, connection_send_borrowed);
    connection_free_after_send(session->connection, task->data, task->data_bytes);
    task->data = NULL;
    iscsi_task_recycle(task);
}

static void land(struct loop_task *landing);

static void request_done(struct volume_request *request)
{
    struct iscsi_task *task = request->context;
    loop_post(task->session->nexus.loop, &task->landing, land);
}

/* A long command gives the loop back after each step, even if the storage did not make it wait. */
static void take_step(struct iscsi_task *task)
{
    struct connection *connection = task->session->connection;
    iscsi_step_prepare(task);
    task->request.done = request_done;
    task->request.context = task;
    bool is_empty = task->request.length == 0 && task->request.operation != VOLUME_FLUSH;
    task->is_submitted = !is_empty && !volume_submit(task->session->nexus.volume, &task->request);
    if (!task->is_submitted) {
        if (iscsi_step_is_last(task)) {
            iscsi_step_complete(task);
            finish_steps(task);
            return;
        }
        request_done(&task->request);
    }
    connection_hold(connection);
}

static void land(struct loop_task *landing)
{
    struct iscsi_task *task = container_of(landing, struct iscsi_task, landing);
    struct connection *connection = task->session->connection;
    bool is_last = iscsi_step_is_last(task);

    task->is_submitted = false;
    iscsi_step_complete(task);
    if (!is_last && connection_is_closing(connection))
        task->abort = ABORT_SILENTLY;
    if (is_last || task->outcome || task->abort)
        finish_steps(task);
    else
        take_step(task);
    connection_release(connection);
}

/* Commands that store the unit's state: on a worker, then a purge of any that they preempted. */

static void finish_change(struct iscsi_purge *purge)
{
    struct iscsi_task *task = container_of(purge, struct iscsi_task, change.purge);
    struct connection *connection = task->session->connection;
    iscsi_task_finish(task);
    connection_release(connection);
}

/* From here no purge waits for the task, or two that preempt each other would wait for ever. */
static void land_change(struct loop_task *landing)
{
    struct iscsi_task *task = container_of(landing, struct iscsi_task, landing);
    task->state = TASK_PURGING;
    task->outcome = task->change.outcome;
    iscsi_task_settle(task);
    iscsi_purge_seal(&task->change.purge);
}

static void run_change(struct job *job)
{
    struct iscsi_task *task = container_of(job, struct iscsi_task, change.job);
    struct iscsi_nexus *nexus = &task->session->nexus;
    const uint8_t *cdb = iscsi_task_cdb(task);
    size_t length = task->command.data_out_bytes;
    task->change.outcome =
        task->command.action == SCSI_DO_MODE_SELECT
            ? iscsi_unit_select_modes(nexus, cdb, task->data, length)
            : iscsi_unit_change_reservations(nexus, cdb, task->data, length, &task->change.purge);
    loop_post(nexus->loop, &task->landing, land_change);
}

static void change_unit(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    iscsi_purge_init(&task->change.purge, PURGE_ABORT, session->nexus.loop, finish_change);
    connection_hold(session->connection);
    workers_post(session->service->workers, &task->change.job, run_change);
}

/* Commands that are answered on the spot. */

static void report_allocation(struct iscsi_task *task, struct encoder *reply)
{
    /* A descriptor counts its blocks in 32 bits. */
    uint64_t length = min_u64(task->command.length, TIB), offset = task->command.offset;
    struct volume_extent extents[EXTENTS_MAX];
    size_t most = clamp_u64(task->command.data_in_bytes / 16, 1, EXTENTS_MAX);
    size_t count = volume_allocation(task->session->nexus.volume, offset, length, extents, most);
    for (size_t i = 0; i < count; offset += extents[i++].length)
        scsi_report_extent(reply, offset / SECTOR_BYTES, extents[i].length / SECTOR_BYTES,
                           !(extents[i].flags & VOLUME_EXTENT_HOLE));
}

static scsi_outcome answer(struct iscsi_task *task, struct encoder *reply)
{
    struct iscsi_session *session = task->session;
    const uint8_t *cdb = iscsi_task_cdb(task);
    struct scsi_disk disk = session->disk;
    disk.present = load_be64(task->header + ISCSI_LUN) == 0;

    switch (task->command.action) {
    case SCSI_DO_DESCRIBE:
        return scsi_describe(cdb, &disk, reply);
    case SCSI_DO_REQUEST_SENSE:
        scsi_report_sense(cdb, disk.present ? iscsi_take_attention(session) : SCSI_NO_SUCH_LUN,
                          reply);
        return SCSI_GOOD;
    case SCSI_DO_LBA_STATUS:
        report_allocation(task, reply);
        return SCSI_GOOD;
    case SCSI_DO_RESERVE:
        return iscsi_unit_reserve(&session->nexus);
    case SCSI_DO_RELEASE:
        return iscsi_unit_release(&session->nexus);
    case SCSI_DO_RESERVATION_IN:
        return iscsi_unit_report_reservations(&session->nexus, cdb, reply);
    default:
        return SCSI_GOOD;
    }
}

void iscsi_task_execute(struct iscsi_task *task)
{
    if (task->command.action == SCSI_DO_RESERVATION_OUT ||
        task->command.action == SCSI_DO_MODE_SELECT) {
        change_unit(task);
    } else if (iscsi_steps_begin(task)) {
        take_step(task);
    } else {
        struct encoder reply = {0};
        if (!task->outcome)
            task->outcome = answer(task, &reply);
        if (reply.length && !task->outcome)
            send_reply(task, &reply);
        else
            iscsi_task_finish(task);
        encoder_free(&reply);
    }
}
