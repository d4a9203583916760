#include "tests/simulator/inventory.h"

#include <inttypes.h>
#include <string.h>

#include "base/memory.h"
#include "tests/simulator/transfer.h"

static struct {
    struct inventory now, proposed;
    bool has_proposal, excludes_clients;
    uint64_t proposed_at;
    unsigned last_number;
} model;

const struct inventory *inventory_now(void)
{
    return &model.now;
}

const struct subject *inventory_find(const char *name)
{
    for (size_t i = 0; i < model.now.count; i++)
        if (!strcmp(model.now.subjects[i].name.text, name))
            return &model.now.subjects[i];
    return NULL;
}

const struct subject *inventory_find_number(unsigned number)
{
    for (size_t i = 0; i < model.now.count; i++)
        if (model.now.subjects[i].number == number)
            return &model.now.subjects[i];
    return NULL;
}

const struct subject *inventory_pick(bool snapshot)
{
    const struct subject *picked = NULL;
    for (size_t i = 0, seen = 0; i < model.now.count; i++)
        if ((model.now.subjects[i].origin != 0) == snapshot && below(++seen) == 0)
            picked = &model.now.subjects[i];
    return picked;
}

struct inventory *inventory_propose(bool excludes_clients)
{
    model.proposed = model.now;
    model.has_proposal = true;
    model.excludes_clients = excludes_clients;
    model.proposed_at = reading_begin();
    return &model.proposed;
}

struct subject *proposal_add(struct inventory *proposal, uint64_t size_bytes)
{
    struct subject *subject = &proposal->subjects[proposal->count++];
    *subject = (struct subject){.number = ++model.last_number,
                                .size_bytes = size_bytes,
                                .manners = must_calloc(1, sizeof *subject->manners)};
    subject->manners->syncs_since = MOMENT_NEVER;
    return subject;
}

struct subject *proposal_entry(struct inventory *proposal, const struct subject *subject)
{
    struct subject *entry = proposal->subjects;
    while (entry->number != subject->number)
        entry++;
    return entry;
}

void proposal_remove(struct inventory *proposal, const struct subject *subject)
{
    struct subject *entry = proposal_entry(proposal, subject);
    *entry = proposal->subjects[--proposal->count];
}

static void take_copies(void)
{
    for (size_t i = 0; i < model.proposed.count; i++) {
        struct subject *subject = &model.proposed.subjects[i];
        if (subject->copy_of)
            subject->image = image_copy(subject->copy_of, model.proposed_at);
        subject->copy_of = NULL;
    }
}

/* Clients may have written where a volume would have grown to. */
static void adopt(const struct inventory *inventory)
{
    model.now = *inventory;
    model.has_proposal = false;
    for (size_t i = 0; i < model.now.count; i++)
        image_cut(model.now.subjects[i].image, model.now.subjects[i].size_bytes);
}

static uint64_t stamp_of(struct volume *volume)
{
    AUTO_FREE char *text = volume_get_property(volume, STAMP_KEY);
    return text ? strtoull(text, NULL, 10) : 0;
}

static bool pool_lists(const struct inventory *inventory)
{
    AUTO_FREE struct export_name *names = NULL;
    bool matches = volume_list_names(world.storage, &names) == inventory->count;

    for (size_t i = 0; matches && i < inventory->count; i++) {
        const struct subject *subject = &inventory->subjects[i];
        struct volume *volume;
        if (volume_open(world.storage, subject->name.text, &volume))
            return false;
        matches = volume_size(volume) == subject->size_bytes && stamp_of(volume) == subject->stamp;
        volume_close(volume);
    }
    return matches;
}

void inventory_decide(bool accepted)
{
    if (accepted)
        take_copies();
    reading_end(model.proposed_at);
    adopt(accepted ? &model.proposed : &model.now);
    expect(pool_lists(&model.now), "the pool's list of volumes is not what the command left");
}

bool inventory_open(const struct subject *wanted, struct subject *subject, struct volume **volume)
{
    struct export_name name = wanted->name;
    uint64_t proposed_before = model.has_proposal ? 0 : model.proposed_at;

    if (volume_open(world.storage, name.text, volume)) {
        expect(model.proposed_at != proposed_before, "%s cannot be opened", name.text);
        return false;
    }
    const struct subject *found = inventory_find(name.text);
    if (!found || (model.has_proposal && model.excludes_clients)) {
        volume_close(*volume);
        return false;
    }
    *subject = *found;
    return true;
}

bool inventory_lose_process(void)
{
    bool was_cut_off = model.has_proposal && model.proposed_at;
    if (was_cut_off) {
        take_copies();
        model.proposed_at = 0;
    }
    return was_cut_off;
}

enum verdict {
    AGREES,
    DIFFERS,
    UNREADABLE
};

static enum verdict compare(const struct subject *subject, bool must_agree, bool is_durable)
{
    static _Alignas(SEGMENT_BYTES) uint8_t data[MIB];
    const struct region *regions;
    enum verdict verdict = AGREES;
    struct volume *volume;

    expect(!volume_open(world.storage, subject->name.text, &volume), "%s is gone",
           subject->name.text);
    for (size_t i = 0, count = regions_list(&regions); i < count; i++) {
        uint64_t end = min_u64(regions[i].offset + regions[i].length, subject->size_bytes);
        for (uint64_t offset = regions[i].offset; offset < end && !verdict; offset += sizeof data) {
            uint64_t length = min_u64(sizeof data, end - offset), began = moment_now();
            if (transfer_read(volume, offset, length, data)) {
                verdict = UNREADABLE;
            } else if (must_agree) {
                image_expect(subject->image, subject->name.text, began, offset, length, data);
                image_settle(subject->image, offset, length, data, is_durable);
            } else if (!image_allows(subject->image, began, offset, length, data)) {
                verdict = DIFFERS;
            }
        }
    }
    volume_close(volume);
    return verdict;
}

bool subject_audit(const struct subject *subject, bool is_durable)
{
    return compare(subject, true, is_durable || subject->origin) == AGREES;
}

/* A rollback need not show in the list. If the contents suit both outcomes, either will do. */
static bool contents_are_as_proposed(void)
{
    for (size_t i = 0; i < model.proposed.count; i++) {
        const struct subject *subject = &model.proposed.subjects[i];
        const struct subject *old = inventory_find_number(subject->number);
        if (!old || old->image == subject->image)
            continue;
        enum verdict verdict = compare(subject, false, false);
        if (verdict == UNREADABLE)
            life_crash();
        return verdict == AGREES;
    }
    return true;
}

void inventory_recover(void)
{
    struct error error;

    if (model.has_proposal) {
        /* After a kill, the outcome could still change in a power cut. Any command prevents that.
         */
        uint64_t began = moment_now();
        if (storage_set_journal(world.storage, (struct setting_list){0}, &error)) {
            expect(is_excused(began), "cannot sync the journal: %s", error.text);
            life_crash();
        }
        bool accepted =
            pool_lists(&model.proposed) && (!pool_lists(&model.now) || contents_are_as_proposed());
        narrate("the command that was cut off %s", accepted ? "took effect" : "came to nothing");
        adopt(accepted ? &model.proposed : &model.now);
    }
    expect(pool_lists(&model.now), "the pool's list of volumes has changed by itself");
}
