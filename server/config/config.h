/* The config file, as docs/config.md describes it. */
#pragma once

#include "base/codec.h"
#include "base/log.h"
#include "cache/storage.h"
#include "server/net/net.h"

#define CONFIG_DEFAULT_PATH "/etc/strided/strided.conf"
#define CONFIG_ADDRESSES_MAX 16

struct address_list {
    struct address addresses[CONFIG_ADDRESSES_MAX];
    unsigned count;
};

/* Every path in it is absolute. */
struct config {
    const char *path; /* as it was given */
    const char *folder;

    struct address_list nbd, iscsi, control;
    const char *iscsi_prefix; /* or NULL */
    const char *secret_file;
    struct net_options net;
    bool saves_cpu, has_device_wait;
    enum log_level log_level;
    const char *alert_program; /* or NULL */
    unsigned nearly_full_percent;
    struct storage_config storage;

    struct encoder allocations; /* an array of all that config_free() frees */
};

/* Errors begin with the file and the line. */
int config_load(const char *path, struct config **config, struct error *error);
/* The same for a text that stands for the file at `path`. It changes the text. */
int config_parse(const char *path, char *text, struct config **config, struct error *error);
/* Reads only [server] and [tls], so a file with no pool, or a mistake in it, still serves. */
int config_load_for_client(const char *path, struct config **config, struct error *error);
void config_free(struct config *config);
