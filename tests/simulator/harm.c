#include "tests/simulator/harm.h"

#include <stdio.h>
#include <string.h>

#define HARMS_MAX 8
#define LOOK_NS (50 * NS_PER_MS)
#define SHRUNK_BYTES (8 * MIB)

static const char *const descriptions[HARM_KIND_COUNT] = {
    [HARM_DIES] = "dies",
    [HARM_DIES_IN_A_WRITE] = "will die in a write",
    [HARM_SHRINKS] = "shrinks",
    [HARM_COMES_BACK_BLANK] = "is swapped for a blank disk",
    [HARM_FAILS] = "fails for a while",
    [HARM_FAILS_ONE_WRITE] = "will fail a write",
    [HARM_FAILS_ONE_FLUSH] = "will fail a flush",
    [HARM_IS_UNPLUGGED] = "is unplugged",
    [HARM_COMES_BACK_RENAMED] = "is unplugged, and will get a new name",
    [HARM_STALLS] = "stalls",
    [HARM_IS_SLOW] = "is slow",
    [HARM_FILLS_UP] = "has no room",
    [HARM_HAS_BAD_SECTORS] = "has bad sectors",
    [HARM_ROTS] = "rots",
    [HARM_LOSES_A_WRITE] = "will lose a write",
    [HARM_MISPLACES_A_WRITE] = "will misplace a write",
};

static struct harm harms[HARMS_MAX];
static size_t harm_count;

bool harm_plan(const char *disk, unsigned kinds, uint64_t offset, uint64_t length)
{
    enum harm_kind kind;

    kinds &= world.habits.harm_kinds;
    if (!kinds || harm_count == HARMS_MAX || harm_of(disk))
        return false;
    do
        kind = below(HARM_KIND_COUNT);
    while (!(kinds & HARM_BIT(kind)));

    struct harm *harm = &harms[harm_count++];
    *harm = (struct harm){.kind = kind, .offset = offset, .length = length};
    snprintf(harm->disk, sizeof harm->disk, "%s", disk);
    harm->comes_with_power_cut = chance(40);
    harm->due_ns = clock_now_ns() +
                   (harm->comes_with_power_cut ? 20 * NS_PER_S : between(0, 1500) * NS_PER_MS);
    return true;
}

const struct harm *harm_of(const char *disk)
{
    for (size_t i = 0; i < harm_count; i++)
        if (!strcmp(harms[i].disk, disk))
            return &harms[i];
    return NULL;
}

size_t harms_list(const struct harm **list)
{
    *list = harms;
    return harm_count;
}

bool harm_is_lasting(const struct harm *harm)
{
    return harm->began_ns && HARM_BIT(harm->kind) & HARMS_FATAL;
}

bool harms_are_over(void)
{
    for (size_t i = 0; i < harm_count; i++)
        if (harms[i].state != HARM_OVER)
            return false;
    return true;
}

bool harms_have_been_silent(void)
{
    for (size_t i = 0; i < harm_count; i++)
        if (harms[i].began_ns && HARM_BIT(harms[i].kind) & HARMS_SILENT)
            return true;
    return false;
}

void harms_forget(void)
{
    harm_count = 0;
}

static void add_bad_sectors(const char *name)
{
    for (uint64_t count = any_scale(16); count; count--)
        sim_disk_add_bad_sectors(world.disks, name, sim_disk_recent_place(world.disks, name),
                                 round_up(any_scale(TRACK_BYTES), SEGMENT_BYTES));
}

/* Near where the disk is busy, or the write would land where nothing is. */
static void misplace_a_write(const struct harm *harm)
{
    uint64_t place = sim_disk_recent_place(world.disks, harm->disk);
    uint64_t offset = max_u64(harm->offset, place - min_u64(place, 2 * MIB));
    uint64_t end = min_u64(offset + 4 * MIB, harm->offset + harm->length);

    if (offset < end)
        sim_disk_lie(world.disks, harm->disk, SIM_MISPLACES_WRITE, offset, end - offset);
}

