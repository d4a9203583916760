#include "server/iscsi/unit.h"

#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/iscsi/purge.h"

#define ADMINISTRATOR UINT64_MAX /* in place of the id of a nexus */
#define RESERVATIONS_KEY ".reservations"
_Static_assert(SCSI_RESERVATIONS_TEXT_MAX <= VOLUME_PROPERTY_MAX, "reservations fit a property");

/*
 * The modes that guard data. An initiator sets them once and does not look again: after WCE=0 it
 * sends no more flushes. So they outlast its session, a reset and a restart.
 */
#define STORED_MODES (SCSI_MODE_WRITE_THROUGH | SCSI_MODE_WRITE_PROTECT)
#define MODES_KEY ".modes"

static struct iscsi_nexus *nexus_of(struct list *node)
{
    return container_of(node, struct iscsi_nexus, link);
}

/* A NULL nexus is a client of another protocol. */
static enum scsi_access access_of(const struct iscsi_unit *unit, const struct iscsi_nexus *nexus)
{
    if (unit->unreadable || (unit->reserver && unit->reserver != nexus))
        return SCSI_ACCESS_IDENTIFY;
    return scsi_reservations_leave(&unit->persistent, nexus ? nexus->port : "");
}

/* The caller holds the unit's lock. */
static void publish(struct iscsi_unit *unit, struct volume *volume)
{
    list_for_each (node, &unit->nexuses) {
        nexus_of(node)->access = access_of(unit, nexus_of(node));
        nexus_of(node)->modes = unit->modes;
    }
    enum scsi_access left = access_of(unit, NULL);
    if (left == SCSI_ACCESS_WRITE)
        volume_set_fence(volume, VOLUME_FENCE_NONE);
    else
        volume_set_fence(volume, left == SCSI_ACCESS_READ ? VOLUME_FENCE_WRITES : VOLUME_FENCE_ALL);
}

/* A text that is not understood counts as write-through, which is safe whatever was meant. */
static unsigned load_modes(struct volume *volume)
{
    AUTO_FREE char *text = volume_get_property(volume, MODES_KEY);
    if (!text)
        return 0;
    char *end;
    unsigned long modes = strtoul(text, &end, 16);
    return *end ? SCSI_MODE_WRITE_THROUGH : modes & STORED_MODES;
}

static int store_modes(struct volume *volume, unsigned modes)
{
    char text[16];
    snprintf(text, sizeof text, "%x", modes & STORED_MODES);
    return volume_store_property(volume, MODES_KEY, modes & STORED_MODES ? text : NULL);
}

static struct iscsi_unit *load(struct volume *volume)
{
    struct iscsi_unit *unit = must_calloc(1, sizeof *unit);
    snprintf(unit->name, sizeof unit->name, "%s", volume_name(volume));
    mutex_init_long(&unit->change_lock);
    mutex_init(&unit->lock);
    list_init(&unit->nexuses);
    unit->modes = load_modes(volume);

    AUTO_FREE char *text = volume_get_property(volume, RESERVATIONS_KEY);
    if (text && !scsi_reservations_from_text(&unit->persistent, volume_uuid(volume), text)) {
        unit->unreadable = true;
        log_limited(LOG_LEVEL_ERROR,
                    "iscsi: the reservations of volume %s cannot be read, so no client may use it; "
                    "remove them with 'volume unreserve %s'",
                    unit->name, unit->name);
    }
    publish(unit, volume);
    return unit;
}

/* The volume stays open until the unit is put back, so its name cannot pass to another. */
static struct iscsi_unit *get_unit(struct iscsi *iscsi, struct volume *volume)
{
    struct iscsi_unit *unit = NULL;
    SCOPED_LOCK(&iscsi->lock);
    list_for_each (node, &iscsi->units)
        if (strcmp(container_of(node, struct iscsi_unit, link)->name, volume_name(volume)) == 0)
            unit = container_of(node, struct iscsi_unit, link);
    if (!unit) {
        unit = load(volume);
        list_append(&iscsi->units, &unit->link);
    }
    unit->references++;
    return unit;
}

