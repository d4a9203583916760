/*
 * The volume API over one array, for the tests that include this: its definitions take the
 * place of the cache's. The test decides what hits, what fails, and when requests complete.
 */
#pragma once

#include <stdatomic.h>
#include <string.h>

#include "base/memory.h"
#include "base/thread.h"
#include "base/workers.h"
#include "cache/volume.h"

#define SCRIPTED_BYTES (48 * MIB)
#define NOWHERE UINT64_MAX

static struct volume {
    uint8_t *bytes;
    struct workers *workers;
    atomic_uint hit_percent;     /* also the share of other requests that complete on the spot */
    _Atomic uint64_t bad_offset; /* a request that covers it fails with `bad_error` */
    atomic_int bad_error;
    _Atomic enum volume_fence fence;
    atomic_int every_error; /* of all requests, and of storing a property */
    char *_Atomic stored;   /* the property ".reservations" */
    char *_Atomic stored_modes;
    atomic_uint open_count, waiting_count, fua_count, flush_count, cancel_count, claim_count;
    _Atomic uint64_t pins, dice;
    struct mutex gate; /* while the test holds it, nothing that left the loop completes */
} scripted;

static bool scripted_hit(void)
{
    return hash_u64(++scripted.dice) % 100 < scripted.hit_percent;
}

static void scripted_perform(struct volume_request *request)
{
    uint8_t *place = scripted.bytes + request->offset;

    request->error = 0;
    scripted.fua_count += request->flags & VOLUME_FUA;
    scripted.flush_count += request->operation == VOLUME_FLUSH;
    if (scripted.every_error)
        request->error = scripted.every_error;
    else if (scripted.bad_offset - request->offset < request->length)
        request->error = scripted.bad_error;
    else if (request->operation == VOLUME_READ)
        memcpy(request->data, place, request->length);
    else if (request->operation == VOLUME_WRITE)
        memcpy(place, request->data, request->length);
    else if (request->operation == VOLUME_ZERO)
        memset(place, 0, request->length);
}

static void scripted_complete(struct job *job)
{
    struct volume_request *request = container_of(job, struct volume_request, state);

    mutex_lock(&scripted.gate);
    scripted_perform(request);
    scripted.waiting_count--;
    mutex_unlock(&scripted.gate);
    request->done(request);
}

bool volume_submit(struct volume *volume, struct volume_request *request)
{
    if (scripted_hit()) {
        scripted_perform(request);
        return true;
    }
    volume->waiting_count++;
    workers_post(volume->workers, (struct job *)request->state, scripted_complete);
    return false;
}

/* As if it came too late: the request completes when the test lets it. */
void volume_cancel(struct volume_request *request)
{
    (void)request;
    scripted.cancel_count++;
}

void volume_claim(struct volume *volume, struct volume_claim *claim)
{
    (void)claim;
    volume->claim_count++;
}

void volume_release_claim(struct volume *volume, struct volume_claim *claim)
{
    (void)claim;
    volume->claim_count--;
}

size_t volume_read_pinned(struct volume *volume, uint64_t offset, size_t length,
                          struct iovec *parts)
{
    size_t count = 0;

    if (!scripted_hit() || volume->every_error || volume->bad_offset - offset < length)
        return 0;
    for (uint64_t end = offset + length; offset < end; offset += parts[count++].iov_len)
        parts[count] = (struct iovec){volume->bytes + offset,
                                      min_u64(end, round_up(offset + 1, SEGMENT_BYTES)) - offset};
    volume->pins += count;
    return count;
}

void volume_unpin(const void *address)
{
    scripted.pins -= (size_t)((const uint8_t *)address - scripted.bytes) < SCRIPTED_BYTES;
}

int volume_open(struct storage *storage, const char *name, struct volume **opened)
{
    (void)storage;
    if (strcmp(name, "vol") != 0)
        return -ENOENT;
    scripted.open_count++;
    *opened = &scripted;
    return 0;
}

void volume_close(struct volume *volume)
{
    volume->open_count--;
}

size_t volume_list_names(struct storage *storage, struct export_name **names)
{
    (void)storage;
    *names = must_calloc(1, sizeof **names);
    **names = (struct export_name){"vol"};
    return 1;
}

const char *volume_name(const struct volume *volume)
{
    (void)volume;
    return "vol";
}

uint64_t volume_size(const struct volume *volume)
{
    (void)volume;
    return SCRIPTED_BYTES;
}

bool volume_is_read_only(const struct volume *volume)
{
    (void)volume;
    return false;
}

static char *_Atomic *scripted_property(struct volume *volume, const char *key)
{
    return strcmp(key, ".modes") == 0 ? &volume->stored_modes : &volume->stored;
}

char *volume_get_property(struct volume *volume, const char *key)
{
    const char *value = *scripted_property(volume, key);
    return key[0] == '.' && value ? must_strdup(value) : NULL;
}

int volume_store_property(struct volume *volume, const char *key, const char *value)
{
    if (!volume->every_error)
        free(atomic_exchange(scripted_property(volume, key), value ? must_strdup(value) : NULL));
    return volume->every_error;
}

const uint8_t *volume_uuid(const struct volume *volume)
{
    (void)volume;
    return (const uint8_t *)"0123456789abcdef";
}

void volume_set_fence(struct volume *volume, enum volume_fence fence)
{
    volume->fence = fence;
}

enum volume_fence volume_get_fence(const struct volume *volume)
{
    return volume->fence;
}

size_t volume_allocation(struct volume *volume, uint64_t offset, uint64_t length,
                         struct volume_extent *extents, size_t most)
{
    (void)volume, (void)offset, (void)most;
    extents[0] = (struct volume_extent){length, 0};
    return 1;
}

size_t volume_changes(struct volume *volume, struct volume *since, uint64_t offset, uint64_t length,
                      struct volume_extent *extents, size_t most)
{
    (void)since;
    return volume_allocation(volume, offset, length, extents, most);
}
