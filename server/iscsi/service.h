/* What all sessions of the target share. */
#pragma once

#include "base/thread.h"
#include "cache/volume.h"
#include "server/iscsi/iscsi.h"
#include "server/iscsi/lockout.h"

struct iscsi {
    struct storage *storage;
    char *name_prefix;
    unsigned stall_timeout_ms;
    struct workers *workers; /* they store reservations */
    struct lockout *lockout;

    struct mutex lock; /* taken at login and logout, before a unit's */
    struct list units;

    /* Written only while buffers are short, so its cache line is otherwise shared at no cost. */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t spilled_bytes;

    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t logins;
    _Atomic uint64_t refused_logins, digest_errors, rejected_pdus, failed_commands;
    _Atomic uint64_t reservation_conflicts, aborted_commands, resets, refused_commands;
};