static void put_unit(struct iscsi *iscsi, struct iscsi_unit *unit)
{
    SCOPED_LOCK(&iscsi->lock);
    if (--unit->references)
        return;
    list_remove(&unit->link);
    scsi_reservations_free(&unit->persistent);
    mutex_destroy(&unit->lock);
    mutex_destroy(&unit->change_lock);
    free(unit);
}

void iscsi_restore_fences(struct iscsi *iscsi)
{
    AUTO_FREE struct export_name *names = NULL;
    size_t count = volume_list_names(iscsi->storage, &names);
    for (size_t i = 0; i < count; i++) {
        struct volume *volume;
        if (volume_open(iscsi->storage, names[i].text, &volume))
            continue;
        put_unit(iscsi, get_unit(iscsi, volume));
        volume_close(volume);
    }
}

static bool join(struct iscsi_unit *unit, struct iscsi_nexus *nexus, struct iscsi_purge *replaced)
{
    SCOPED_LOCK(&unit->lock);
    if (unit->unreadable)
        return false;
    list_for_each (node, &unit->nexuses) {
        nexus_of(node)->later_logins++;
        if (strcmp(nexus_of(node)->port, nexus->port) == 0)
            iscsi_purge_add(replaced, nexus_of(node));
    }
    nexus->unit = unit;
    nexus->attentions = SCSI_ATTENTION_NEW_NEXUS;
    nexus->access = access_of(unit, nexus);
    nexus->modes = unit->modes;
    list_append(&unit->nexuses, &nexus->link);
    return true;
}

bool iscsi_unit_attach(struct iscsi *iscsi, struct iscsi_nexus *nexus, struct iscsi_purge *replaced)
{
    struct iscsi_unit *unit = get_unit(iscsi, nexus->volume);
    if (join(unit, nexus, replaced))
        return true;
    put_unit(iscsi, unit);
    return false;
}

void iscsi_unit_note_login(struct iscsi_nexus *nexus)
{
    SCOPED_LOCK(&nexus->unit->lock);
    list_for_each (node, &nexus->unit->nexuses)
        if (node != &nexus->link)
            nexus_of(node)->later_logins++;
}

void iscsi_unit_detach(struct iscsi *iscsi, struct iscsi_nexus *nexus)
{
    iscsi_unit_release(nexus);
    mutex_lock(&nexus->unit->lock);
    list_remove(&nexus->link);
    mutex_unlock(&nexus->unit->lock);
    put_unit(iscsi, nexus->unit);
    nexus->unit = NULL;
}

struct iscsi_nexus *iscsi_unit_find(struct iscsi_unit *unit, uint64_t id)
{
    SCOPED_LOCK(&unit->lock);
    list_for_each (node, &unit->nexuses)
        if (nexus_of(node)->id == id)
            return nexus_of(node);
    return NULL;
}

void iscsi_unit_purge_others(struct iscsi_nexus *nexus, struct iscsi_purge *purge)
{
    SCOPED_LOCK(&nexus->unit->lock);
    list_for_each (node, &nexus->unit->nexuses)
        if (node != &nexus->link)
            iscsi_purge_add(purge, nexus_of(node));
}

static void set_modes(struct iscsi_nexus *author, unsigned modes)
{
    struct iscsi_unit *unit = author->unit;
    SCOPED_LOCK(&unit->lock);
    if (unit->modes == modes)
        return;
    unit->modes = modes;
    publish(unit, author->volume);
    list_for_each (node, &unit->nexuses)
        if (node != &author->link)
            nexus_of(node)->attentions |= SCSI_ATTENTION_MODES_CHANGED;
}

