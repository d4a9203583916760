#include "proto/scsi/reservations.h"

#include <stdio.h>

#include "base/bytes.h"
#include "base/memory.h"

#define LIST_BYTES 24

enum list_flags {
    PERSIST = 0x01,
    SPECIFY_PORTS = 0x08,
};

struct request {
    const char *port;
    struct scsi_registration *own; /* NULL if the port is not registered */
    uint64_t key, service_key;
    unsigned scope_and_type; /* the only scope is 0, so a valid value is a type */
};

void scsi_reservations_copy(struct scsi_reservations *to, const struct scsi_reservations *from)
{
    *to = *from;
    to->registrations = must_calloc(from->count + 1, sizeof *to->registrations);
    for (size_t i = 0; i < from->count; i++)
        to->registrations[i] = from->registrations[i];
}

void scsi_reservations_free(struct scsi_reservations *state)
{
    free(state->registrations);
    *state = (struct scsi_reservations){0};
}

const char *scsi_reservation_type_name(unsigned type)
{
    static const char *const names[] = {
        [SCSI_WRITE_EXCLUSIVE] = "write-exclusive",
        [SCSI_EXCLUSIVE] = "exclusive",
        [SCSI_WRITE_EXCLUSIVE_REGISTRANTS] = "write-exclusive-registrants-only",
        [SCSI_EXCLUSIVE_REGISTRANTS] = "exclusive-registrants-only",
        [SCSI_WRITE_EXCLUSIVE_ALL] = "write-exclusive-all-registrants",
        [SCSI_EXCLUSIVE_ALL] = "exclusive-all-registrants",
    };
    return type < ARRAY_LENGTH(names) ? names[type] : NULL;
}

static bool admits_registrants(enum scsi_reservation_type type)
{
    return type >= SCSI_WRITE_EXCLUSIVE_REGISTRANTS;
}

static bool is_held_by_all(enum scsi_reservation_type type)
{
    return type >= SCSI_WRITE_EXCLUSIVE_ALL;
}

struct scsi_registration *scsi_find_registration(const struct scsi_reservations *state,
                                                 const char *port)
{
    for (size_t i = 0; i < state->count; i++)
        if (strcmp(state->registrations[i].port, port) == 0)
            return &state->registrations[i];
    return NULL;
}

struct scsi_registration *scsi_sole_holder(const struct scsi_reservations *state)
{
    for (size_t i = 0; i < state->count && !is_held_by_all(state->type); i++)
        if (state->registrations[i].holds)
            return &state->registrations[i];
    return NULL;
}

enum scsi_access scsi_reservations_leave(const struct scsi_reservations *state, const char *port)
{
    const struct scsi_registration *own = scsi_find_registration(state, port);
    if (!state->type || (own && (own->holds || admits_registrants(state->type))))
        return SCSI_ACCESS_WRITE;
    bool bars_only_writes = state->type == SCSI_WRITE_EXCLUSIVE ||
                            state->type == SCSI_WRITE_EXCLUSIVE_REGISTRANTS ||
                            state->type == SCSI_WRITE_EXCLUSIVE_ALL;
    return bars_only_writes ? SCSI_ACCESS_READ : SCSI_ACCESS_STATUS;
}

static void set_reservation(struct scsi_reservations *state, enum scsi_reservation_type type,
                            const char *port)
{
    state->type = type;
    for (size_t i = 0; i < state->count; i++) {
        struct scsi_registration *entry = &state->registrations[i];
        entry->holds = type && (is_held_by_all(type) || strcmp(entry->port, port) == 0);
    }
}

/* A reservation ends with its last holder. */
static void remove_registration(struct scsi_reservations *state, struct scsi_registration *entry)
{
    state->count--;
    memmove(entry, entry + 1, (state->registrations + state->count - entry) * sizeof *entry);
    for (size_t i = 0; i < state->count; i++)
        if (state->registrations[i].holds)
            return;
    state->type = SCSI_NOT_RESERVED;
}

static scsi_outcome do_register(struct scsi_reservations *state, const struct request *request)
{
    if (request->own && request->service_key) {
        request->own->key = request->service_key;
    } else if (request->own) {
        remove_registration(state, request->own);
    } else if (request->service_key) {
        if (state->count == SCSI_REGISTRATIONS_MAX)
            return SCSI_TOO_MANY_REGISTRATIONS;
        state->registrations =
            must_realloc(state->registrations, state->count + 1, sizeof *state->registrations);
        struct scsi_registration *entry = &state->registrations[state->count++];
        *entry = (struct scsi_registration){.key = request->service_key,
                                            .holds = is_held_by_all(state->type)};
        snprintf(entry->port, sizeof entry->port, "%s", request->port);
    }
    return SCSI_GOOD;
}

