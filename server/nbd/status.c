/* BLOCK_STATUS: one chunk for each context that the client selected. */
#include "server/nbd/session.h"

/* A client asks again for what a reply leaves out. This bounds the reply, and the loop's time. */
#define EXTENTS_MAX 512

static uint32_t status_of(unsigned flags, bool for_changes)
{
    if (for_changes)
        return flags & VOLUME_EXTENT_CHANGED ? NBD_STATUS_DIRTY : 0;
    return flags & VOLUME_EXTENT_HOLE ? NBD_STATUS_HOLE | NBD_STATUS_ZERO : 0;
}

static void answer_context(struct session *session, const struct nbd_request *request, unsigned id)
{
    struct volume *volume = session->volume, *since = session->context_snapshots[id];
    struct volume_extent extents[EXTENTS_MAX];
    uint8_t reply[NBD_REPLY_BYTES_MAX + EXTENTS_MAX * NBD_EXTENT_BYTES];
    size_t most = request->flags & NBD_ONE_EXTENT ? 1 : EXTENTS_MAX;
    size_t count =
        since ? volume_changes(volume, since, request->offset, request->length, extents, most)
              : volume_allocation(volume, request->offset, request->length, extents, most);
    size_t length = nbd_encode_status(reply, request, id, count, id + 1 == session->context_count);

    for (size_t i = 0; i < count; i++)
        length += nbd_encode_extent(reply + length, (uint32_t)extents[i].length,
                                    status_of(extents[i].flags, since != NULL));
    connection_send(session->connection, reply, length);
}

void status_answer(struct session *session, const struct nbd_request *request)
{
    for (unsigned id = 0; id < session->context_count; id++)
        answer_context(session, request, id);
}
