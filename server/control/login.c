#include "server/control/login.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <string.h>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "server/config/secret.h"

#define WINDOW_NS (60 * NS_PER_S)
#define HOSTS 256

struct host {
    uint64_t key, until_ns;
    unsigned failures;
};

struct login {
    struct mutex lock; /* guards the rest */
    uint8_t digest[SHA256_DIGEST_LENGTH];
    struct host hosts[HOSTS];
};

int login_reload(struct login *login, const char *secret_file, struct error *error)
{
    AUTO_FREE char *secret = NULL;
    int result = secret_read(secret_file, &secret, error);
    if (result)
        return result;
    SCOPED_LOCK(&login->lock);
    SHA256((uint8_t *)secret, strlen(secret), login->digest);
    return 0;
}

int login_create(const char *secret_file, struct login **login, struct error *error)
{
    struct login *made = must_calloc(1, sizeof *made);
    mutex_init(&made->lock);
    int result = login_reload(made, secret_file, error);
    if (result)
        login_destroy(made);
    else
        *login = made;
    return result;
}

void login_destroy(struct login *login)
{
    mutex_destroy(&login->lock);
    free(login);
}

/* An IPv6 host can have a whole /64 to itself, so that counts as one. */
static uint64_t key_of(const struct address *address)
{
    if (address_is_loopback(address))
        return 0;
    if (address->any.sa_family == AF_INET)
        return address->ipv4.sin_addr.s_addr;
    return load_be64(address->ipv6.sin6_addr.s6_addr);
}

/* The host's entry, or else the one that is nearest to running out. */
static struct host *find_host(struct login *login, uint64_t key)
{
    struct host *oldest = login->hosts;
    for (struct host *host = login->hosts; host < login->hosts + HOSTS; host++) {
        if (host->failures && host->key == key)
            return host;
        if (host->until_ns < oldest->until_ns)
            oldest = host;
    }
    return oldest;
}

bool login_is_limited(struct login *login, const struct address *from, uint64_t now_ns)
{
    uint64_t key = key_of(from);
    SCOPED_LOCK(&login->lock);
    const struct host *host = find_host(login, key);
    return host->key == key && now_ns < host->until_ns && host->failures >= LOGIN_FAILURES_MAX;
}

bool login_try(struct login *login, const char *guess, const struct address *from, uint64_t now_ns)
{
    uint8_t digest[SHA256_DIGEST_LENGTH];
    uint64_t key = key_of(from);
    SHA256((const uint8_t *)guess, strlen(guess), digest);

    SCOPED_LOCK(&login->lock);
    if (!CRYPTO_memcmp(digest, login->digest, sizeof digest))
        return true;
    struct host *host = find_host(login, key);
    if (host->key != key || now_ns >= host->until_ns)
        *host = (struct host){.key = key, .until_ns = now_ns + WINDOW_NS};
    host->failures++;
    return false;
}
