/*
 * What befalls the disks. An *episode* is a few harms that the pool can bear together, or one
 * outage that it cannot. The next begins only once all are over and the pool is whole again.
 */
#pragma once

#include "tests/simulator/hardware.h"

enum harm_kind {
    /* The disk is lost for good. */
    HARM_DIES,
    HARM_DIES_IN_A_WRITE,
    HARM_SHRINKS,
    HARM_COMES_BACK_BLANK,
    /* It comes back with its data. */
    HARM_FAILS,
    HARM_FAILS_ONE_WRITE,
    HARM_FAILS_ONE_FLUSH,
    HARM_IS_UNPLUGGED,
    HARM_COMES_BACK_RENAMED,
    HARM_STALLS,
    HARM_IS_SLOW,
    HARM_FILLS_UP,
    HARM_HAS_BAD_SECTORS,
    /* It says nothing. */
    HARM_ROTS,
    HARM_LOSES_A_WRITE,
    HARM_MISPLACES_A_WRITE,
    HARM_KIND_COUNT,
};

#define HARM_BIT(kind) (1U << (kind))
#define HARMS_ALL (HARM_BIT(HARM_KIND_COUNT) - 1)
#define HARMS_FATAL (HARM_BIT(HARM_FAILS) - 1)
#define HARMS_SILENT (HARMS_ALL & ~(HARM_BIT(HARM_ROTS) - 1))

enum harm_state {
    HARM_PLANNED,
    HARM_AT_WORK,
    HARM_OVER,
};

struct harm {
    enum harm_kind kind;
    enum harm_state state;
    char disk[DISK_NAME_BYTES]; /* its present name */
    uint64_t offset, length;    /* where silent harm may be done */
    uint64_t due_ns;            /* of the next state */
    uint64_t began_ns;
    bool comes_with_power_cut;
};

/* Adds one of `kinds` to the episode, if the seed has any of them and the disk has none yet. */
bool harm_plan(const char *disk, unsigned kinds, uint64_t offset, uint64_t length);
/* NULL if the episode spares that disk. */
const struct harm *harm_of(const char *disk);
size_t harms_list(const struct harm **list);
/* It cannot be trusted again, though the pool may not know. */
bool harm_is_lasting(const struct harm *harm);
/* A new disk has taken the path of the lost one. */
void harm_make_good(const struct harm *harm);
bool harms_are_over(void);
/* Some disk of the episode has done harm without a word. */
bool harms_have_been_silent(void);
void harms_forget(void);

/* A thread of each life, which begins and ends harms when they are due. */
void *harms_run(void *unused);
void harms_meet_power_cut(void);
/* Ends those at work, and calls off the others. */
void harms_end_now(void);
