#include <inttypes.h>

#include "server/control/call.h"

static void describe_registration(json_t *record, const struct scsi_registration *registration)
{
    char key[19];
    snprintf(key, sizeof key, "0x%016" PRIx64, registration->key);
    record_put_text(record, "initiator", registration->port);
    record_put_text(record, "key", key);
    record_put_flag(record, "holder", registration->holds);
}

int command_volume_reservations(struct call *call)
{
    struct iscsi_reservations found;
    int result =
        iscsi_get_reservations(call->daemon->iscsi, call->arguments[0], &found, &call->error);
    if (result)
        return result;

    const char *type = scsi_reservation_type_name(found.persistent.type);
    record_put_text(call->data, "reserved_by", found.reserved_by[0] ? found.reserved_by : NULL);
    record_put_text(call->data, "persistent", type ? type : "none");
    record_put_number(call->data, "generation", found.persistent.generation);
    json_t *list = record_put_list(call->data, "registrations");
    for (size_t i = 0; i < found.persistent.count; i++)
        describe_registration(record_append(list), &found.persistent.registrations[i]);
    scsi_reservations_free(&found.persistent);
    record_write(call->text, call->data);
    return 0;
}

int command_volume_unreserve(struct call *call)
{
    const char *name = call->arguments[0];
    int result = iscsi_clear_reservations(call->daemon->iscsi, name, &call->error);
    return result ? result : call_say(call, "removed the reservations of volume %s", name);
}
