/* The RAID levels, which ranks and stride logs both use. The numbers are kept on disk. */
#pragma once

#include "base/error.h"

enum raid_level {
    RAID_JBOD,
    RAID_0,
    RAID_1,
    RAID_10,
    RAID_5,
    RAID_6,
};

#define RAID_MEMBERS_MAX 32

const char *raid_name(enum raid_level level);
int raid_parse(const char *text, enum raid_level *level, struct error *error);
/* Fails, saying what is needed, if the level cannot be made of that many members. */
int raid_check_members(enum raid_level level, unsigned members, struct error *error);
