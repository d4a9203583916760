/*
 * An iSCSI session, which is one connection. All of it belongs to that connection's loop and needs
 * no lock, except `nexus` (unit.h).
 *
 * Input stops only when the initiator does not take its replies, never because storage is slow or
 * buffers are short: a ping, or data that an earlier command waits for, may lie behind any PDU. The
 * command window holds the initiator back instead (task.h).
 */
#pragma once

#include "proto/iscsi/login.h"
#include "proto/iscsi/sequence.h"
#include "server/iscsi/purge.h"
#include "server/net/connection.h"

enum iscsi_phase {
    PHASE_LOGIN,
    PHASE_JOINING, /* the last login response waits for the sessions that this one replaces */
    PHASE_ACTIVE,
    PHASE_LEAVING, /* a logout or a cold reset waits for the commands in flight */
};

/* A text request and its response, either of which may span PDUs. */
struct iscsi_exchange {
    struct encoder request;
    uint32_t transfer_tag;  /* what a request that goes on with it must carry */
    bool listing;           /* SendTargets has more to send */
    struct iscsi_name only; /* the one target asked for, or empty */
    struct export_name last_listed;
};

/* The PDU whose data is being received straight into its task. */
struct iscsi_arrival {
    bool under_way;
    struct iscsi_task *task; /* NULL if the PDU is ignored */
    uint8_t *data;           /* NULL if its data is discarded */
    struct iscsi_frame frame;
    uint8_t header[ISCSI_HEADER_BYTES];
};

struct iscsi_session {
    struct connection *connection;
    struct iscsi *service;
    enum iscsi_phase phase;
    struct iscsi_digests digests;
    struct iscsi_sequence sequence;
    struct iscsi_arrival arrival;
    struct iscsi_nexus nexus; /* unused in discovery */
    struct scsi_disk disk;    /* as the initiator was last told */

    struct list tasks, spare_tasks; /* the first in order of arrival */
    unsigned task_count, waiting_count, ordered_count;
    unsigned awaited_count; /* of tasks that are aborted but still away */
    struct list drains;     /* done when that falls to 0 */
    unsigned management_count;
    uint32_t last_transfer_tag;
    bool timer_is_set, progressed; /* data came, or a discovery request, since it was set */

    struct iscsi_login login; /* holds the parameters for good */
    struct iscsi_purge joining;
    struct completion elders_caught_up;
    uint8_t login_response[ISCSI_HEADER_BYTES];
    struct encoder login_reply;
    struct iscsi_exchange exchange;
};

static inline struct iscsi_session *iscsi_session_of(struct iscsi_nexus *nexus)
{
    return container_of(nexus, struct iscsi_session, nexus);
}

static inline uint32_t iscsi_new_transfer_tag(struct iscsi_session *session)
{
    return ++session->last_transfer_tag & INT32_MAX;
}

/* From now on the session must make progress for as long as it owes anything. */
void iscsi_watch_for_stall(struct iscsi_session *session);

/* Each takes one whole request. */
void iscsi_take_login(struct iscsi_session *session, const uint8_t *request, const uint8_t *data);
void iscsi_take_text(struct iscsi_session *session, const uint8_t *request, const uint8_t *data);
void iscsi_take_management(struct iscsi_session *session, const uint8_t *request);
void iscsi_take_logout(struct iscsi_session *session, const uint8_t *request);

void iscsi_begin_login(struct iscsi_session *session);
bool iscsi_volume_admits(const struct iscsi_session *session, struct volume *volume);

/* Numbers the header, and copies it and the data. */
void iscsi_send(struct iscsi_session *session, const uint8_t *header, const void *data,
                size_t length);
void iscsi_send_reject(struct iscsi_session *session, const uint8_t *request,
                       enum iscsi_reject_reason reason);
/* A SCSI Response. `needed_bytes` is the data that the CDB asks the initiator for. */
void iscsi_send_status(struct iscsi_session *session, const uint8_t *command, scsi_outcome outcome,
                       uint32_t needed_bytes, uint32_t mismatch_at);
/* A command's data and good status. `put` is connection_send() or connection_send_borrowed(). */
void iscsi_send_data(struct iscsi_session *session, const uint8_t *command,
                     const struct iovec *parts, uint32_t length,
                     void (*put)(struct connection *connection, const void *data, size_t length));
