/* A config file, from its bytes on. */
#include <assert.h>
#include <netdb.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "server/config/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Made-up host names must not reach a name server. */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *req,
                struct addrinfo **pai)
{
    (void)name, (void)service, (void)req, (void)pai;
    return EAI_NONAME;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    AUTO_FREE char *text = NULL;
    struct config *config;
    struct error error;

    if (text_decode(data, size, &text, &error))
        return 0;
    if (config_parse("/fuzz.conf", text, &config, &error)) {
        assert(!strncmp(error.text, "/fuzz.conf:", 11));
        return 0;
    }
    const struct pool_config *pool = &config->storage.pool;
    assert(pool->rank_count && pool->journal_devices.count && config->control.count);
    for (unsigned i = 0; i < pool->rank_count; i++)
        assert(!raid_check_members(pool->ranks[i].level, pool->ranks[i].devices.count, &error));
    config_free(config);
    return 0;
}
