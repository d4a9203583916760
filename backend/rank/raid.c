#include "backend/rank/raid.h"

#include <strings.h>

static const struct {
    const char *name;
    unsigned fewest_members;
} levels[] = {
    [RAID_JBOD] = {"jbod", 1}, [RAID_0] = {"raid0", 1}, [RAID_1] = {"raid1", 2},
    [RAID_10] = {"raid10", 4}, [RAID_5] = {"raid5", 3}, [RAID_6] = {"raid6", 4},
};

const char *raid_name(enum raid_level level)
{
    return (size_t)level < ARRAY_LENGTH(levels) ? levels[level].name : "unknown";
}

int raid_parse(const char *text, enum raid_level *level, struct error *error)
{
    for (size_t i = 0; i < ARRAY_LENGTH(levels); i++) {
        if (strcasecmp(text, levels[i].name) == 0) {
            *level = (enum raid_level)i;
            return 0;
        }
    }
    return error_set(error, EINVAL,
                     "'%s' is not a RAID level; use jbod, raid0, raid1, raid10, raid5 or raid6",
                     text);
}

int raid_check_members(enum raid_level level, unsigned members, struct error *error)
{
    if ((size_t)level >= ARRAY_LENGTH(levels))
        return error_set(error, EINVAL, "RAID level number %u is unknown", (unsigned)level);
    unsigned fewest = levels[level].fewest_members;
    if (members < fewest)
        return error_set(error, EINVAL, "%s needs at least %u device%s, but has %u",
                         raid_name(level), fewest, fewest == 1 ? "" : "s", members);
    if (members > RAID_MEMBERS_MAX)
        return error_set(error, EINVAL, "%s takes at most %u devices, but has %u", raid_name(level),
                         RAID_MEMBERS_MAX, members);
    if (level == RAID_10 && members % 2)
        return error_set(error, EINVAL, "raid10 needs an even number of devices, but has %u",
                         members);
    return 0;
}
