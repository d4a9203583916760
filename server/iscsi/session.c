/* Cuts a connection's input into PDUs and hands each to its part. */
#include "server/iscsi/session.h"

#include "server/iscsi/task.h"

_Static_assert(ISCSI_TEXT_BYTES_MAX + 2 * KIB <= CONNECTION_INPUT_BYTES,
               "a PDU that is not SCSI data can be seen in one piece");

static void open_session(struct connection *connection)
{
    struct iscsi_session *session = connection_session(connection);
    session->connection = connection;
    session->service = connection_context(connection);
    session->exchange.transfer_tag = ISCSI_NO_TAG;
    list_init(&session->tasks);
    list_init(&session->spare_tasks);
    list_init(&session->drains);
    iscsi_begin_login(session);
}

static void abandon_session(struct connection *connection, bool client_left)
{
    (void)client_left;
    iscsi_tasks_abort(connection_session(connection), ABORT_SILENTLY);
}

static void close_session(struct connection *connection)
{
    struct iscsi_session *session = connection_session(connection);
    iscsi_tasks_free(session);
    if (session->nexus.unit)
        iscsi_unit_detach(session->service, &session->nexus);
    if (session->nexus.volume)
        volume_close(session->nexus.volume);
    iscsi_login_free(&session->login);
    encoder_free(&session->login_reply);
    encoder_free(&session->exchange.request);
}

void iscsi_watch_for_stall(struct iscsi_session *session)
{
    if (session->timer_is_set)
        return;
    session->timer_is_set = true;
    session->progressed = false;
    connection_set_timer(session->connection, session->service->stall_timeout_ms);
}

static void check_for_stall(struct connection *connection)
{
    struct iscsi_session *session = connection_session(connection);
    session->timer_is_set = false;
    if (!session->login.is_discovery && !iscsi_tasks_await_data(session))
        return;
    if (session->progressed)
        iscsi_watch_for_stall(session);
    else if (session->login.is_discovery)
        connection_finish(connection);
    else
        connection_abort(connection, "it does not send the data of its writes");
}

/* False if the request is not to be carried out. */
static bool admit(struct iscsi_session *session, const uint8_t *request)
{
    enum iscsi_order order = iscsi_sequence_admit(&session->sequence, request);
    if (order == ISCSI_AFTER_GAP)
        connection_abort(session->connection, "it skipped a command number");
    return order == ISCSI_IN_ORDER;
}

static void take_nop(struct iscsi_session *session, const uint8_t *request, const uint8_t *data)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    if (load_be32(request + ISCSI_TASK_TAG) == ISCSI_NO_TAG)
        return;
    iscsi_header_answer(header, ISCSI_NOP_IN, request);
    store_be32(header + ISCSI_TRANSFER_TAG, ISCSI_NO_TAG);
    iscsi_send(session, header, data,
               min_u64(iscsi_data_length(request), session->login.parameters.peer_segment_bytes));
}

static void take_request(struct iscsi_session *session, const uint8_t *request, const uint8_t *data)
{
    enum iscsi_opcode opcode = iscsi_opcode_of(request);
    bool is_for_the_disk =
        opcode == ISCSI_COMMAND || opcode == ISCSI_MANAGEMENT || opcode == ISCSI_DATA_OUT;
    if (opcode > ISCSI_LOGOUT)
        iscsi_send_reject(session, request, ISCSI_REJECT_NOT_SUPPORTED);
    else if (opcode == ISCSI_LOGIN || (is_for_the_disk && session->login.is_discovery))
        iscsi_send_reject(session, request, ISCSI_REJECT_PROTOCOL_ERROR);
    else if (!admit(session, request))
        return;
    else if (opcode == ISCSI_NOP_OUT)
        take_nop(session, request, data);
    else if (opcode == ISCSI_TEXT)
        iscsi_take_text(session, request, data);
    else if (opcode == ISCSI_MANAGEMENT)
        iscsi_take_management(session, request);
    else
        iscsi_take_logout(session, request);
}

static bool check_data(struct iscsi_session *session, const uint8_t *header,
                       const struct iscsi_frame *frame, const uint8_t *data, const uint8_t *tail)
{
    if (iscsi_data_is_intact(frame, data, tail))
        return true;
    counter_add(&session->service->digest_errors, 1);
    iscsi_send_reject(session, header, ISCSI_REJECT_DATA_DIGEST);
    return false;
}

static size_t end_arrival(struct iscsi_session *session, const uint8_t *tail, size_t length)
{
    struct iscsi_arrival *arrival = &session->arrival;
    struct iscsi_task *task = arrival->task;
    if (length < arrival->frame.tail_bytes)
        return 0;
    if (arrival->data &&
        !check_data(session, arrival->header, &arrival->frame, arrival->data, tail))
        iscsi_task_fail(task, SCSI_DATA_DAMAGED);
    arrival->under_way = false;
    arrival->task = NULL;
    if (task)
        iscsi_task_proceed(task);
    return arrival->frame.tail_bytes;
}

