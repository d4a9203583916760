/* [server] and [tls]. Nothing here touches the storage, so stridectl links without it. */
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/size.h"
#include "proto/iscsi/names.h"
#include "server/config/reader.h"
#include "server/config/values.h"

#define DEFAULT_NBD "127.0.0.1:10809"
#define DEFAULT_CONTROL "127.0.0.1:10810"
#define DEFAULT_NEARLY_FULL_PERCENT 90
#define HOUR_MS 3600000

static bool is_listed(const struct config *config, const struct address *address)
{
    const struct address_list *lists[] = {&config->nbd, &config->iscsi, &config->control};
    for (size_t i = 0; i < ARRAY_LENGTH(lists); i++)
        for (unsigned j = 0; j < lists[i]->count; j++)
            if (!strcmp(address_format(&lists[i]->addresses[j]).text, address_format(address).text))
                return true;
    return false;
}

static int add_address(struct config_reader *reader, struct address_list *list, const char *text)
{
    if (list->count == CONFIG_ADDRESSES_MAX)
        return error_set(reader->error, EINVAL, "at most %d addresses may be listed",
                         CONFIG_ADDRESSES_MAX);
    struct address *address = &list->addresses[list->count];
    int result = address_parse(text, reader->config->folder, address, reader->error);
    if (result)
        return result;
    if (is_listed(reader->config, address))
        return error_set(reader->error, EINVAL, "%s is listed twice; give each its own port", text);
    list->count++;
    return 0;
}

static int parse_addresses(struct config_reader *reader, const struct config_key *key,
                           const char *value, void *field)
{
    struct path_list items;
    int result = value_split_list(value, &items, reader->error);
    (void)key;
    if (!result && !items.count)
        result = error_set(reader->error, EINVAL, "give an address, or remove the line");
    for (unsigned i = 0; !result && i < items.count; i++)
        result = add_address(reader, field, items.paths[i]);
    path_list_free(&items);
    return result;
}

static int parse_path(struct config_reader *reader, const struct config_key *key, const char *value,
                      void *field)
{
    (void)key;
    *(const char **)field =
        config_keep(reader->config, value_join_path(reader->config->folder, value));
    return 0;
}

static int parse_prefix(struct config_reader *reader, const struct config_key *key,
                        const char *value, void *field)
{
    (void)key;
    *(const char **)field = value;
    return iscsi_check_prefix(value, reader->error);
}

static int parse_count(struct config_reader *reader, const struct config_key *key,
                       const char *value, void *field)
{
    uint64_t count;
    int result = count_parse(value, &count, reader->error);
    if (result)
        return result;
    if (count < key->least || count > key->most)
        return error_set(reader->error, ERANGE, "%s is out of range; it must be from %u to %u",
                         value, (unsigned)key->least, (unsigned)key->most);
    *(unsigned *)field = (unsigned)count;
    return 0;
}

static int parse_log_level(struct config_reader *reader, const struct config_key *key,
                           const char *value, void *field)
{
    (void)key;
    return value_parse_choice(value, "error|warning|info|debug", field, reader->error);
}

static int parse_tls_mode(struct config_reader *reader, const struct config_key *key,
                          const char *value, void *field)
{
    (void)key;
    return value_parse_choice(value, "off|on|require", field, reader->error);
}

static int parse_switch(struct config_reader *reader, const struct config_key *key,
                        const char *value, void *field)
{
    (void)key;
    return value_parse_switch(value, field, reader->error);
}

#define AT(member) offsetof(struct config, member)

