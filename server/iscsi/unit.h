/*
 * A logical unit: what the sessions of one volume share. It exists while the volume has a session.
 *
 * Those sessions run on different loops, and a command never takes the unit's lock to learn whether
 * it may run. Whoever changes the unit publishes the result instead, into atomic fields of each
 * nexus and into the volume's fence. What cannot be published, the end of commands that are under
 * way, is brought about by a purge (purge.h).
 */
#pragma once

#include "server/iscsi/service.h"
#include "server/net/loop.h"

struct iscsi_purge;

/* A session's place in its unit. */
struct iscsi_nexus {
    /* Fixed while it is attached. */
    struct iscsi_unit *unit;
    struct volume *volume;
    struct loop *loop;
    uint64_t id;
    char port[SCSI_PORT_NAME_BYTES];

    struct list link; /* the unit's lock */

    /* Read by the session's loop with no lock. Only that loop takes attentions away. */
    _Atomic unsigned attentions;
    _Atomic unsigned modes;
    _Atomic unsigned later_logins; /* rises as another login to the unit begins and ends */
    _Atomic enum scsi_access access;
};

struct iscsi_unit {
    struct list link; /* these two: the service's lock */
    unsigned references;
    char name[EXPORT_NAME_BYTES];

    /* Orders changes of `modes` and `persistent`. Held while they are stored, so by no loop. */
    struct mutex change_lock;

    struct mutex lock; /* all below */
    struct list nexuses;
    unsigned modes;
    const struct iscsi_nexus *reserver; /* by RESERVE */
    struct scsi_reservations persistent;
    bool storing;    /* a change of `persistent` is on its way to the disk */
    bool unreadable; /* what is stored is not understood, so all clients are kept out */
};

void iscsi_restore_fences(struct iscsi *iscsi);

/*
 * The caller has set `volume`, `loop`, `id` and `port`. Adds the port's older sessions to
 * `replaced`. False, with nothing attached, if the stored reservations cannot be read.
 */
bool iscsi_unit_attach(struct iscsi *iscsi, struct iscsi_nexus *nexus,
                       struct iscsi_purge *replaced);
/* Counts its login once more for the others, which may have read older commands since it attached.
 */
void iscsi_unit_note_login(struct iscsi_nexus *nexus);
void iscsi_unit_detach(struct iscsi *iscsi, struct iscsi_nexus *nexus);
/* NULL if it has left. Only the nexus's own loop may use the result. */
struct iscsi_nexus *iscsi_unit_find(struct iscsi_unit *unit, uint64_t id);
/* Adds every other nexus of the unit to the purge. */
void iscsi_unit_purge_others(struct iscsi_nexus *nexus, struct iscsi_purge *purge);

/* Blocks until the change is durable. */
scsi_outcome iscsi_unit_select_modes(struct iscsi_nexus *nexus, const uint8_t *cdb,
                                     const uint8_t *list, size_t length);
/* Those that are stored stay. */
void iscsi_unit_reset_modes(struct iscsi_nexus *nexus);

scsi_outcome iscsi_unit_reserve(struct iscsi_nexus *nexus);
scsi_outcome iscsi_unit_release(struct iscsi_nexus *nexus);
scsi_outcome iscsi_unit_report_reservations(struct iscsi_nexus *nexus, const uint8_t *cdb,
                                            struct encoder *reply);
/* Blocks until the change is durable. Adds those whose commands it aborts to `preempted`. */
scsi_outcome iscsi_unit_change_reservations(struct iscsi_nexus *nexus, const uint8_t *cdb,
                                            const uint8_t *list, size_t length,
                                            struct iscsi_purge *preempted);
