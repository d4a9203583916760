#include "server/iscsi/task.h"

#include "base/memory.h"
#include "server/net/buffers.h"

/* Immediate commands need no room in the window. */
#define IMMEDIATE_TASKS_MAX 16

_Static_assert(SCSI_TRANSFER_BYTES_MAX - 1 < CONNECTION_BUFFER_BYTES_MAX,
               "a transfer fits a buffer");

static struct iscsi_task *task_of(struct list *node)
{
    return container_of(node, struct iscsi_task, link);
}

static bool is_ordered(const struct iscsi_task *task)
{
    return (task->header[ISCSI_FLAGS] & ISCSI_ATTRIBUTE_MASK) == ISCSI_ORDERED;
}

static void set_state(struct iscsi_task *task, enum iscsi_task_state state)
{
    task->session->waiting_count -= task->state == TASK_WAITING;
    task->state = state;
}

uint32_t iscsi_tasks_room(const struct iscsi_session *session)
{
    uint64_t spilled = atomic_load_explicit(&session->service->spilled_bytes, memory_order_relaxed);
    unsigned window =
        spilled > ISCSI_WINDOW * ISCSI_FIRST_BURST_BYTES_MAX ? ISCSI_NARROW_WINDOW : ISCSI_WINDOW;
    return window - min_u64(window, session->task_count);
}

/* Memory. */

static void free_data(struct iscsi_task *task)
{
    if (task->is_spilled) {
        task->session->service->spilled_bytes -= task->data_bytes;
        free(task->data);
    } else {
        connection_free(task->session->connection, task->data, task->data_bytes);
    }
    task->data = NULL;
    task->is_spilled = false;
}

static void spill(struct iscsi_task *task)
{
    struct iscsi *service = task->session->service;
    size_t bytes = task->transfer.burst_end;
    if (atomic_fetch_add(&service->spilled_bytes, bytes) + bytes <= ISCSI_SPILL_BYTES_MAX)
        task->data = malloc(bytes);
    if (task->data) {
        task->data_bytes = bytes;
        task->is_spilled = true;
        return;
    }
    service->spilled_bytes -= bytes;
    iscsi_task_fail(task, SCSI_TASK_SET_FULL);
}

/* The size of the buffer that it still lacks. An initiator may send more than the CDB takes. */
static size_t data_needed(const struct iscsi_task *task)
{
    const struct scsi_command *command = &task->command;
    if (command->action == SCSI_DO_READ)
        return max_u64(command->length, task->transfer.burst_end);
    size_t bytes = max_u64(command->data_out_bytes, task->transfer.burst_end);
    return task->is_spilled && task->data_bytes >= bytes ? 0 : bytes;
}

/* Takes all that it needs or nothing: tasks that held some and waited for more could deadlock. */
static bool take_buffers(struct iscsi_task *task)
{
    struct connection *connection = task->session->connection;
    size_t data_bytes = data_needed(task), scratch_bytes = iscsi_task_scratch_needed(task);
    if (data_bytes && scratch_bytes &&
        !connection_has_room(connection, buffer_size(data_bytes) + buffer_size(scratch_bytes)))
        return false;

    uint8_t *data = data_bytes ? connection_alloc(connection, data_bytes) : NULL;
    if (data_bytes && !data)
        return false;
    if (scratch_bytes && !(task->scratch = connection_alloc(connection, scratch_bytes))) {
        connection_free(connection, data, data_bytes);
        return false;
    }
    task->scratch_bytes = scratch_bytes;
    if (data) {
        if (task->data)
            memcpy(data, task->data, task->transfer.received);
        free_data(task);
        task->data = data;
        task->data_bytes = data_bytes;
    }
    return true;
}

/* The end. */

void iscsi_task_settle(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    if (!task->is_awaited)
        return;
    task->is_awaited = false;
    if (--session->awaited_count)
        return;
    for (struct list *node; (node = list_pop(&session->drains));) {
        struct iscsi_drain *drain = container_of(node, struct iscsi_drain, link);
        drain->done(drain);
    }
}

void iscsi_task_retire(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    set_state(task, TASK_RUNNING);
    list_remove(&task->link);
    session->task_count--;
    if (is_ordered(task))
        session->ordered_count--;
    if (session->waiting_count)
        connection_wake(session->connection);
}

void iscsi_task_recycle(struct iscsi_task *task)
{
    iscsi_task_settle(task);
    free_data(task);
    connection_free(task->session->connection, task->scratch, task->scratch_bytes);
    list_insert_after(&task->session->spare_tasks, &task->link);
}

static void count_failure(struct iscsi *service, scsi_outcome outcome)
{
    if (outcome == SCSI_CONFLICT)
        counter_add(&service->reservation_conflicts, 1);
    else if (outcome == SCSI_TASK_ABORTED)
        counter_add(&service->aborted_commands, 1);
    else if (outcome == SCSI_TASK_SET_FULL)
        counter_add(&service->refused_commands, 1);
    else if (!scsi_is_attention(outcome))
        counter_add(&service->failed_commands, 1);
}