static const struct config_key server_keys[] = {
    {"nbd", parse_addresses, AT(nbd), .is_list = true},
    {"iscsi", parse_addresses, AT(iscsi), .is_list = true},
    {"iscsi-prefix", parse_prefix, .offset = AT(iscsi_prefix)},
    {"control", parse_addresses, AT(control), .is_list = true},
    {"secret-file", parse_path, .offset = AT(secret_file)},
    {"runtime-dir", parse_path, .offset = AT(storage.runtime_dir)},
    {"threads", parse_count, AT(net.threads), .least = 1, .most = NET_THREADS_MAX},
    {"max-connections", parse_count, AT(net.max_connections), .least = 1, .most = 1000000},
    {"buffers", config_parse_size, AT(net.buffer_bytes), .least = 8 * MIB, .most = TIB},
    {"handshake-timeout", config_parse_timeout, AT(net.handshake_timeout_ms), .least = 100,
     .most = HOUR_MS},
    {"stall-timeout", config_parse_timeout, AT(net.stall_timeout_ms), .least = 100,
     .most = 24 * HOUR_MS},
    {"save-cpu", parse_switch, .offset = AT(saves_cpu)},
    {"log-level", parse_log_level, .offset = AT(log_level)},
    {"alert-program", parse_path, .offset = AT(alert_program)},
    {"nearly-full-percent", parse_count, AT(nearly_full_percent), .least = 1, .most = 100},
    {0},
};

static const struct config_key tls_keys[] = {
    {"mode", parse_tls_mode, .offset = AT(net.tls.mode)},
    {"certificates", parse_path, .offset = AT(net.tls.certificates)},
    {"verify-peer", parse_switch, .offset = AT(net.tls.verify_peer)},
    {"psk-file", parse_path, .offset = AT(net.tls.psk_file)},
    {0},
};

/* Whoever writes the section wants protection, so a forgotten `mode` must not leave it off. */
static int begin_tls(struct config_reader *reader, const char *name)
{
    (void)name;
    reader->config->net.tls.mode = TLS_MODE_REQUIRE;
    return 0;
}

static int end_tls(struct config_reader *reader)
{
    const struct tls_options *tls = &reader->config->net.tls;
    if (tls->mode != TLS_MODE_OFF && !tls->certificates && !tls->psk_file)
        return error_set(reader->error, EINVAL,
                         "TLS needs \"certificates\" or \"psk-file\"; give one, or set mode = off");
    return 0;
}

const struct config_section config_server_section = {.type = "server", .keys = server_keys};
const struct config_section config_tls_section = {
    .type = "tls", .keys = tls_keys, .begin = begin_tls, .end = end_tls};

int config_finish_server(struct config_reader *reader)
{
    struct config *config = reader->config;
    if (!config->nbd.count && add_address(reader, &config->nbd, DEFAULT_NBD))
        return error_prefix(reader->error, "\"nbd\" is not set, and its default is taken");
    if (!config->control.count && add_address(reader, &config->control, DEFAULT_CONTROL))
        return error_prefix(reader->error, "\"control\" is not set, and its default is taken");
    if (!config->secret_file)
        config->secret_file = config_keep(config, value_join_path(config->folder, "admin.secret"));
    /* Not from the environment: a restart must find the same folder, however it is started. */
    if (!config->storage.runtime_dir)
        config->storage.runtime_dir =
            config_keep(config, must_asprintf("/dev/shm/strided-%u", (unsigned)geteuid()));
    if (!config->nearly_full_percent)
        config->nearly_full_percent = DEFAULT_NEARLY_FULL_PERCENT;

    for (unsigned i = 0; i < config->control.count; i++) {
        const struct address *address = &config->control.addresses[i];
        if (!address_is_loopback(address) && config->net.tls.mode == TLS_MODE_OFF)
            return error_set(reader->error, EINVAL,
                             "control = %s is off loopback, where the port speaks only TLS; add a "
                             "[tls] section, or use 127.0.0.1",
                             address_format(address).text);
    }
    return 0;
}

int config_load_for_client(const char *path, struct config **config, struct error *error)
{
    static const struct config_section *const sections[] = {&config_server_section,
                                                            &config_tls_section, NULL};
    static const struct config_grammar grammar = {sections, true, config_finish_server};
    return config_read_file(&grammar, path, config, error);
}
