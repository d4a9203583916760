/*
 * The iSCSI target: each volume and snapshot is a target with one disk at LUN 0.
 *
 *     iscsi_start(storage, &options, &iscsi, &error);     before any port opens
 *     net_listen(net, &address, &iscsi_protocol, iscsi, &error);
 *     ...
 *     net_stop(net);
 *     iscsi_stop(iscsi);
 *
 * Start it even if it gets no port: stored reservations bind NBD clients too.
 */
#pragma once

#include "base/error.h"
#include "base/stats.h"
#include "proto/iscsi/names.h"
#include "proto/scsi/reservations.h"

/* Zero stands for the default in each field. */
struct iscsi_options {
    const char *name_prefix;   /* must pass iscsi_check_prefix(); it is copied */
    unsigned stall_timeout_ms; /* for an initiator that owes data, or idles in discovery */
};

struct iscsi;
struct net_protocol;
struct storage;

extern const struct net_protocol iscsi_protocol;

/* Also puts every stored reservation back in force. */
int iscsi_start(struct storage *storage, const struct iscsi_options *options, struct iscsi **iscsi,
                struct error *error);
/* No connection may be left. NULL is ignored. */
void iscsi_stop(struct iscsi *iscsi);

/* The figures of the kind "iscsi". */
void iscsi_report(struct iscsi *iscsi, struct stats_sink *sink);
struct iscsi_name iscsi_name_of_volume(const struct iscsi *iscsi, const char *volume);

struct iscsi_reservations {
    char reserved_by[SCSI_PORT_NAME_BYTES]; /* the port that holds a RESERVE, or empty */
    struct scsi_reservations persistent;    /* the caller calls scsi_reservations_free() */
};

int iscsi_get_reservations(struct iscsi *iscsi, const char *volume,
                           struct iscsi_reservations *reservations, struct error *error);
/* Removes every reservation and registration of a volume. Blocks until that is durable. */
int iscsi_clear_reservations(struct iscsi *iscsi, const char *volume, struct error *error);
