/* The input is a series of commands: a CDB, a byte that picks the port, a length, and parameters.
 */
#include <assert.h>
#include <string.h>

#include "base/memory.h"
#include "proto/scsi/reservations.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const uint8_t uuid[16];

static void check_unmap(const struct scsi_disk *disk, const uint8_t *list, size_t length)
{
    size_t count;
    if (scsi_check_unmap(list, length, disk->blocks, &count))
        return;
    for (size_t i = 0; i < count; i++) {
        uint64_t offset, bytes;
        scsi_unmap_range(list, i, &offset, &bytes);
        assert(offset + bytes <= disk->blocks * SECTOR_BYTES);
    }
}

/* Whatever state is reached can be stored and loaded. */
static void reload(struct scsi_reservations *state)
{
    AUTO_FREE char *text = scsi_reservations_to_text(state, uuid);
    scsi_reservations_free(state);
    if (!scsi_reservations_from_text(state, uuid, text))
        abort();
}

static void run(struct scsi_disk *disk, struct scsi_reservations *state, const char *port,
                const uint8_t *cdb, const uint8_t *list, size_t length)
{
    struct scsi_command command;
    struct encoder reply = {0};
    scsi_outcome outcome = scsi_decode(cdb, disk, &command);
    if (outcome || (outcome = scsi_fit_data_out(&command, length)))
        command.action = SCSI_DO_REQUEST_SENSE;
    else
        assert(command.offset + command.length <= disk->blocks * SECTOR_BYTES);

    if (command.action == SCSI_DO_REQUEST_SENSE)
        scsi_report_sense(cdb, outcome, &reply);
    else if (command.action == SCSI_DO_DESCRIBE)
        scsi_describe(cdb, disk, &reply);
    else if (command.action == SCSI_DO_MODE_SELECT)
        scsi_select_modes(cdb, list, command.data_out_bytes, &disk->modes);
    else if (command.action == SCSI_DO_UNMAP)
        check_unmap(disk, list, command.data_out_bytes);
    else if (command.action == SCSI_DO_RESERVATION_IN)
        scsi_reservations_report(state, cdb, &reply);
    else if (command.action == SCSI_DO_RESERVATION_OUT &&
             !scsi_reservations_change(state, port, cdb, list, command.data_out_bytes))
        reload(state);
    encoder_free(&reply);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct scsi_disk disk = {.blocks = 1 << 20, .uuid = uuid, .target_name = "iqn.disk"};
    struct scsi_reservations state;
    AUTO_FREE char *text = must_calloc(1, size + 1);
    memcpy(text, data, size);
    scsi_reservations_from_text(&state, uuid, text);

    for (struct decoder input = {.data = data, .left = size}; input.left && !input.failed;) {
        uint8_t cdb[SCSI_CDB_BYTES];
        decode_bytes(&input, cdb, sizeof cdb);
        uint8_t choice = decode_u8(&input), length = decode_u8(&input);
        AUTO_FREE uint8_t *list = must_calloc(1, length ? length : 1);
        decode_bytes(&input, list, length);
        disk.present = choice < 0xf0;
        run(&disk, &state, (const char[]){(char)('a' + choice % 3), '\0'}, cdb, list, length);
    }
    scsi_reservations_free(&state);
    return 0;
}
