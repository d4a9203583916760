#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "base/size.h"
#include "server/control/call.h"

int command_client_list(struct call *call)
{
    if (call->count && strcmp(call->arguments[0], "all") != 0)
        return call_misused(call);
    struct client_status *clients;
    size_t count = net_list_clients(call->daemon->net, &clients);
    json_t *list = record_put_list(call->data, "clients");

    for (const struct client_status *client = clients; client < clients + count; client++) {
        if (!call->count && !strncmp(client->protocol, "control", 7))
            continue;
        json_t *record = record_append(list);
        record_put_number(record, "id", client->id);
        record_put_text(record, "protocol", client->protocol);
        record_put_text(record, "address", client->address.text);
        record_put_text(record, "volume", *client->volume ? client->volume : NULL);
        record_put_text(record, "identity", *client->identity ? client->identity : NULL);
        record_put_text(record, "tls", client->tls);
        record_put_number(record, "connected_unix_s", client->connected_unix_s);
        record_put_number(record, "requests", client->requests);
        record_put_number(record, "received_bytes", client->received_bytes);
        record_put_number(record, "sent_bytes", client->sent_bytes);
    }
    free(clients);
    record_write_table(
        call->text, list,
        "id protocol address volume tls identity requests received_bytes sent_bytes");
    return 0;
}

int command_client_drop(struct call *call)
{
    uint64_t id;
    int result = count_parse(call->arguments[0], &id, &call->error);
    if (result)
        return result;
    if (net_drop_client(call->daemon->net, id))
        return error_set(&call->error, ENOENT,
                         "there is no client %" PRIu64 "; `client list` shows them", id);
    return call_say(call, "dropped client %" PRIu64, id);
}
