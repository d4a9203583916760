#include "base/memory.h"
#include "server/nbd/session.h"

/* More than this with the volume at once adds latency and no speed. */
#define FLIGHT_BYTES_MAX (8 * MIB)
/* Fits the allowance that every connection has, with its reply's header. */
#define SMALL_PIECE_BYTES (CONNECTION_ALLOWANCE_BYTES / 2)
#define SPARE_SLOTS_KEPT_MS 5000

/* Commands and pieces are recycled, so a busy connection allocates nothing. */
union slot {
    union slot *next;
    struct command command;
    struct piece piece;
};

static union slot *take_slot(struct session *session)
{
    union slot *slot = session->spare_slots;

    if (!slot) {
        connection_set_timer(session->connection, SPARE_SLOTS_KEPT_MS);
        return must_calloc(1, sizeof *slot);
    }
    session->spare_slots = slot->next;
    return slot;
}

static void give_slot(struct session *session, void *command_or_piece)
{
    union slot *slot = command_or_piece;

    slot->next = session->spare_slots;
    session->spare_slots = slot;
}

void commands_free_spares(struct session *session)
{
    while (session->spare_slots)
        free(take_slot(session));
}

void command_create(struct session *session, const struct nbd_request *request,
                    struct nbd_verdict verdict)
{
    struct command *command = &take_slot(session)->command;

    *command = (struct command){.request = *request, .verdict = verdict};
    list_append(&session->commands, &command->link);
    session->command_count++;
    session->current = command;
}

void command_reply(struct session *session, const struct nbd_request *request,
                   struct nbd_verdict verdict)
{
    uint8_t reply[NBD_REPLY_BYTES_MAX];

    /* A guest would see this error. Left unanswered, the request is sent again after a restart. */
    if (verdict.error == NBD_ESHUTDOWN)
        connection_finish(session->connection);
    else
        connection_send(session->connection, reply,
                        nbd_encode_end(reply, request, session->structured, verdict));
}

void command_settle(struct session *session, struct command *command)
{
    if (command->started_bytes < command->request.length)
        return;
    if (session->current == command && !(command->streaming && command->piece_count))
        session->current = NULL;
    if (command->piece_count)
        return;
    if (!command->answered)
        command_reply(session, &command->request, command->verdict);
    list_remove(&command->link);
    session->command_count--;
    give_slot(session, command);
}

/* A cut falls on a boundary of the volume, so that no sector is written by two pieces. */
static uint32_t cut(const struct command *command, uint32_t most)
{
    uint64_t offset = command->request.offset + command->started_bytes;
    uint32_t left = command->request.length - command->started_bytes;

    if (left <= most)
        return left;
    return (uint32_t)(round_down(offset + most, min_u64(most, TRACK_BYTES)) - offset);
}

uint32_t command_next_length(struct session *session, uint32_t most)
{
    uint32_t length = cut(session->current, most);

    if (session->piece_bytes + length > FLIGHT_BYTES_MAX)
        return 0;
    if (connection_has_room(session->connection, connection_buffer_size(length)))
        return length;
    if (session->piece_count)
        return 0;
    length = cut(session->current, SMALL_PIECE_BYTES);
    return connection_has_room(session->connection, connection_buffer_size(length)) ? length : 0;
}

static void piece_destroy(struct session *session, struct piece *piece)
{
    struct volume_request *request = &piece->request;

    connection_free(session->connection, request->data, request->length);
    piece->command->piece_count--;
    session->piece_count--;
    give_slot(session, piece);
}

static void piece_finish(struct session *session, struct piece *piece)
{
    struct command *command = piece->command;

    if (piece->request.data)
        session->piece_bytes -= piece->request.length;
    if (piece->request.error == -ECANCELED)
        piece->request.error = -ESHUTDOWN; /* which is left unanswered */
    if (piece->request.error && !command->verdict.error)
        command->verdict = nbd_verdict_of(piece->request.error);
    if (piece->request.operation == VOLUME_READ)
        read_deliver(session, piece);
    piece_destroy(session, piece);
    command_settle(session, command);
}

static void finish_on_loop(struct loop_task *task)
{
    struct piece *piece = container_of(task, struct piece, task);
    struct connection *connection = piece->request.context;

    list_remove(&piece->link);
    piece_finish(connection_session(connection), piece);
    connection_release(connection);
}

static void on_done(struct volume_request *request)
{
    struct piece *piece = container_of(request, struct piece, request);

    loop_post(connection_loop(request->context), &piece->task, finish_on_loop);
}

struct piece *piece_create(struct session *session, enum volume_operation operation,
                           uint32_t length)
{
    struct command *command = session->current;
    unsigned flags = command->request.flags;
    void *buffer = NULL;

    if (operation == VOLUME_READ || operation == VOLUME_WRITE) {
        buffer = connection_alloc(session->connection, length);
        if (!buffer)
            return NULL;
        session->piece_bytes += length;
    }

    struct piece *piece = &take_slot(session)->piece;
    piece->command = command;
    piece->request = (struct volume_request){
        .operation = operation,
        .flags = (flags & NBD_FUA && nbd_request_modifies(&command->request) ? VOLUME_FUA : 0) |
                 (flags & NBD_NO_HOLE ? VOLUME_KEEP_SPACE : 0) |
                 (command->started_bytes ? VOLUME_CONTINUES : 0),
        .offset = command->request.offset + command->started_bytes,
        .length = length,
        .data = buffer,
        .done = on_done,
        .context = session->connection,
    };
    command->started_bytes += length;
    command->piece_count++;
    session->piece_count++;
    return piece;
}

void piece_submit(struct session *session, struct piece *piece)
{
    if (volume_submit(session->volume, &piece->request)) {
        piece_finish(session, piece);
        return;
    }
    connection_hold(session->connection);
    list_append(&session->submitted, &piece->link);
    command_settle(session, piece->command);
}

/* The newest first, so that none is let through by the end of an older one. */
void pieces_cancel(struct session *session)
{
    for (struct list *link = session->submitted.previous; link != &session->submitted;
         link = link->previous)
        volume_cancel(&container_of(link, struct piece, link)->request);
}

void commands_discard(struct session *session)
{
    if (session->receiving)
        piece_destroy(session, session->receiving);
    for (struct list *node; (node = list_pop(&session->commands));)
        give_slot(session, container_of(node, struct command, link));
    commands_free_spares(session);
}
