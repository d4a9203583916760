/*
 * The volumes and snapshots that the pool must have. One command runs at a time. It proposes the
 * next inventory, and if a crash cuts it off, the next start must show one or the other whole.
 */
#pragma once

#include "tests/simulator/image.h"

#define SUBJECTS_MAX 8
#define STAMP_KEY ".stamp"

/* Shared by the entries for one volume in both inventories. */
struct manners {
    uint64_t syncs_since;     /* the moment from which `sync` is surely "always" */
    uint64_t read_only_until; /* a write that began before then may be refused */
};

/* A volume or a snapshot. */
struct subject {
    struct export_name name;
    unsigned number, origin; /* the origin is 0 for a volume */
    uint64_t size_bytes;
    uint64_t stamp; /* the value of a property, or 0 for none */
    struct manners *manners;
    struct image *image;
    struct image *copy_of; /* in a proposal: its image is a copy, taken when the command ends */
};

struct inventory {
    struct subject subjects[SUBJECTS_MAX];
    size_t count;
};

const struct inventory *inventory_now(void);
const struct subject *inventory_find(const char *name);
const struct subject *inventory_find_number(unsigned number);
/* NULL if there is none of that kind. */
const struct subject *inventory_pick(bool snapshot);

/* Returns a copy to change. `excludes_clients` if it may replace or end what they have opened. */
struct inventory *inventory_propose(bool excludes_clients);
struct subject *proposal_add(struct inventory *proposal, uint64_t size_bytes);
struct subject *proposal_entry(struct inventory *proposal, const struct subject *subject);
void proposal_remove(struct inventory *proposal, const struct subject *subject);
void inventory_decide(bool accepted);

/* Opens one for a client, unless a command is in the way. The entry is a copy. */
bool inventory_open(const struct subject *wanted, struct subject *subject, struct volume **volume);

/* Before the images hear of a power cut. True if a command was cut off. */
bool inventory_lose_process(void);
/* After a start: finds out what became of that command, and compares the pool's list. */
void inventory_recover(void);
/* Reads all that was ever written, while no client runs. False after an error in an outage. */
bool subject_audit(const struct subject *subject, bool is_durable);
