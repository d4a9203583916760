/* The volumes that a client may see, as the handshake asks for them. */
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/nbd/session.h"

_Static_assert(NBD_NAME_BYTES == EXPORT_NAME_BYTES, "every volume's name fits an export's");

/* NULL if it does not exist or the client may not use it. */
static struct volume *open_allowed(struct session *session, const char *name, bool log_denial)
{
    const struct peer *peer = connection_peer(session->connection);
    struct volume *volume;

    if (volume_open(connection_context(session->connection), name, &volume))
        return NULL;
    AUTO_FREE char *allow = volume_get_property(volume, "allow");
    if (access_admits(allow, peer, NULL))
        return volume;
    if (log_denial)
        log_limited(LOG_LEVEL_WARNING, "nbd: refused %s: the allow setting of %s leaves it out",
                    address_format(&peer->address).text, name);
    volume_close(volume);
    return NULL;
}

static struct nbd_export describe(const struct volume *volume)
{
    return (struct nbd_export){volume_size(volume), volume_is_read_only(volume)};
}

static bool find(void *session, const char *name, struct nbd_export *export)
{
    struct volume *volume = open_allowed(session, name, false);

    if (!volume)
        return false;
    *export = describe(volume);
    volume_close(volume);
    return true;
}

void exports_detach(struct session *session)
{
    for (unsigned id = 0; id < session->context_count; id++)
        if (session->context_snapshots[id])
            volume_close(session->context_snapshots[id]);
    session->context_count = 0;
    if (session->volume)
        volume_close(session->volume);
    session->volume = NULL;
}

static bool attach(void *context, const char *name, const struct nbd_contexts *contexts,
                   struct nbd_export *export)
{
    struct session *session = context;

    session->volume = open_allowed(session, name, true);
    if (!session->volume)
        return false;
    for (unsigned id = 0; id < contexts->count; id++) {
        const char *snapshot = contexts->snapshots[id].text;
        struct volume *since = *snapshot ? open_allowed(session, snapshot, true) : NULL;
        if (*snapshot && !since) {
            exports_detach(session);
            return false;
        }
        session->context_snapshots[session->context_count++] = since;
    }
    *export = describe(session->volume);
    session->read_only = export->read_only;
    return true;
}

static size_t list(void *context, const char *prefix, const char *after, struct nbd_name *names,
                   size_t most)
{
    struct session *session = context;
    AUTO_FREE struct export_name *all = NULL;
    size_t total = volume_list_names(connection_context(session->connection), &all), count = 0;
    struct nbd_export unused;

    for (size_t i = 0; i < total && count < most; i++) {
        const char *name = all[i].text;
        if (strcmp(name, after) > 0 && strncmp(name, prefix, strlen(prefix)) == 0 &&
            find(session, name, &unused))
            memcpy(names[count++].text, name, NBD_NAME_BYTES);
    }
    return count;
}

static void send_bytes(void *context, const void *data, size_t length)
{
    struct session *session = context;

    connection_send(session->connection, data, length);
}

const struct nbd_host exports_host = {send_bytes, find, attach, list};
