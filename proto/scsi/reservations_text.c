/* The form in which persistent reservations are stored. */
#include <inttypes.h>
#include <stdio.h>

#include "base/bytes.h"
#include "base/memory.h"
#include "proto/scsi/reservations.h"

#define TEXT_VERSION 1

char *scsi_reservations_to_text(const struct scsi_reservations *state, const uint8_t *disk_uuid)
{
    char *text = must_calloc(1, SCSI_RESERVATIONS_TEXT_MAX);
    char *end = text + SCSI_RESERVATIONS_TEXT_MAX, *at = text;
    at += snprintf(at, end - at, "%x %016" PRIx64 " %016" PRIx64 " %" PRIx32 " %x %x\n",
                   TEXT_VERSION, load_be64(disk_uuid), load_be64(disk_uuid + 8), state->generation,
                   state->type, state->persistence_asked);
    for (size_t i = 0; i < state->count; i++) {
        const struct scsi_registration *entry = &state->registrations[i];
        at += snprintf(at, end - at, "%" PRIx64 " %x %s\n", entry->key, entry->holds, entry->port);
    }
    return text;
}

/* A hexadecimal number and the separator after it. */
static bool take_number(const char **text, char separator, uint64_t most, uint64_t *value)
{
    size_t digits = strspn(*text, "0123456789abcdef");
    if (digits == 0 || digits > 16 || (*text)[digits] != separator)
        return false;
    *value = strtoull(*text, NULL, 16);
    *text += digits + 1;
    return *value <= most;
}

static bool take_registration(const char **text, struct scsi_reservations *state)
{
    struct scsi_registration entry = {0};
    uint64_t holds;
    if (!take_number(text, ' ', UINT64_MAX, &entry.key) || !take_number(text, ' ', 1, &holds))
        return false;
    size_t length = strcspn(*text, " \n");
    if (length == 0 || length >= sizeof entry.port || (*text)[length] != '\n')
        return false;
    entry.holds = holds;
    memcpy(entry.port, *text, length);
    *text += length + 1;
    if (!entry.key || state->count == SCSI_REGISTRATIONS_MAX ||
        scsi_find_registration(state, entry.port))
        return false;

    state->registrations = must_realloc(state->registrations, state->count + 1, sizeof entry);
    state->registrations[state->count++] = entry;
    return true;
}

static bool holders_fit_type(const struct scsi_reservations *state)
{
    size_t holders = 0;
    for (size_t i = 0; i < state->count; i++)
        holders += state->registrations[i].holds;
    if (!state->type)
        return holders == 0;
    return scsi_reservation_type_name(state->type) && holders > 0 &&
           holders == (scsi_sole_holder(state) ? 1 : state->count);
}

bool scsi_reservations_from_text(struct scsi_reservations *state, const uint8_t *disk_uuid,
                                 const char *text)
{
    uint64_t version, uuid_high, uuid_low, generation, type, persistence_asked;
    *state = (struct scsi_reservations){0};
    if (!take_number(&text, ' ', UINT64_MAX, &version) || version != TEXT_VERSION ||
        !take_number(&text, ' ', UINT64_MAX, &uuid_high) ||
        !take_number(&text, ' ', UINT64_MAX, &uuid_low) ||
        !take_number(&text, ' ', UINT32_MAX, &generation) ||
        !take_number(&text, ' ', SCSI_EXCLUSIVE_ALL, &type) ||
        !take_number(&text, '\n', 1, &persistence_asked))
        return false;
    if (uuid_high != load_be64(disk_uuid) || uuid_low != load_be64(disk_uuid + 8))
        return true;

    state->generation = generation;
    state->type = type;
    state->persistence_asked = persistence_asked;
    bool valid = true;
    while (valid && *text)
        valid = take_registration(&text, state);
    if (valid && holders_fit_type(state))
        return true;
    scsi_reservations_free(state);
    return false;
}