scsi_outcome iscsi_unit_select_modes(struct iscsi_nexus *nexus, const uint8_t *cdb,
                                     const uint8_t *list, size_t length)
{
    struct iscsi_unit *unit = nexus->unit;
    SCOPED_LOCK(&unit->change_lock);
    unsigned before = nexus->modes, after = before;
    scsi_outcome outcome = scsi_select_modes(cdb, list, length, &after);
    if (outcome)
        return outcome;

    if ((before ^ after) & STORED_MODES) {
        /* Storing flushes the writes before it. Those that come meanwhile must flush themselves. */
        set_modes(nexus, before | (after & SCSI_MODE_WRITE_THROUGH));
        int result = store_modes(nexus->volume, after);
        if (result) {
            set_modes(nexus, before);
            log_limited(LOG_LEVEL_ERROR, "iscsi: cannot store the modes of volume %s: %s",
                        unit->name, strerror(-result));
            return SCSI_WRITE_ERROR;
        }
    }
    set_modes(nexus, after);
    return SCSI_GOOD;
}

void iscsi_unit_reset_modes(struct iscsi_nexus *nexus)
{
    SCOPED_LOCK(&nexus->unit->lock);
    nexus->unit->modes &= STORED_MODES;
    publish(nexus->unit, nexus->volume);
}

/* The two kinds of reservation exclude each other (SPC-2, section 5.5.1). */
static bool has_registrations(const struct iscsi_unit *unit)
{
    return unit->persistent.count || unit->storing;
}

scsi_outcome iscsi_unit_reserve(struct iscsi_nexus *nexus)
{
    struct iscsi_unit *unit = nexus->unit;
    SCOPED_LOCK(&unit->lock);
    if (has_registrations(unit) || (unit->reserver && unit->reserver != nexus))
        return SCSI_CONFLICT;
    unit->reserver = nexus;
    publish(unit, nexus->volume);
    return SCSI_GOOD;
}

scsi_outcome iscsi_unit_release(struct iscsi_nexus *nexus)
{
    struct iscsi_unit *unit = nexus->unit;
    SCOPED_LOCK(&unit->lock);
    if (unit->reserver == nexus) {
        unit->reserver = NULL;
        publish(unit, nexus->volume);
    }
    return has_registrations(unit) ? SCSI_CONFLICT : SCSI_GOOD;
}

scsi_outcome iscsi_unit_report_reservations(struct iscsi_nexus *nexus, const uint8_t *cdb,
                                            struct encoder *reply)
{
    SCOPED_LOCK(&nexus->unit->lock);
    if (nexus->unit->reserver)
        return SCSI_CONFLICT;
    scsi_reservations_report(&nexus->unit->persistent, cdb, reply);
    return SCSI_GOOD;
}

struct change {
    struct scsi_reservations after;
    enum scsi_reservation_action action;
    uint64_t author_id;
    struct iscsi_purge *preempted;
};

/* Attentions come first, so that an initiator learns why before it meets a conflict. */
static void notify(struct iscsi_unit *unit, const struct change *change)
{
    list_for_each (node, &unit->nexuses) {
        struct iscsi_nexus *nexus = nexus_of(node);
        if (nexus->id != change->author_id)
            nexus->attentions |= scsi_reservations_notice(&unit->persistent, &change->after,
                                                          change->action, nexus->port);
    }
}

static void abort_preempted(struct iscsi_unit *unit, const struct scsi_reservations *before,
                            const struct change *change)
{
    list_for_each (node, &unit->nexuses) {
        struct iscsi_nexus *nexus = nexus_of(node);
        if (nexus->id != change->author_id && scsi_find_registration(before, nexus->port) &&
            !scsi_find_registration(&unit->persistent, nexus->port))
            iscsi_purge_add(change->preempted, nexus);
    }
}

