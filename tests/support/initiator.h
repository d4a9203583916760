/*
 * An iSCSI initiator that sends exactly what a test tells it to, right or wrong. It checks the
 * digests and the status numbers of what it receives. Whatever goes wrong fails the cmocka test.
 */
#pragma once

#include "proto/iscsi/names.h"
#include "proto/iscsi/pdu.h"
#include "proto/scsi/sense.h"

#define INITIATOR_NAME "iqn.2026-12.example:host"
#define TARGET_NAME(volume) ISCSI_DEFAULT_PREFIX ":" volume
#define CDB(...) ((const uint8_t[16]){__VA_ARGS__})
#define CDB_RANGE(opcode, flags, lba, blocks)                                                      \
    CDB(opcode, flags, 0, (uint8_t)((lba) >> 16), (uint8_t)((lba) >> 8), (uint8_t)(lba), 0,        \
        (uint8_t)((blocks) >> 8), (uint8_t)(blocks))
#define CDB_READ(lba, blocks) CDB_RANGE(0x28, 0, lba, blocks)
#define CDB_WRITE(lba, blocks) CDB_RANGE(0x2a, 0, lba, blocks)
#define CDB_TEST_READY CDB(0x00)
#define NEW_NEXUS_ATTENTION 0x062900

enum damage {
    DAMAGE_NONE,
    DAMAGE_HEADER,
    DAMAGE_DATA,
};

struct initiator {
    int socket;
    struct iscsi_digests digests;
    enum damage damage; /* spoils that digest of the next PDU */
    uint32_t cmd_sn, last_tag, exp_stat_sn;

    /* The PDU that was received last. */
    uint8_t header[ISCSI_HEADER_BYTES];
    size_t length;
    uint8_t data[ISCSI_SEGMENT_BYTES_MAX + ISCSI_TAIL_BYTES_MAX];
};

struct initiator *initiator_connect(unsigned port);
void initiator_close(struct initiator *initiator);
/* Goes straight to the full feature phase. `keys` are separated by spaces. */
void initiator_send_login(struct initiator *initiator, uint8_t isid, const char *keys);
/* Returns the status of the response. */
unsigned initiator_await_login(struct initiator *initiator);
/* A session with unsolicited data allowed and its first unit attention taken. */
struct initiator *initiator_open(unsigned port, uint8_t isid, const char *target, const char *keys);

/* Starts a header with a new tag and the next CmdSN, and returns the tag. */
uint32_t initiator_header(struct initiator *initiator, uint8_t *header, unsigned opcode);
/* False if the target has closed the connection. */
bool initiator_try_send(struct initiator *initiator, const uint8_t *header, const void *data,
                        size_t length);
void initiator_send(struct initiator *initiator, const uint8_t *header, const void *data,
                    size_t length);
/* False if the target has closed the connection. */
bool initiator_receive(struct initiator *initiator);
void initiator_expect(struct initiator *initiator, enum iscsi_opcode opcode, uint32_t tag);
/* Requires that the answer to a ping is the very next PDU. */
void initiator_ping(struct initiator *initiator);

/* These return the tag of what they sent. */
uint32_t initiator_command(struct initiator *initiator, const uint8_t *cdb, unsigned flags,
                           uint32_t expected_bytes, const void *immediate, size_t length);
uint32_t initiator_manage(struct initiator *initiator, unsigned function, uint32_t referenced_tag);
/* One final Data-Out. `data` is that of the whole command. */
void initiator_data_out(struct initiator *initiator, uint32_t tag, uint32_t transfer_tag,
                        const uint8_t *data, uint32_t offset, uint32_t length);
/* Sends what the R2T that was received last asks for. */
void initiator_answer_r2t(struct initiator *initiator, const uint8_t *data);

/* Of the response that was received last, without the place of a bad field. */
scsi_outcome initiator_outcome(const struct initiator *initiator);
/* Moves the data of the only command in flight, and returns how it ended. */
scsi_outcome initiator_complete(struct initiator *initiator, uint32_t tag, void *data);
/* A whole command that writes, reads or does neither. */
scsi_outcome initiator_put(struct initiator *initiator, const uint8_t *cdb, const void *data,
                           uint32_t length);
scsi_outcome initiator_get(struct initiator *initiator, const uint8_t *cdb, void *data,
                           uint32_t length);
scsi_outcome initiator_run(struct initiator *initiator, const uint8_t *cdb);
/* Starts a PERSISTENT RESERVE OUT. */
uint32_t initiator_start_reserve(struct initiator *initiator, unsigned action, unsigned type,
                                 uint64_t key, uint64_t service_key);
scsi_outcome initiator_reserve(struct initiator *initiator, unsigned action, unsigned type,
                               uint64_t key, uint64_t service_key);
