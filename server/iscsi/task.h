/*
 * A SCSI command, from its PDU to its status. Tasks belong to their session's loop.
 *
 * A task waits until its order and the buffer budget let it start, receives its data, and runs.
 * Data is asked for only once there is a buffer for it. Unsolicited data cannot be put off like
 * that, so a waiting task spills it into memory outside the budget. Once more is spilled than
 * one session can cause, every window narrows; should the spill still reach its limit, further
 * writes are answered with TASK SET FULL, and their initiators send them again.
 */
#pragma once

#include "base/workers.h"
#include "proto/iscsi/transfer.h"
#include "server/iscsi/session.h"

#define ISCSI_WINDOW 128
#define ISCSI_NARROW_WINDOW 8
#define ISCSI_SPILL_BYTES_MAX (32 * MIB)

enum iscsi_task_state {
    TASK_WAITING,
    TASK_RECEIVING,
    TASK_RUNNING, /* it is in the storage or with a worker */
    TASK_PURGING, /* it has changed the reservations and waits for those it preempted */
};

enum iscsi_abort {
    ABORT_NONE,
    ABORT_WITH_STATUS,
    ABORT_SILENTLY,
};

struct iscsi_task {
    struct list link;
    struct iscsi_session *session;
    uint8_t header[ISCSI_HEADER_BYTES];
    enum iscsi_task_state state;
    enum iscsi_abort abort;
    bool is_awaited;      /* counted in the session's `awaited_count` */
    bool is_submitted;    /* its request is with the volume */
    unsigned logins_seen; /* the nexus's `later_logins` when it came */
    scsi_outcome outcome;
    struct volume_claim claim; /* of a write in several steps; else its length is 0 */

    struct scsi_command command;
    struct iscsi_data_out transfer;
    uint32_t needed_bytes; /* of data out, as the CDB has it */
    uint32_t mismatch_at;

    uint8_t *data, *scratch;
    size_t data_bytes, scratch_bytes;
    bool is_spilled; /* `data` is from malloc() */

    /* Set as it starts to run, so a task that is used again does not clear them. */
    uint64_t step, step_count;
    struct loop_task landing;
    union {
        struct volume_request request;
        struct {
            struct job job;
            struct iscsi_purge purge;
            scsi_outcome outcome;
        } change;
    };
};

struct iscsi_drain {
    struct list link;
    void (*done)(struct iscsi_drain *drain);
};

static inline const uint8_t *iscsi_task_cdb(const struct iscsi_task *task)
{
    return task->header + ISCSI_CDB;
}

/*
 * These two take a header, and return its task or NULL. Its data goes to iscsi_task_place_for(),
 * or nowhere if that is NULL, and then iscsi_task_proceed() is called.
 */
struct iscsi_task *iscsi_task_take_command(struct iscsi_session *session, const uint8_t *header);
struct iscsi_task *iscsi_task_take_data_out(struct iscsi_session *session, const uint8_t *header);
uint8_t *iscsi_task_place_for(struct iscsi_task *task, size_t length);
void iscsi_task_proceed(struct iscsi_task *task);
/* The first failure stands. */
void iscsi_task_fail(struct iscsi_task *task, scsi_outcome outcome);

struct iscsi_task *iscsi_task_find(struct iscsi_session *session, uint32_t tag);
void iscsi_task_abort(struct iscsi_task *task, enum iscsi_abort how);
void iscsi_tasks_abort(struct iscsi_session *session, enum iscsi_abort how);
/* Calls `done`, perhaps at once, when no aborted task of the session can change anything more. */
void iscsi_tasks_drain(struct iscsi_session *session, struct iscsi_drain *drain);

/* Not while a PDU is arriving, since it may move a task's data. */
void iscsi_tasks_start_waiting(struct iscsi_session *session);
bool iscsi_tasks_await_data(const struct iscsi_session *session);
/* How many more commands the session would take. */
uint32_t iscsi_tasks_room(const struct iscsi_session *session);
/* None may be running. */
void iscsi_tasks_free(struct iscsi_session *session);

/* Between task.c and execute.c. */

/* Answers a read from pinned pages and ends the task, if all of it is in RAM. */
bool iscsi_task_try_hit(struct iscsi_task *task);
size_t iscsi_task_scratch_needed(const struct iscsi_task *task);
/* It has its data and buffers. */
void iscsi_task_execute(struct iscsi_task *task);
/* Takes the most urgent unit attention, if there is one. */
scsi_outcome iscsi_take_attention(struct iscsi_session *session);
/* It will change nothing more, so no drain need wait for it. */
void iscsi_task_settle(struct iscsi_task *task);
/* Takes it out of the window, so that its response makes room for the next. */
void iscsi_task_retire(struct iscsi_task *task);
/* After it is retired and answered. */
void iscsi_task_recycle(struct iscsi_task *task);
/* Retires it, sends its status and recycles it. */
void iscsi_task_finish(struct iscsi_task *task);