/* No one sees the new state before it is durable. The caller holds `change_lock`. */
static int commit(struct iscsi_unit *unit, struct volume *volume, struct change *change)
{
    AUTO_FREE char *text = scsi_reservations_to_text(&change->after, volume_uuid(volume));
    int result = volume_store_property(volume, RESERVATIONS_KEY, text);

    SCOPED_LOCK(&unit->lock);
    unit->storing = false;
    if (result) {
        scsi_reservations_free(&change->after);
        return result;
    }
    notify(unit, change);
    struct scsi_reservations before = unit->persistent;
    unit->persistent = change->after;
    unit->unreadable = false;
    if (change->author_id == ADMINISTRATOR)
        unit->reserver = NULL;
    publish(unit, volume);
    if (change->action == SCSI_PREEMPT_AND_ABORT)
        abort_preempted(unit, &before, change);
    scsi_reservations_free(&before);
    return 0;
}

scsi_outcome iscsi_unit_change_reservations(struct iscsi_nexus *nexus, const uint8_t *cdb,
                                            const uint8_t *list, size_t length,
                                            struct iscsi_purge *preempted)
{
    struct iscsi_unit *unit = nexus->unit;
    struct change change = {
        .action = scsi_reservation_action_of(cdb), .author_id = nexus->id, .preempted = preempted};
    SCOPED_LOCK(&unit->change_lock);

    mutex_lock(&unit->lock);
    scsi_reservations_copy(&change.after, &unit->persistent);
    scsi_outcome outcome =
        unit->reserver ? SCSI_CONFLICT
                       : scsi_reservations_change(&change.after, nexus->port, cdb, list, length);
    unit->storing = outcome == SCSI_GOOD;
    mutex_unlock(&unit->lock);
    if (outcome) {
        scsi_reservations_free(&change.after);
        return outcome;
    }

    int result = commit(unit, nexus->volume, &change);
    if (result)
        log_limited(LOG_LEVEL_ERROR, "iscsi: cannot store the reservations of volume %s: %s",
                    unit->name, strerror(-result));
    return result ? SCSI_WRITE_ERROR : SCSI_GOOD;
}

static int open_by_name(struct iscsi *iscsi, const char *name, struct volume **volume,
                        struct error *error)
{
    int result = volume_open(iscsi->storage, name, volume);
    if (result == -ENOENT)
        return error_set(error, ENOENT, "there is no volume '%s'; see 'volume list'", name);
    return result ? error_set(error, -result, "cannot open '%s': %s", name, strerror(-result)) : 0;
}

int iscsi_get_reservations(struct iscsi *iscsi, const char *volume,
                           struct iscsi_reservations *reservations, struct error *error)
{
    struct volume *opened;
    int result = open_by_name(iscsi, volume, &opened, error);
    if (result)
        return result;

    struct iscsi_unit *unit = get_unit(iscsi, opened);
    mutex_lock(&unit->lock);
    if (unit->unreadable) {
        result = error_set(error, EIO,
                           "the reservations of '%s' cannot be read; remove them with "
                           "'volume unreserve %s'",
                           volume, volume);
    } else {
        snprintf(reservations->reserved_by, sizeof reservations->reserved_by, "%s",
                 unit->reserver ? unit->reserver->port : "");
        scsi_reservations_copy(&reservations->persistent, &unit->persistent);
    }
    mutex_unlock(&unit->lock);
    put_unit(iscsi, unit);
    volume_close(opened);
    return result;
}

int iscsi_clear_reservations(struct iscsi *iscsi, const char *volume, struct error *error)
{
    struct volume *opened;
    int result = open_by_name(iscsi, volume, &opened, error);
    if (result)
        return result;

    struct iscsi_unit *unit = get_unit(iscsi, opened);
    mutex_lock(&unit->change_lock);
    struct change change = {.after.generation = unit->persistent.generation + 1,
                            .action = SCSI_CLEAR,
                            .author_id = ADMINISTRATOR};
    result = commit(unit, opened, &change);
    mutex_unlock(&unit->change_lock);
    put_unit(iscsi, unit);
    volume_close(opened);
    if (result)
        return error_set(error, -result, "cannot store the reservations of '%s': %s; see 'status'",
                         volume, strerror(-result));
    return 0;
}
