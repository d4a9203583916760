/* The commands for volumes and caches, one after another, beside the clients. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "cache/admin/settings.h"
#include "sim/scheduler.h"
#include "tests/simulator/actors.h"
#include "tests/simulator/draw.h"
#include "tests/simulator/inventory.h"

static struct error error;
static uint64_t began;

/* Whether it succeeded. `also_allowed` is an error that the state of things may explain. */
static bool judge(int result, int also_allowed)
{
    world.tally->commands++;
    sim_note((uint64_t)result);
    if (result)
        narrate("  refused: %s", error.text);
    if (!result || result == also_allowed)
        return !result;
    if (result == -ENOSPC && (world.habits.is_tight || is_excused(began)))
        return false;
    expect(result == -EIO && is_excused(began), "the command failed: %s", error.text);
    world.tally->excused_errors++;
    return false;
}

/* After an I/O error nobody knows what the command did, until the next start tells. */
static bool decide(int result, int also_allowed)
{
    bool accepted = judge(result, also_allowed);
    if (result == -EIO)
        life_crash();
    inventory_decide(accepted);
    return accepted;
}

static uint64_t draw_size(void)
{
    const struct region *regions;
    size_t count = regions_list(&regions);
    struct region region = regions[chance(70) ? count - 1 : below(count)];

    if (chance(50))
        return region.offset + round_up(between(1, region.length), SECTOR_BYTES);
    return region.offset + region.length + round_down(any_scale(TIB), SECTOR_BYTES);
}

/* Few names, so that they come back. */
static struct export_name draw_name(const char *prefix, const char *suffix)
{
    struct export_name name;
    snprintf(name.text, sizeof name.text, "%s%s%" PRIu64, prefix, suffix, below(12));
    return name;
}

static bool has_room(size_t count)
{
    return inventory_now()->count + count <= SUBJECTS_MAX;
}

static bool asks_for(const struct drawn_settings *settings, const char *key, const char *value)
{
    const char *found = setting_find(settings_of(settings), key);
    return found && !strcmp(found, value);
}

static void expect_settings(struct manners *manners, const struct drawn_settings *settings)
{
    if (asks_for(settings, "sync", "flush"))
        manners->syncs_since = MOMENT_NEVER;
    if (asks_for(settings, "read-only", "yes"))
        manners->read_only_until = MOMENT_NEVER;
}

static void confirm_settings(struct manners *manners, const struct drawn_settings *settings)
{
    if (asks_for(settings, "sync", "always"))
        manners->syncs_since = moment_now();
    if (asks_for(settings, "read-only", "no"))
        manners->read_only_until = moment_now();
}

/* The instance "extra" comes and goes. */
static int error_of_settings(const struct drawn_settings *settings)
{
    return asks_for(settings, "cache", "extra") ? -ENOENT : 0;
}

static void add_volume(const struct subject *snapshot)
{
    struct export_name name = draw_name("v", "");
    struct drawn_settings settings = settings_draw(SETTINGS_OF_VOLUME, 30);
    if (!has_room(1) || inventory_find(name.text))
        return;

    struct subject *subject =
        proposal_add(inventory_propose(false), snapshot ? snapshot->size_bytes : draw_size());
    struct manners *manners = subject->manners;
    subject->name = name;
    subject->image = snapshot ? NULL : image_create();
    subject->copy_of = snapshot ? snapshot->image : NULL;
    expect_settings(manners, &settings);
    narrate("volume %s %s %s %" PRIu64 "%s", snapshot ? "clone" : "create",
            snapshot ? snapshot->name.text : "", name.text, subject->size_bytes,
            settings_text(settings_of(&settings)));
    int result = snapshot ? storage_clone_volume(world.storage, snapshot->name.text, name.text,
                                                 settings_of(&settings), &error)
                          : storage_create_volume(world.storage, name.text, subject->size_bytes,
                                                  settings_of(&settings), &error);
    if (decide(result, error_of_settings(&settings)))
        confirm_settings(manners, &settings);
}

void administrator_create_volume(void)
{
    began = moment_now();
    add_volume(NULL);
}

static void create(const struct subject *unused)
{
    (void)unused;
    add_volume(NULL);
}