/* A tail that is still to come goes through `receive`. */
static void take_payload(struct connection *connection)
{
    struct iscsi_session *session = connection_session(connection);
    if (session->arrival.frame.tail_bytes == 0)
        end_arrival(session, (const uint8_t *)"", 0);
}

static void begin_arrival(struct iscsi_session *session, const uint8_t *header,
                          const struct iscsi_frame *frame, struct iscsi_task *task)
{
    struct iscsi_arrival *arrival = &session->arrival;
    arrival->under_way = true;
    arrival->task = task;
    arrival->data = task ? iscsi_task_place_for(task, frame->data_bytes) : NULL;
    arrival->frame = *frame;
    memcpy(arrival->header, header, ISCSI_HEADER_BYTES);
    connection_receive_into(session->connection, arrival->data, frame->data_bytes);
}

static void take_scsi(struct iscsi_session *session, const uint8_t *header,
                      const struct iscsi_frame *frame)
{
    struct iscsi_task *task = NULL;
    if (iscsi_opcode_of(header) == ISCSI_DATA_OUT)
        task = iscsi_task_take_data_out(session, header);
    else if (admit(session, header))
        task = iscsi_task_take_command(session, header);

    if (frame->data_bytes)
        begin_arrival(session, header, frame, task);
    else if (task)
        iscsi_task_proceed(task);
}

/* Takes a PDU that is not SCSI data, once all of it is there. */
static size_t take_whole(struct iscsi_session *session, const uint8_t *bytes, size_t length,
                         const struct iscsi_frame *frame)
{
    const uint8_t *data = bytes + frame->head_bytes;
    size_t whole_bytes = frame->head_bytes + frame->data_bytes + frame->tail_bytes;
    bool too_long = frame->data_bytes > ISCSI_TEXT_BYTES_MAX;

    if (session->phase == PHASE_LOGIN) {
        if (length < whole_bytes && !too_long && iscsi_opcode_of(bytes) == ISCSI_LOGIN)
            return 0;
        iscsi_take_login(session, bytes, data);
        return min_u64(length, whole_bytes);
    }
    if (too_long) {
        iscsi_send_reject(session, bytes, ISCSI_REJECT_OUT_OF_RESOURCES);
        begin_arrival(session, bytes, frame, NULL);
        return frame->head_bytes;
    }
    if (length < whole_bytes)
        return 0;
    if (check_data(session, bytes, frame, data, data + frame->data_bytes))
        take_request(session, bytes, data);
    return whole_bytes;
}

/* Returns the bytes consumed; 0 if it needs more. */
static size_t take_pdu(struct iscsi_session *session, const uint8_t *bytes, size_t length)
{
    struct iscsi_frame frame;
    switch (iscsi_frame_parse(bytes, length, session->digests, &frame)) {
    case ISCSI_FRAME_INCOMPLETE:
        return 0;
    case ISCSI_FRAME_BAD_DIGEST:
        counter_add(&session->service->digest_errors, 1);
        connection_abort(session->connection, "a header's digest is wrong");
        return 0;
    case ISCSI_FRAME_TOO_LONG:
        connection_abort(session->connection, "it sent a PDU longer than 256 KiB, or no iSCSI");
        return 0;
    case ISCSI_FRAME_READY:
        break;
    }

    enum iscsi_opcode opcode = iscsi_opcode_of(bytes);
    if (session->phase != PHASE_ACTIVE || session->login.is_discovery ||
        (opcode != ISCSI_COMMAND && opcode != ISCSI_DATA_OUT))
        return take_whole(session, bytes, length, &frame);
    take_scsi(session, bytes, &frame);
    return frame.head_bytes;
}

static size_t receive(struct connection *connection, const uint8_t *bytes, size_t length)
{
    struct iscsi_session *session = connection_session(connection);
    size_t at = 0;
    if (session->arrival.under_way) {
        at = end_arrival(session, bytes, length);
        if (session->arrival.under_way)
            return 0;
    }
    iscsi_tasks_start_waiting(session);

    while (at < length && !session->arrival.under_way && !connection_is_closing(connection)) {
        if (session->phase == PHASE_JOINING || session->phase == PHASE_LEAVING ||
            connection_is_congested(connection)) {
            connection_defer(connection);
            break;
        }
        size_t used = take_pdu(session, bytes + at, length - at);
        if (used == 0)
            break;
        at += used;
    }
    return at;
}

const struct net_protocol iscsi_protocol = {
    .name = "iscsi",
    .session_bytes = sizeof(struct iscsi_session),
    .open = open_session,
    .receive = receive,
    .payload = take_payload,
    .timer = check_for_stall,
    .abandon = abandon_session,
    .close = close_session,
};
