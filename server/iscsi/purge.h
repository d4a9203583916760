/*
 * A purge ends the commands of some sessions of one unit, and tells when none of their writes can
 * land any more. Task management, PREEMPT AND ABORT, logout and reinstatement are all purges.
 *
 * Each session is visited on its own loop, between two of its turns. So every command has either
 * reached the storage, and is waited for, or never will. A visit carries the session's id, not its
 * address: a session that has closed meanwhile had nothing left in flight.
 */
#pragma once

#include "server/iscsi/unit.h"

enum iscsi_purge_kind {
    PURGE_ABORT,
    PURGE_RESET, /* also releases a RESERVE and raises a unit attention */
    PURGE_END,   /* also releases a RESERVE, and closes every session but the purge's owner */
};

struct iscsi_purge {
    enum iscsi_purge_kind kind;
    struct loop *loop;
    _Atomic unsigned unfinished; /* the visits, and one for the owner */
    struct loop_task completion;
    void (*done)(struct iscsi_purge *purge);
};

/* `done` runs on `loop`, after iscsi_purge_seal(). The owner holds its connection until then. */
void iscsi_purge_init(struct iscsi_purge *purge, enum iscsi_purge_kind kind, struct loop *loop,
                      void (*done)(struct iscsi_purge *purge));
/* From any thread that holds the unit's lock. The aborted commands end with TASK ABORTED. */
void iscsi_purge_add(struct iscsi_purge *purge, const struct iscsi_nexus *nexus);
/* Visits the owner now, so that its later commands are spared. They end with no response. */
void iscsi_purge_add_owner(struct iscsi_purge *purge, struct iscsi_nexus *nexus);
/* Only waits, for the commands that the owner has aborted itself. */
void iscsi_purge_await_owner(struct iscsi_purge *purge, struct iscsi_nexus *nexus);
/* Nothing more will be added. */
void iscsi_purge_seal(struct iscsi_purge *purge);
