/* Task management and logout. Both are answered only when their purge is done. */
#include "base/memory.h"
#include "server/iscsi/task.h"

#define PENDING_MAX 16

enum function {
    ABORT_TASK = 1,
    ABORT_TASK_SET = 2,
    CLEAR_ACA = 3,
    CLEAR_TASK_SET = 4,
    LOGICAL_UNIT_RESET = 5,
    TARGET_WARM_RESET = 6,
    TARGET_COLD_RESET = 7,
    TASK_REASSIGN = 8,
};

enum function_result {
    COMPLETE = 0,
    NO_SUCH_TASK = 1,
    NO_SUCH_LUN = 2,
    CANNOT_REASSIGN = 4,
    NOT_SUPPORTED = 5,
    REJECTED = 255,
};

enum logout_reason {
    CLOSE_SESSION,
    CLOSE_CONNECTION,
    REMOVE_FOR_RECOVERY,
};

enum logout_result {
    LOGGED_OUT,
    NO_SUCH_CONNECTION,
    NO_RECOVERY,
};

struct pending {
    struct iscsi_purge purge;
    struct iscsi_session *session;
    uint8_t response[ISCSI_HEADER_BYTES];
};

static void respond_now(struct iscsi_session *session, enum iscsi_opcode opcode,
                        const uint8_t *request, uint8_t result)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    iscsi_header_answer(header, opcode, request);
    header[ISCSI_RESULT] = result;
    iscsi_send(session, header, NULL, 0);
}

static void respond_after_purge(struct iscsi_purge *purge)
{
    struct pending *pending = container_of(purge, struct pending, purge);
    struct iscsi_session *session = pending->session;
    session->management_count--;
    iscsi_send(session, pending->response, NULL, 0);
    if (purge->kind == PURGE_END)
        connection_finish(session->connection);
    connection_release(session->connection);
    free(pending);
}

/* The request succeeds once the purge is sealed and done. */
static struct iscsi_purge *begin_purge(struct iscsi_session *session, enum iscsi_purge_kind kind,
                                       enum iscsi_opcode opcode, const uint8_t *request)
{
    struct pending *pending = must_calloc(1, sizeof *pending);
    pending->session = session;
    iscsi_header_answer(pending->response, opcode, request);
    iscsi_purge_init(&pending->purge, kind, connection_loop(session->connection),
                     respond_after_purge);
    if (kind == PURGE_END)
        session->phase = PHASE_LEAVING;
    session->management_count++;
    connection_hold(session->connection);
    return &pending->purge;
}

/* A command that the initiator numbered but never sent counts as received (section 11.5.1). */
static enum function_result abort_unsent(struct iscsi_sequence *sequence, const uint8_t *request)
{
    uint32_t referenced = load_be32(request + ISCSI_REFERENCED_CMD_SN);
    if (referenced != sequence->exp_cmd_sn || iscsi_window_size(sequence) == 0 ||
        !iscsi_sn_before(referenced, load_be32(request + ISCSI_CMD_SN)))
        return NO_SUCH_TASK;
    sequence->exp_cmd_sn++;
    return COMPLETE;
}

static void abort_task(struct iscsi_session *session, const uint8_t *request)
{
    struct iscsi_task *task = iscsi_task_find(session, load_be32(request + ISCSI_REFERENCED_TAG));
    if (!task) {
        respond_now(session, ISCSI_MANAGEMENT_RESPONSE, request,
                    abort_unsent(&session->sequence, request));
        return;
    }
    struct iscsi_purge *purge =
        begin_purge(session, PURGE_ABORT, ISCSI_MANAGEMENT_RESPONSE, request);
    iscsi_task_abort(task, ABORT_SILENTLY);
    iscsi_purge_await_owner(purge, &session->nexus);
    iscsi_purge_seal(purge);
}

static void abort_many(struct iscsi_session *session, enum function function,
                       const uint8_t *request)
{
    enum iscsi_purge_kind kind = PURGE_ABORT;
    if (function >= LOGICAL_UNIT_RESET) {
        kind = function == TARGET_COLD_RESET ? PURGE_END : PURGE_RESET;
        counter_add(&session->service->resets, 1);
        iscsi_unit_reset_modes(&session->nexus);
    }
    struct iscsi_purge *purge = begin_purge(session, kind, ISCSI_MANAGEMENT_RESPONSE, request);
    iscsi_purge_add_owner(purge, &session->nexus);
    if (function != ABORT_TASK_SET)
        iscsi_unit_purge_others(&session->nexus, purge);
    iscsi_purge_seal(purge);
}

static enum function_result check_function(const struct iscsi_session *session,
                                           enum function function, const uint8_t *request)
{
    if (function == TASK_REASSIGN)
        return CANNOT_REASSIGN;
    if (function < ABORT_TASK || function > TARGET_COLD_RESET || function == CLEAR_ACA)
        return NOT_SUPPORTED;
    if (function < TARGET_WARM_RESET && load_be64(request + ISCSI_LUN) != 0)
        return NO_SUCH_LUN;
    return session->management_count < PENDING_MAX ? COMPLETE : REJECTED;
}

void iscsi_take_management(struct iscsi_session *session, const uint8_t *request)
{
    enum function function = request[ISCSI_FLAGS] & ISCSI_FUNCTION_MASK;
    enum function_result refusal = check_function(session, function, request);
    if (refusal)
        respond_now(session, ISCSI_MANAGEMENT_RESPONSE, request, refusal);
    else if (function == ABORT_TASK)
        abort_task(session, request);
    else
        abort_many(session, function, request);
}

void iscsi_take_logout(struct iscsi_session *session, const uint8_t *request)
{
    enum logout_reason reason = request[ISCSI_FLAGS] & ISCSI_FUNCTION_MASK;
    if (reason > REMOVE_FOR_RECOVERY) {
        iscsi_send_reject(session, request, ISCSI_REJECT_BAD_FIELD);
    } else if (reason == REMOVE_FOR_RECOVERY) {
        respond_now(session, ISCSI_LOGOUT_RESPONSE, request, NO_RECOVERY);
    } else if (reason == CLOSE_CONNECTION &&
               load_be16(request + ISCSI_CONNECTION_ID) != session->login.connection_id) {
        respond_now(session, ISCSI_LOGOUT_RESPONSE, request, NO_SUCH_CONNECTION);
    } else {
        struct iscsi_purge *purge = begin_purge(session, PURGE_END, ISCSI_LOGOUT_RESPONSE, request);
        if (session->nexus.unit)
            iscsi_purge_add_owner(purge, &session->nexus);
        iscsi_purge_seal(purge);
    }
}