static void take_snapshots(const struct subject *first)
{
    const struct subject *volumes[] = {first, inventory_pick(false)};
    size_t count = volumes[1] != first && chance(40) ? 2 : 1;
    struct export_name snapshot = draw_name("s", ""), wholes[2];
    const char *names[2];

    for (size_t i = 0; i < count; i++) {
        names[i] = volumes[i]->name.text;
        snprintf(wholes[i].text, sizeof wholes[i].text, "%.60s@%.60s", names[i], snapshot.text);
        if (!has_room(count) || inventory_find(wholes[i].text))
            return;
    }
    struct inventory *proposal = inventory_propose(false);
    for (size_t i = 0; i < count; i++) {
        struct subject *subject = proposal_add(proposal, volumes[i]->size_bytes);
        subject->name = wholes[i];
        subject->origin = volumes[i]->number;
        subject->copy_of = volumes[i]->image;
        narrate("volume snapshot %s", wholes[i].text);
    }
    decide(storage_snapshot_volumes(world.storage, names, count, snapshot.text, &error), 0);
}

static void roll_back(const struct subject *snapshot)
{
    const struct subject *volume = inventory_find_number(snapshot->origin);
    if (!volume)
        return;
    struct subject *entry = proposal_entry(inventory_propose(true), volume);
    entry->size_bytes = snapshot->size_bytes;
    entry->copy_of = snapshot->image;
    narrate("volume rollback %s", snapshot->name.text);
    decide(storage_rollback_volume(world.storage, snapshot->name.text, &error), -EBUSY);
}

static void resize(const struct subject *volume)
{
    uint64_t size_bytes = draw_size();
    bool shrinks = size_bytes < volume->size_bytes;
    proposal_entry(inventory_propose(shrinks), volume)->size_bytes = size_bytes;
    narrate("volume resize %s %" PRIu64, volume->name.text, size_bytes);
    decide(storage_resize_volume(world.storage, volume->name.text, size_bytes, &error),
           shrinks ? -EBUSY : 0);
}

static void rename_family(const struct subject *volume)
{
    struct export_name name = draw_name("v", "");
    struct inventory *proposal = inventory_propose(true);
    int also_allowed = -EBUSY;

    for (struct subject *entry = proposal->subjects; entry < proposal->subjects + proposal->count;
         entry++)
        if (entry->number == volume->number || entry->origin == volume->number) {
            struct export_name old = entry->name;
            snprintf(entry->name.text, sizeof entry->name.text, "%.60s%.60s", name.text,
                     strchrnul(old.text, '@'));
            if (inventory_find(entry->name.text))
                also_allowed = -EEXIST;
        }
    if (also_allowed == -EEXIST) {
        inventory_decide(false);
        return;
    }
    narrate("volume rename %s %s", volume->name.text, name.text);
    decide(storage_rename_volume(world.storage, volume->name.text, name.text, &error), -EBUSY);
}

static void delete_subject(const struct subject *subject)
{
    proposal_remove(inventory_propose(true), subject);
    narrate("volume delete %s", subject->name.text);
    int result = storage_delete_volume(world.storage, subject->name.text, &error);
    expect(result != -ENOSPC, "a full pool cannot delete: %s", error.text);
    decide(result, world.is_calm ? 0 : -EBUSY);
}

void administrator_delete_all(void)
{
    began = moment_now();
    while (inventory_now()->count)
        delete_subject(&inventory_now()->subjects[below(inventory_now()->count)]);
}

static void set_volume(const struct subject *volume)
{
    struct drawn_settings settings = settings_draw(SETTINGS_OF_VOLUME, 30);
    expect_settings(volume->manners, &settings);
    narrate("volume set %s%s", volume->name.text, settings_text(settings_of(&settings)));
    if (judge(storage_set_volume(world.storage, volume->name.text, settings_of(&settings), &error),
              error_of_settings(&settings)))
        confirm_settings(volume->manners, &settings);
}

static void store_property(const struct subject *subject)
{
    struct volume *volume;
    char text[24];

    expect(!volume_open(world.storage, subject->name.text, &volume), "%s is gone",
           subject->name.text);
    proposal_entry(inventory_propose(false), subject)->stamp = began;
    snprintf(text, sizeof text, "%" PRIu64, began);
    narrate("a property of %s becomes %s", subject->name.text, text);
    int result = volume_store_property(volume, STAMP_KEY, text);
    volume_close(volume);
    error_format(&error, -result, "%s", strerror(-result));
    decide(result, 0);
}

static void warm(const struct subject *subject)
{
    const struct region *regions;
    size_t count = regions_list(&regions);
    struct region region = regions[below(count)];
    if (region.offset >= subject->size_bytes)
        return;
    narrate("volume warm %s", subject->name.text);
    judge(storage_warm_volume(world.storage, subject->name.text, region.offset,
                              min_u64(region.length, subject->size_bytes - region.offset), &error),
          0);
}