void iscsi_task_finish(struct iscsi_task *task)
{
    scsi_outcome outcome = task->abort ? SCSI_TASK_ABORTED : task->outcome;
    bool has_residual = !outcome || outcome == SCSI_BAD_TRANSFER_LENGTH;
    iscsi_task_retire(task);
    if (outcome)
        count_failure(task->session->service, outcome);
    if (task->abort != ABORT_SILENTLY)
        iscsi_send_status(task->session, task->header, outcome,
                          has_residual ? task->needed_bytes : 0, task->mismatch_at);
    iscsi_task_recycle(task);
}

void iscsi_tasks_free(struct iscsi_session *session)
{
    while (!list_is_empty(&session->tasks)) {
        struct iscsi_task *task = task_of(session->tasks.next);
        iscsi_task_retire(task);
        iscsi_task_recycle(task);
    }
    for (struct list *node; (node = list_pop(&session->spare_tasks));)
        free(task_of(node));
}

/* Progress. */

void iscsi_task_fail(struct iscsi_task *task, scsi_outcome outcome)
{
    if (!outcome || task->outcome)
        return;
    task->outcome = outcome;
    if (task->state == TASK_WAITING)
        set_state(task, TASK_RECEIVING);
}

static void solicit(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    uint8_t r2t[ISCSI_HEADER_BYTES];
    iscsi_data_out_solicit(&task->transfer, &session->login.parameters, task->header,
                           task->command.data_out_bytes, iscsi_new_transfer_tag(session), r2t);
    iscsi_send(session, r2t, NULL, 0);
    iscsi_watch_for_stall(session);
}

/* A reservation may have come since the command did. */
static void check_access(struct iscsi_task *task)
{
    if (task->command.access > task->session->nexus.access)
        iscsi_task_fail(task, SCSI_CONFLICT);
}

void iscsi_task_proceed(struct iscsi_task *task)
{
    if (task->transfer.in_burst && task->abort != ABORT_SILENTLY) {
        iscsi_watch_for_stall(task->session);
        return;
    }
    if (task->state == TASK_WAITING)
        return;
    check_access(task);
    if (task->outcome) {
        iscsi_task_finish(task);
    } else if (task->transfer.received < task->command.data_out_bytes) {
        solicit(task);
    } else {
        set_state(task, TASK_RUNNING);
        iscsi_task_execute(task);
    }
}

enum start {
    START_STARVED,
    START_BEGUN,
    START_ANSWERED,
};

/*
 * A write that waits here with all its data has no place in the volume's order yet. If somebody has
 * logged in meanwhile, that may be its own initiator, which has given this session up and written
 * on. So the write is refused in a way that makes an initiator that is still there send it again.
 */
static void check_not_overtaken(struct iscsi_task *task)
{
    const struct scsi_command *command = &task->command;

    if (command->access == SCSI_ACCESS_WRITE &&
        task->transfer.burst_end >= command->data_out_bytes &&
        task->logins_seen != task->session->nexus.later_logins)
        iscsi_task_fail(task, SCSI_TASK_SET_FULL);
}

static enum start start(struct iscsi_task *task)
{
    check_access(task);
    check_not_overtaken(task);
    if (task->outcome)
        return START_BEGUN;
    if (task->transfer.burst_end == 0 && iscsi_task_try_hit(task))
        return START_ANSWERED;
    if (!take_buffers(task))
        return START_STARVED;
    set_state(task, TASK_RECEIVING);
    return START_BEGUN;
}

void iscsi_tasks_start_waiting(struct iscsi_session *session)
{
    bool starved = false; /* buffers go to the oldest, so that small tasks do not starve large */
    if (!session->waiting_count)
        return;
    list_for_each_safe (node, &session->tasks) {
        struct iscsi_task *task = task_of(node);
        bool ordered = is_ordered(task);
        if (ordered && node != session->tasks.next)
            return;
        if (task->state == TASK_WAITING &&
            !(starved && (data_needed(task) || iscsi_task_scratch_needed(task)))) {
            enum start result = start(task);
            starved |= result == START_STARVED;
            if (result == START_BEGUN)
                iscsi_task_proceed(task);
        }
        if (ordered)
            return; /* when it ends, a turn is due */
    }
}

/* Arrival. */

scsi_outcome iscsi_take_attention(struct iscsi_session *session)
{
    unsigned pending = session->nexus.attentions, rest = pending;
    if (!pending)
        return SCSI_GOOD;
    scsi_outcome outcome = scsi_take_attention(&rest);
    session->nexus.attentions &= ~(pending ^ rest);
    return outcome;
}

/* The volume sends no notice when it changes, so each command looks. */
static void refresh_disk(struct iscsi_session *session, const uint8_t *header)
{
    struct scsi_disk *disk = &session->disk;
    uint64_t blocks = volume_size(session->nexus.volume) / SECTOR_BYTES;
    bool read_only = volume_is_read_only(session->nexus.volume);
    if (blocks != disk->blocks)
        session->nexus.attentions |= SCSI_ATTENTION_RESIZED;
    if (read_only != disk->read_only)
        session->nexus.attentions |= SCSI_ATTENTION_MODES_CHANGED;
    disk->blocks = blocks;
    disk->read_only = read_only;
    disk->modes = session->nexus.modes;
    disk->present = load_be64(header + ISCSI_LUN) == 0;
}

