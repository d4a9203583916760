/*
 * A thin SCSI disk (SPC-4, SBC-3) with no storage and no transport.
 *
 * scsi_decode() checks a CDB against a description of the disk and says what is to be done, in
 * bytes. The caller moves the data and does the I/O. Commands that only describe the disk are
 * answered here too. Nothing in this file keeps state.
 */
#pragma once

#include "base/codec.h"
#include "proto/scsi/sense.h"

#define SCSI_CDB_BYTES 16
#define SCSI_TRANSFER_BYTES_MAX (4 * MIB)
/* Small enough that one HDD writes it well within an initiator's time-out. */
#define SCSI_WRITE_SAME_BYTES_MAX (512 * MIB)

/* What MODE SELECT can change. 0 is the default. The values are stored in pools. */
enum scsi_modes {
    SCSI_MODE_WRITE_THROUGH = 1,
    SCSI_MODE_DESCRIPTOR_SENSE = 2,
    SCSI_MODE_WRITE_PROTECT = 4,
};

struct scsi_disk {
    bool present; /* false for a LUN that has no disk */
    bool read_only;
    unsigned modes;
    uint64_t blocks;
    const uint8_t *uuid; /* 16 bytes */
    const char *target_name;
};

/* What a command needs, and what a reservation leaves to an initiator. Each includes the last. */
enum scsi_access {
    SCSI_ACCESS_IDENTIFY,
    SCSI_ACCESS_STATUS,
    SCSI_ACCESS_READ,
    SCSI_ACCESS_WRITE,
};

enum scsi_action {
    SCSI_DO_NOTHING,
    SCSI_DO_DESCRIBE, /* scsi_describe() has the answer */
    SCSI_DO_REQUEST_SENSE,
    SCSI_DO_MODE_SELECT,
    SCSI_DO_READ,
    SCSI_DO_WRITE,
    SCSI_DO_OR,
    SCSI_DO_VERIFY, /* compares with the data, if any, repeated as often as it takes */
    SCSI_DO_WRITE_AND_VERIFY,
    SCSI_DO_COMPARE_AND_WRITE,
    SCSI_DO_WRITE_SAME, /* with no data, zeros */
    SCSI_DO_UNMAP,
    SCSI_DO_FLUSH,
    SCSI_DO_PREFETCH,
    SCSI_DO_LBA_STATUS,
    SCSI_DO_RESERVE,
    SCSI_DO_RELEASE,
    SCSI_DO_RESERVATION_IN,
    SCSI_DO_RESERVATION_OUT,
};

struct scsi_command {
    /* These three are set even if decoding fails. */
    enum scsi_action action;
    enum scsi_access access;
    bool ignores_attention;

    bool fua, unmap, compares;
    uint64_t offset, length; /* the range on the disk, in bytes */
    uint32_t data_out_bytes;
    uint32_t data_in_bytes; /* the most that may be returned */
};

scsi_outcome scsi_decode(const uint8_t *cdb, const struct scsi_disk *disk,
                         struct scsi_command *command);
/*
 * The initiator will send `offered_bytes`, whatever the CDB says. A write is cut down to the whole
 * blocks on offer; where a wrong size leaves the meaning in doubt, the command fails.
 */
scsi_outcome scsi_fit_data_out(struct scsi_command *command, uint32_t offered_bytes);

/* Replies are whole. The caller cuts them to `data_in_bytes`. */
scsi_outcome scsi_describe(const uint8_t *cdb, const struct scsi_disk *disk, struct encoder *reply);
void scsi_report_sense(const uint8_t *cdb, scsi_outcome outcome, struct encoder *reply);
/* Adds a run to the reply to GET LBA STATUS. */
void scsi_report_extent(struct encoder *reply, uint64_t lba, uint32_t blocks, bool mapped);

/* Changes `modes` only if the whole list is valid. */
scsi_outcome scsi_select_modes(const uint8_t *cdb, const uint8_t *list, size_t length,
                               unsigned *modes);

/* Checks every range of an UNMAP parameter list, and counts them. */
scsi_outcome scsi_check_unmap(const uint8_t *list, size_t length, uint64_t disk_blocks,
                              size_t *count);
void scsi_unmap_range(const uint8_t *list, size_t index, uint64_t *offset, uint64_t *length);