/* What a backup skips as unchanged must be the same as in the snapshot. */
static void list_changes(const struct subject *snapshot)
{
    const struct subject *subject = inventory_find_number(snapshot->origin);
    struct volume_extent extents[32];
    struct volume *volume, *since;
    if (!subject)
        return;

    expect(!volume_open(world.storage, subject->name.text, &volume) &&
               !volume_open(world.storage, snapshot->name.text, &since),
           "%s or its volume is gone", snapshot->name.text);
    uint64_t reading = reading_begin(), end = min_u64(subject->size_bytes, snapshot->size_bytes);
    for (uint64_t offset = 0; offset < end;) {
        size_t count =
            volume_changes(volume, since, offset, end - offset, extents, ARRAY_LENGTH(extents));
        for (size_t i = 0; i < count; offset += extents[i++].length)
            expect(extents[i].flags & VOLUME_EXTENT_CHANGED ||
                       images_may_agree(subject->image, snapshot->image, reading, offset,
                                        extents[i].length),
                   "a change since %s is not listed, after %" PRIu64, snapshot->name.text, offset);
    }
    reading_end(reading);
    volume_close(since);
    volume_close(volume);
}

static void drain(const struct subject *unused)
{
    (void)unused;
    narrate("drain");
    if (judge(storage_drain(world.storage, &error), 0))
        for (size_t i = 0; i < inventory_now()->count; i++)
            image_flush(inventory_now()->subjects[i].image, began);
}

static void manage_cache(const struct subject *unused)
{
    const char *name = ONE_OF(const char *, "default", "other", "extra");
    struct drawn_settings drawn = settings_draw(SETTINGS_OF_CACHE, 30);
    struct setting_list settings = settings_of(&drawn);
    int absent = strcmp(name, "extra") ? 0 : -ENOENT;

    (void)unused;
    switch (below(5)) {
    case 0:
        drawn.items[settings.count++] = (struct setting){"ram", "4M"};
        narrate("cache create extra%s", settings_text(settings));
        judge(storage_create_cache(world.storage, "extra", settings, NULL, false, &error), -EEXIST);
        break;
    case 1: {
        narrate("cache delete extra");
        int result = storage_delete_cache(world.storage, "extra", &error);
        judge(result, result == -EBUSY ? -EBUSY : -ENOENT);
        break;
    }
    case 2:
        narrate("cache set %s%s", name, settings_text(settings));
        judge(storage_set_cache(world.storage, name, settings, NULL, false, &error), absent);
        break;
    default:
        narrate("cache drop %s", name);
        judge(storage_drop_cache(world.storage, name, &error), absent);
    }
}

static void set_journal(const struct subject *unused)
{
    struct drawn_settings settings = settings_draw(SETTINGS_OF_JOURNAL, 50);
    (void)unused;
    narrate("journal set%s", settings_text(settings_of(&settings)));
    judge(storage_set_journal(world.storage, settings_of(&settings), &error), 0);
}

enum operand {
    NOTHING,
    A_VOLUME,
    A_SNAPSHOT,
    EITHER
};

static const struct command {
    void (*run)(const struct subject *subject);
    enum operand operand;
    unsigned weight;
} commands[] = {
    {create, NOTHING, 2},        {take_snapshots, A_VOLUME, 8}, {add_volume, A_SNAPSHOT, 3},
    {roll_back, A_SNAPSHOT, 3},  {resize, A_VOLUME, 3},         {rename_family, A_VOLUME, 1},
    {delete_subject, EITHER, 6}, {set_volume, A_VOLUME, 5},     {store_property, A_VOLUME, 1},
    {warm, EITHER, 1},           {list_changes, A_SNAPSHOT, 2}, {drain, NOTHING, 5},
    {manage_cache, NOTHING, 5},  {set_journal, NOTHING, 1},
};

static void run_any_command(void)
{
    const struct command *command = commands;
    for (uint64_t i = 0, weights = 0; i < ARRAY_LENGTH(commands); i++)
        if (below(weights += commands[i].weight) < commands[i].weight)
            command = &commands[i];

    const struct subject *subject = inventory_pick(command->operand == A_SNAPSHOT ||
                                                   (command->operand == EITHER && chance(70)));
    began = moment_now();
    if (!inventory_pick(false))
        add_volume(NULL);
    else if (subject || command->operand == NOTHING)
        command->run(subject);
}

void *administrator_run(void *unused)
{
    (void)unused;
    for (uint64_t left = below(world.habits.commands_per_life + 1); left; left--) {
        thread_sleep(any_scale(200 * NS_PER_MS));
        run_any_command();
    }
    return NULL;
}
