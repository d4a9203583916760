/* What a run of the simulator has been through. */
#pragma once

#include "base/util.h"

#define TALLY_ROWS(ROW)                                                                            \
    ROW(kills, "kills")                                                                            \
    ROW(power_cuts, "power cuts")                                                                  \
    ROW(crashes_in_recovery, "crashes in a start")                                                 \
    ROW(crashes_in_commands, "crashes in a command")                                               \
    ROW(stops, "clean stops")                                                                      \
    ROW(moves, "moves without the SSDs")                                                           \
    ROW(lost_journals, "lost journals")                                                            \
    ROW(damaged_reads, "reads of places beyond repair")                                            \
    ROW(requests, "requests")                                                                      \
    ROW(cancellations, "cancelled requests")                                                       \
    ROW(refusals, "writes refused by a full pool")                                                 \
    ROW(excused_errors, "errors during outages")                                                   \
    ROW(commands, "commands")                                                                      \
    ROW(harms, "faults of disks")                                                                  \
    ROW(repairs, "repairs")                                                                        \
    ROW(ram_hit_bytes, "bytes read from RAM")                                                      \
    ROW(ssd_hit_bytes, "bytes read from stride logs")                                              \
    ROW(miss_bytes, "bytes read from ranks")

struct tally {
#define FIELD(name, text) uint64_t name;
    TALLY_ROWS(FIELD)
#undef FIELD
    uint64_t digest; /* of one seed */
};

static inline uint64_t tally_crashes(const struct tally *tally)
{
    return tally->kills + tally->power_cuts;
}
