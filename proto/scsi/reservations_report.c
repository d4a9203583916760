/* PERSISTENT RESERVE IN. */
#include "proto/scsi/internal.h"
#include "proto/scsi/reservations.h"

enum report {
    READ_KEYS,
    READ_RESERVATION,
    REPORT_CAPABILITIES,
    READ_FULL_STATUS,
};

static void add_reservation(const struct scsi_reservations *state, struct encoder *reply)
{
    const struct scsi_registration *holder = scsi_sole_holder(state);
    uint8_t *data = scsi_reply_grow(reply, 16);
    store_be64(data, holder ? holder->key : 0);
    data[13] = state->type;
}

static void add_full_status(const struct scsi_reservations *state,
                            const struct scsi_registration *entry, struct encoder *reply)
{
    enum {
        ISCSI_PORT_WITH_ISID = 0x45
    };
    size_t name_bytes = max_u64(round_up(strlen(entry->port) + 1, 4), 20);
    uint8_t *data = scsi_reply_grow(reply, 28 + name_bytes);
    store_be64(data, entry->key);
    data[12] = entry->holds;
    data[13] = entry->holds ? state->type : 0;
    store_be16(data + 18, 1); /* the target port */
    store_be32(data + 20, 4 + name_bytes);
    data[24] = ISCSI_PORT_WITH_ISID;
    store_be16(data + 26, name_bytes);
    memcpy(data + 28, entry->port, strlen(entry->port) + 1);
}

static void report_capabilities(const struct scsi_reservations *state, uint8_t *data)
{
    enum {
        CAN_PERSIST = 0x01,
        ALL_TARGET_PORTS = 0x04,
        TYPES_VALID = 0x80,
        SIX_TYPES = 0xea01
    };
    store_be16(data, 8);
    data[2] = CAN_PERSIST | ALL_TARGET_PORTS;
    data[3] = TYPES_VALID | state->persistence_asked;
    store_be16(data + 4, SIX_TYPES);
}

void scsi_reservations_report(const struct scsi_reservations *state, const uint8_t *cdb,
                              struct encoder *reply)
{
    enum report report = cdb[1] & SERVICE_ACTION_MASK;
    uint8_t *header = scsi_reply_grow(reply, 8);
    if (report == REPORT_CAPABILITIES) {
        report_capabilities(state, header);
        return;
    }
    store_be32(header, state->generation);
    if (report == READ_RESERVATION && state->type)
        add_reservation(state, reply);
    for (size_t i = 0; i < state->count; i++) {
        if (report == READ_KEYS)
            store_be64(scsi_reply_grow(reply, 8), state->registrations[i].key);
        else if (report == READ_FULL_STATUS)
            add_full_status(state, &state->registrations[i], reply);
    }
    store_be32(reply->data + 4, reply->length - 8);
}