static scsi_outcome reserve(struct scsi_reservations *state, const struct request *request)
{
    if (!scsi_reservation_type_name(request->scope_and_type))
        return scsi_bad_cdb_byte(2);
    if (state->type && (!request->own->holds || state->type != request->scope_and_type))
        return SCSI_CONFLICT;
    set_reservation(state, request->scope_and_type, request->port);
    return SCSI_GOOD;
}

static scsi_outcome release(struct scsi_reservations *state, const struct request *request)
{
    if (!request->own->holds)
        return SCSI_GOOD;
    if (state->type != request->scope_and_type)
        return SCSI_BAD_RELEASE;
    set_reservation(state, SCSI_NOT_RESERVED, "");
    return SCSI_GOOD;
}

static scsi_outcome preempt(struct scsi_reservations *state, const struct request *request)
{
    uint64_t victim = request->service_key;
    const struct scsi_registration *holder = scsi_sole_holder(state);
    if (!victim && !is_held_by_all(state->type))
        return SCSI_BAD_PARAMETER;
    bool takes_over = !victim || (holder && holder->key == victim);
    if (takes_over && !scsi_reservation_type_name(request->scope_and_type))
        return scsi_bad_cdb_byte(2);

    bool found = false;
    for (size_t i = state->count; i-- > 0;) {
        struct scsi_registration *entry = &state->registrations[i];
        if (victim && entry->key != victim)
            continue;
        found = true;
        if (!takes_over || strcmp(entry->port, request->port) != 0)
            remove_registration(state, entry);
    }
    if (takes_over)
        set_reservation(state, request->scope_and_type, request->port);
    return found ? SCSI_GOOD : SCSI_CONFLICT;
}

static scsi_outcome perform(struct scsi_reservations *state, enum scsi_reservation_action action,
                            const struct request *request)
{
    if (action == SCSI_REGISTER_ANYWAY)
        return do_register(state, request);
    if (request->key != (request->own ? request->own->key : 0))
        return SCSI_CONFLICT;
    if (action == SCSI_REGISTER)
        return do_register(state, request);
    if (!request->own)
        return SCSI_CONFLICT;

    switch (action) {
    case SCSI_RESERVE:
        return reserve(state, request);
    case SCSI_RELEASE:
        return release(state, request);
    case SCSI_CLEAR:
        state->count = 0;
        state->type = SCSI_NOT_RESERVED;
        return SCSI_GOOD;
    default:
        return preempt(state, request);
    }
}

scsi_outcome scsi_reservations_change(struct scsi_reservations *state, const char *port,
                                      const uint8_t *cdb, const uint8_t *list, size_t length)
{
    if (length >= LIST_BYTES && list[20] & SPECIFY_PORTS)
        return SCSI_BAD_PARAMETER;
    if (length != LIST_BYTES)
        return SCSI_BAD_PARAMETER_LENGTH;

    enum scsi_reservation_action action = scsi_reservation_action_of(cdb);
    struct request request = {
        .port = port,
        .own = scsi_find_registration(state, port),
        .key = load_be64(list),
        .service_key = load_be64(list + 8),
        .scope_and_type = cdb[2],
    };
    scsi_outcome outcome = perform(state, action, &request);
    if (outcome)
        return outcome;
    if (action != SCSI_RESERVE && action != SCSI_RELEASE)
        state->generation++;
    if (action == SCSI_REGISTER || action == SCSI_REGISTER_ANYWAY)
        state->persistence_asked = list[20] & PERSIST;
    return SCSI_GOOD;
}

unsigned scsi_reservations_notice(const struct scsi_reservations *before,
                                  const struct scsi_reservations *after,
                                  enum scsi_reservation_action action, const char *port)
{
    if (!scsi_find_registration(before, port))
        return 0;
    if (action == SCSI_CLEAR)
        return SCSI_ATTENTION_RESERVATIONS_PREEMPTED;
    if (!scsi_find_registration(after, port))
        return SCSI_ATTENTION_REGISTRATION_PREEMPTED;
    if (!before->type || before->type == after->type)
        return 0;
    bool retyped = after->type != SCSI_NOT_RESERVED;
    return retyped || admits_registrants(before->type) ? SCSI_ATTENTION_RESERVATIONS_RELEASED : 0;
}
