/* iSCSI names, and how a volume gets its own. */
#pragma once

#include "base/error.h"

#define ISCSI_NAME_MAX 223
#define ISCSI_PREFIX_MAX 95 /* leaves room for the longest name of a snapshot */
/* The domain "internal" is set aside for private use, so this takes no one's name. */
#define ISCSI_DEFAULT_PREFIX "iqn.2026-12.internal.strided"

struct iscsi_name {
    char text[ISCSI_NAME_MAX + 1];
};

int iscsi_check_prefix(const char *prefix, struct error *error);

/*
 * "PREFIX:NAME", and "PREFIX:NAME:SNAP" for "NAME@SNAP", in lower case and with "-" for "_". No
 * volume has a colon in its name, so a snapshot never takes a volume's.
 */
struct iscsi_name iscsi_target_name(const char *prefix, const char *volume);

/* Names compare in lower case. False if it is empty, too long, or holds a space or control code. */
bool iscsi_name_parse(const char *text, struct iscsi_name *name);