static void inflict(const struct harm *harm)
{
    struct sim_disks *disks = world.disks;
    const char *name = harm->disk;

    switch (harm->kind) {
    case HARM_DIES:
    case HARM_FAILS:
        return sim_disk_fail(disks, name);
    case HARM_DIES_IN_A_WRITE:
        return sim_disks_fail_write(disks, name, any_scale(40), SIM_FOR_GOOD);
    case HARM_SHRINKS:
        return sim_disk_resize(disks, name, SHRUNK_BYTES);
    case HARM_FAILS_ONE_WRITE:
        return sim_disks_fail_write(disks, name, any_scale(40), SIM_ONCE);
    case HARM_FAILS_ONE_FLUSH:
        return sim_disks_fail_flush(disks, name, any_scale(10), SIM_ONCE);
    case HARM_COMES_BACK_BLANK:
    case HARM_COMES_BACK_RENAMED:
    case HARM_IS_UNPLUGGED:
        return sim_disk_unplug(disks, name);
    case HARM_STALLS:
        return sim_disk_stall(disks, name);
    case HARM_IS_SLOW:
        return sim_disk_slow_down(disks, name, between(5, 100) * NS_PER_MS);
    case HARM_FILLS_UP:
        return sim_disk_fill_up(disks, name);
    case HARM_HAS_BAD_SECTORS:
        return add_bad_sectors(name);
    case HARM_ROTS:
        return (void)sim_disk_rot(disks, name, harm->offset, harm->length,
                                  (unsigned)any_scale(100));
    case HARM_LOSES_A_WRITE:
        return sim_disk_lie(disks, name, SIM_LOSES_WRITE, harm->offset, harm->length);
    case HARM_MISPLACES_A_WRITE:
        return misplace_a_write(harm);
    case HARM_KIND_COUNT:
        return;
    }
}

/* A crash may cut this and end() short, so each can be repeated. */
static void begin(struct harm *harm)
{
    narrate("%s %s", harm->disk, descriptions[harm->kind]);
    harm->began_ns = clock_now_ns();
    harm->due_ns = harm->began_ns + ONE_OF(uint64_t, 100, 1000, 4000, 4000, 25000) * NS_PER_MS;
    harm->state = HARM_AT_WORK;
    world.tally->harms++;
    world.may_have_mismatches |= harms_have_been_silent();
    inflict(harm);
}

static void end(struct harm *harm)
{
    struct sim_disks *disks = world.disks;

    if (harm->kind == HARM_DIES_IN_A_WRITE || harm->kind == HARM_FAILS_ONE_WRITE)
        sim_disks_fail_write(disks, NULL, 0, SIM_ONCE);
    if (harm->kind == HARM_FAILS_ONE_FLUSH)
        sim_disks_fail_flush(disks, NULL, 0, SIM_ONCE);
    if (harm->kind == HARM_COMES_BACK_BLANK)
        sim_disk_wipe(disks, harm->disk);
    if (harm->kind == HARM_HAS_BAD_SECTORS)
        sim_disk_clear_bad_sectors(disks, harm->disk);
    if (harm->kind == HARM_COMES_BACK_RENAMED && strlen(harm->disk) + 1 < sizeof harm->disk) {
        char name[DISK_NAME_BYTES];
        snprintf(name, sizeof name, "%.*s'", (int)sizeof name - 2, harm->disk);
        sim_disk_rename(disks, harm->disk, name);
        memcpy(harm->disk, name, sizeof name);
    }
    if (!harm_is_lasting(harm) || harm->kind == HARM_COMES_BACK_BLANK)
        sim_disk_heal(disks, harm->disk);
    harm->state = HARM_OVER;
    narrate("%s is left alone", harm->disk);
}

void *harms_run(void *unused)
{
    (void)unused;
    for (;; thread_sleep(between(1, LOOK_NS)))
        for (struct harm *harm = harms; harm < harms + harm_count; harm++)
            if (harm->state != HARM_OVER && harm->due_ns <= clock_now_ns())
                (harm->state == HARM_PLANNED ? begin : end)(harm);
    return NULL;
}

void harms_meet_power_cut(void)
{
    for (struct harm *harm = harms; harm < harms + harm_count; harm++)
        if (harm->state == HARM_PLANNED && harm->comes_with_power_cut)
            begin(harm);
}

void harms_end_now(void)
{
    for (struct harm *harm = harms; harm < harms + harm_count; harm++) {
        if (harm->state == HARM_AT_WORK)
            end(harm);
        harm->state = HARM_OVER;
    }
}

void harm_make_good(const struct harm *harm)
{
    harms[harm - harms].began_ns = 0;
}
