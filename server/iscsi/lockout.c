#include "server/iscsi/lockout.h"

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/thread.h"

#define SLOTS 4096

/* A newcomer takes over its slot. The salt keeps anyone from aiming at a given one. */
struct slot {
    uint64_t key, expires_ns;
    unsigned failures;
};

struct lockout {
    uint64_t salt;
    struct mutex lock;
    struct slot slots[SLOTS];
};

struct lockout *lockout_create(void)
{
    struct lockout *lockout = must_calloc(1, sizeof *lockout);
    random_bytes(&lockout->salt, sizeof lockout->salt);
    mutex_init(&lockout->lock);
    return lockout;
}

void lockout_destroy(struct lockout *lockout)
{
    mutex_destroy(&lockout->lock);
    free(lockout);
}

static uint64_t mix(uint64_t hash, const void *data, size_t length)
{
    for (size_t i = 0; i < length; i++)
        hash = hash_u64(hash + ((const uint8_t *)data)[i]);
    return hash;
}

static uint64_t key_of(const struct lockout *lockout, const struct address *host,
                       const char *target)
{
    uint64_t key = mix(lockout->salt, target, strlen(target));
    if (host->any.sa_family == AF_INET)
        return mix(key, &host->ipv4.sin_addr, sizeof host->ipv4.sin_addr);
    if (host->any.sa_family == AF_INET6)
        return mix(key, &host->ipv6.sin6_addr, sizeof host->ipv6.sin6_addr);
    return key;
}

void lockout_count_failure(struct lockout *lockout, const struct address *host, const char *target,
                           uint64_t now_ns)
{
    uint64_t key = key_of(lockout, host, target);
    struct slot *slot = &lockout->slots[key % SLOTS];
    SCOPED_LOCK(&lockout->lock);
    if (slot->key != key || now_ns >= slot->expires_ns)
        *slot = (struct slot){.key = key, .expires_ns = now_ns + LOCKOUT_PERIOD_S * NS_PER_S};
    slot->failures++;
}

bool lockout_bars(struct lockout *lockout, const struct address *host, const char *target,
                  uint64_t now_ns)
{
    uint64_t key = key_of(lockout, host, target);
    const struct slot *slot = &lockout->slots[key % SLOTS];
    SCOPED_LOCK(&lockout->lock);
    return slot->key == key && now_ns < slot->expires_ns && slot->failures >= LOCKOUT_FAILURES;
}