/* The checks come in SAM's order of precedence. */
static scsi_outcome decode(struct iscsi_task *task)
{
    struct iscsi_session *session = task->session;
    struct scsi_command *command = &task->command;
    refresh_disk(session, task->header);
    scsi_outcome attention, outcome = scsi_decode(iscsi_task_cdb(task), &session->disk, command);
    if (session->disk.present && !command->ignores_attention &&
        (attention = iscsi_take_attention(session)))
        return attention;
    if (command->access > session->nexus.access)
        return SCSI_CONFLICT;
    if (outcome)
        return outcome;
    if (command->data_out_bytes && iscsi_expected_bytes(task->header, ISCSI_READS))
        return SCSI_BAD_TRANSFER_LENGTH;
    task->needed_bytes = command->data_out_bytes;
    return scsi_fit_data_out(command, iscsi_expected_bytes(task->header, ISCSI_WRITES));
}

static struct iscsi_task *new_task(struct iscsi_session *session, const uint8_t *header)
{
    struct list *spare = list_pop(&session->spare_tasks);
    struct iscsi_task *task = spare ? task_of(spare) : must_calloc(1, sizeof *task);
    memset(task, 0, offsetof(struct iscsi_task, step));
    task->session = session;
    task->logins_seen = session->nexus.later_logins;
    memcpy(task->header, header, ISCSI_HEADER_BYTES);
    list_append(&session->tasks, &task->link);
    session->task_count++;
    session->waiting_count++;
    session->ordered_count += is_ordered(task);
    return task;
}

struct iscsi_task *iscsi_task_take_command(struct iscsi_session *session, const uint8_t *header)
{
    if (header[0] & ISCSI_IMMEDIATE && session->task_count >= ISCSI_WINDOW + IMMEDIATE_TASKS_MAX) {
        iscsi_send_reject(session, header, ISCSI_REJECT_TOO_MANY_IMMEDIATE);
        return NULL;
    }
    connection_count_request(session->connection);
    bool others_wait = session->waiting_count;
    struct iscsi_task *task = new_task(session, header);
    scsi_outcome outcome =
        iscsi_data_out_begin(&task->transfer, &session->login.parameters, header);
    iscsi_task_fail(task, outcome ? outcome : decode(task));
    if (task->outcome)
        return task;

    if (others_wait || (session->ordered_count && session->task_count > 1))
        connection_wake(session->connection);
    else if (start(task) == START_ANSWERED)
        return NULL;
    if (task->state == TASK_WAITING && task->transfer.burst_end)
        spill(task);
    return task;
}

struct iscsi_task *iscsi_task_find(struct iscsi_session *session, uint32_t tag)
{
    list_for_each (node, &session->tasks)
        if (load_be32(task_of(node)->header + ISCSI_TASK_TAG) == tag)
            return task_of(node);
    return NULL;
}

/* Data that no task awaits is dropped in silence: it may follow an abort. */
struct iscsi_task *iscsi_task_take_data_out(struct iscsi_session *session, const uint8_t *header)
{
    struct iscsi_task *task = iscsi_task_find(session, load_be32(header + ISCSI_TASK_TAG));
    if (!task || !task->transfer.in_burst)
        return NULL;
    session->progressed = true;
    iscsi_task_fail(task, iscsi_data_out_accept(&task->transfer, header));
    return task;
}

uint8_t *iscsi_task_place_for(struct iscsi_task *task, size_t length)
{
    return task->outcome ? NULL : task->data + task->transfer.received - length;
}

bool iscsi_tasks_await_data(const struct iscsi_session *session)
{
    list_for_each (node, &session->tasks)
        if (task_of(node)->transfer.in_burst)
            return true;
    return false;
}

/* Aborts. */

void iscsi_task_abort(struct iscsi_task *task, enum iscsi_abort how)
{
    struct iscsi_session *session = task->session;
    task->abort = max_u64(task->abort, how);
    if (task->state == TASK_RUNNING) {
        session->awaited_count += !task->is_awaited;
        task->is_awaited = true;
        if (task->is_submitted)
            volume_cancel(&task->request);
    } else if (task->state != TASK_PURGING) {
        session->progressed = true; /* it may never get the data that it is owed */
        iscsi_task_fail(task, SCSI_TASK_ABORTED);
        if (task != session->arrival.task)
            iscsi_task_proceed(task);
    }
}

void iscsi_tasks_abort(struct iscsi_session *session, enum iscsi_abort how)
{
    list_for_each_safe (node, &session->tasks)
        iscsi_task_abort(task_of(node), how);
}

void iscsi_tasks_drain(struct iscsi_session *session, struct iscsi_drain *drain)
{
    if (session->awaited_count)
        list_append(&session->drains, &drain->link);
    else
        drain->done(drain);
}
