/*
 * Persistent reservations (SPC-4) as a plain value, with no lock and no storage.
 *
 * A change is made to a copy. The caller can then make the copy durable before anyone sees it, and
 * learns from the two states whom to tell. There is one target port, so the name of an initiator
 * port identifies a nexus.
 */
#pragma once

#include "proto/scsi/disk.h"

#define SCSI_PORT_NAME_BYTES 241 /* "NAME,i,0xISID" and its NUL; it holds no white space */
#define SCSI_REGISTRATIONS_MAX 120
#define SCSI_RESERVATIONS_TEXT_MAX (80 + SCSI_REGISTRATIONS_MAX * (SCSI_PORT_NAME_BYTES + 19))

enum scsi_reservation_type {
    SCSI_NOT_RESERVED = 0,
    SCSI_WRITE_EXCLUSIVE = 1,
    SCSI_EXCLUSIVE = 3,
    SCSI_WRITE_EXCLUSIVE_REGISTRANTS = 5,
    SCSI_EXCLUSIVE_REGISTRANTS = 6,
    SCSI_WRITE_EXCLUSIVE_ALL = 7,
    SCSI_EXCLUSIVE_ALL = 8,
};

enum scsi_reservation_action {
    SCSI_REGISTER,
    SCSI_RESERVE,
    SCSI_RELEASE,
    SCSI_CLEAR,
    SCSI_PREEMPT,
    SCSI_PREEMPT_AND_ABORT,
    SCSI_REGISTER_ANYWAY,
};

struct scsi_registration {
    uint64_t key;
    bool holds; /* with the two types for all registrants, every one does */
    char port[SCSI_PORT_NAME_BYTES];
};

/* All zeros is the empty state. */
struct scsi_reservations {
    uint32_t generation;
    enum scsi_reservation_type type;
    bool persistence_asked; /* APTPL */
    size_t count;
    struct scsi_registration *registrations;
};

void scsi_reservations_copy(struct scsi_reservations *to, const struct scsi_reservations *from);
void scsi_reservations_free(struct scsi_reservations *state);
/* NULL if the number is no type. */
const char *scsi_reservation_type_name(unsigned type);

struct scsi_registration *scsi_find_registration(const struct scsi_reservations *state,
                                                 const char *port);
/* The one holder; NULL if there is none, or if all registrants hold. */
struct scsi_registration *scsi_sole_holder(const struct scsi_reservations *state);
/* A port that is not registered, such as "", gets what strangers get. */
enum scsi_access scsi_reservations_leave(const struct scsi_reservations *state, const char *port);

static inline enum scsi_reservation_action scsi_reservation_action_of(const uint8_t *cdb)
{
    return cdb[1] & 0x1f;
}

/* PERSISTENT RESERVE OUT. On failure the state is as it was. */
scsi_outcome scsi_reservations_change(struct scsi_reservations *state, const char *port,
                                      const uint8_t *cdb, const uint8_t *list, size_t length);
/* The unit attention, or 0, that a change earns a port other than the one that made it. */
unsigned scsi_reservations_notice(const struct scsi_reservations *before,
                                  const struct scsi_reservations *after,
                                  enum scsi_reservation_action action, const char *port);
/* PERSISTENT RESERVE IN. */
void scsi_reservations_report(const struct scsi_reservations *state, const uint8_t *cdb,
                              struct encoder *reply);

/* The text of docs/format/reservations.md. The caller frees it. */
char *scsi_reservations_to_text(const struct scsi_reservations *state, const uint8_t *disk_uuid);
/* False if the text is not valid. That of another disk, such as a clone's origin, is no state. */
bool scsi_reservations_from_text(struct scsi_reservations *state, const uint8_t *disk_uuid,
                                 const char *text);
