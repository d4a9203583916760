#include "server/client/options.h"

#include <getopt.h>
#include <string.h>
#include <unistd.h>

#include "base/duration.h"
#include "base/memory.h"
#include "base/size.h"
#include "proto/control/request.h"
#include "server/config/config.h"

#define DEFAULT_TIMEOUT_MS 10000
#define DEFAULT_INTERVAL_MS 1000
#define DAY_MS 86400000

const char client_options_help[] =
    "  -c, --config FILE        take the address and the secret from FILE; the default is\n"
    "                           $STRIDED_CONFIG, else " CONFIG_DEFAULT_PATH "\n"
    "  --json                   answer in JSON\n"
    "  --force                  the same as the last word `force`\n"
    "  -y, --yes                on a terminal, do not ask before a command destroys something\n"
    "  --timeout TIME           for connecting, and for `health` (default 10s)\n"
    "  --interval TIME          between the screens of `top` (default 1s)\n"
    "  --frames COUNT           end `top` after so many screens\n"
    "  --connect ADDRESS        HOST:PORT or unix:PATH; off loopback it uses TLS\n"
    "  --secret-file FILE\n"
    "  --tls                    use TLS on loopback too; each option below implies it\n"
    "  --tls-certificates DIR   with ca-cert.pem, and client-cert.pem and client-key.pem if "
    "needed\n"
    "  --tls-hostname NAME      the name in the server's certificate, if it is not HOST\n"
    "  --tls-psk-file FILE      a file of pre-shared keys\n"
    "  --tls-username IDENTITY  which of them to use (default: the first)\n"
    "  -h, --help, --version\n";

static const struct option known[] = {
    {"config", required_argument, NULL, 'c'},
    {"json", no_argument, NULL, 'j'},
    {"force", no_argument, NULL, 'f'},
    {"yes", no_argument, NULL, 'y'},
    {"timeout", required_argument, NULL, 'T'},
    {"interval", required_argument, NULL, 'i'},
    {"frames", required_argument, NULL, 'n'},
    {"connect", required_argument, NULL, 'a'},
    {"secret-file", required_argument, NULL, 's'},
    {"tls", no_argument, NULL, 't'},
    {"tls-certificates", required_argument, NULL, 'C'},
    {"tls-hostname", required_argument, NULL, 'H'},
    {"tls-psk-file", required_argument, NULL, 'P'},
    {"tls-username", required_argument, NULL, 'U'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},
    {0},
};

static int take_time(const char *text, unsigned *time_ms, struct error *error)
{
    uint64_t value;
    int result = duration_parse(text, &value, error);
    if (result)
        return result;
    if (value < 10 || value > DAY_MS)
        return error_set(error, ERANGE, "%s is out of range; it must be from 10ms to 1d", text);
    *time_ms = (unsigned)value;
    return 0;
}

static int take_option(struct client_options *options, int option, struct error *error)
{
    struct link_options *link = &options->link;
    const struct {
        int option;
        bool *flag;
        const char **text;
    } plain[] = {
        {'c', NULL, &options->config},
        {'j', &options->as_json, NULL},
        {'f', &options->force, NULL},
        {'a', NULL, &options->connect},
        {'s', NULL, &link->secret_file},
        {'t', &link->tls, NULL},
        {'C', &link->tls, &link->certificates},
        {'H', &link->tls, &link->hostname},
        {'P', &link->tls, &link->psk_file},
        {'U', &link->tls, &link->psk_identity},
        {'h', &options->wants_help, NULL},
        {'V', &options->wants_version, NULL},
        {'y', &options->yes, NULL},
    };

    for (size_t i = 0; i < ARRAY_LENGTH(plain); i++) {
        if (plain[i].option == option && plain[i].flag)
            *plain[i].flag = true;
        if (plain[i].option == option && plain[i].text)
            *plain[i].text = optarg;
    }
    if (option == 'T' || option == 'i')
        return take_time(optarg, option == 'T' ? &link->timeout_ms : &options->interval_ms, error);
    return option == 'n' ? count_parse(optarg, &options->frames, error) : 0;
}

int client_options_parse(int argc, char **argv, struct client_options *options, struct error *error)
{
    *options = (struct client_options){
        .link.timeout_ms = DEFAULT_TIMEOUT_MS,
        .interval_ms = DEFAULT_INTERVAL_MS,
        .words = must_calloc((size_t)argc + 2, sizeof *options->words),
    };

    /* The leading '-' hands the words over in order, wherever the options stand among them. */
    for (int option; (option = getopt_long(argc, argv, "-:c:hy", known, NULL)) != -1;) {
        const char *word = argv[optind - 1];
        if (option == ':')
            return error_set(error, EINVAL, "%s needs a value", word);
        if (option == '?' && optopt && strncmp(word, "--", 2) != 0)
            return error_set(error, EINVAL,
                             "unknown option -%c (put -- before a word that begins with a dash)",
                             optopt);
        if (option == '?')
            return error_set(error, EINVAL, "unknown option %.*s", (int)strcspn(word, "="), word);
        if (option == 1)
            options->words[options->count++] = optarg;
        else if (take_option(options, option, error))
            return -EINVAL;
    }
    while (optind < argc)
        options->words[options->count++] = argv[optind++];
    return 0;
}

/* The HOST of HOST:PORT or [HOST]:PORT. The caller frees it. */
static char *host_of(const char *text)
{
    const char *colon = strrchr(text, ':');
    int bracket = *text == '[';
    if (!colon || colon - text <= 2 * bracket)
        return must_strdup("localhost");
    return must_asprintf("%.*s", (int)(colon - text) - 2 * bracket, text + bracket);
}

/* A listener on loopback is the simplest. One on all addresses is reached there too, with TLS. */
static void choose_address(const struct address_list *list, struct link_options *link)
{
    struct address *address = &link->address;
    *address = list->addresses[0];
    for (unsigned i = list->count; i--;)
        if (address_is_loopback(&list->addresses[i]))
            *address = list->addresses[i];
    link->tls |= !address_is_loopback(address);

    if (address->any.sa_family == AF_INET && !address->ipv4.sin_addr.s_addr)
        address->ipv4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    if (address->any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&address->ipv6.sin6_addr))
        address->ipv6.sin6_addr = in6addr_loopback;
}

static void take_credentials(const struct config *config, struct link_options *link)
{
    const struct tls_options *tls = &config->net.tls;
    if (!link->secret_file)
        link->secret_file = config->secret_file;
    if (link->certificates || link->psk_file)
        return;
    link->certificates = tls->certificates;
    AUTO_FREE char *own = must_asprintf("%s/client-cert.pem", tls->certificates ?: "");
    if (!tls->certificates || link->psk_identity || (tls->verify_peer && access(own, F_OK)))
        link->psk_file = tls->psk_file;
}

static int load_config(const struct client_options *options, struct config **config,
                       struct error *error)
{
    const char *path = options->config ? options->config : getenv("STRIDED_CONFIG");
    if (!options->config && options->connect && options->link.secret_file)
        return 0;
    if (path && *path)
        return config_load_for_client(path, config, error);
    if (!access(CONFIG_DEFAULT_PATH, F_OK) || errno != ENOENT)
        return config_load_for_client(CONFIG_DEFAULT_PATH, config, error);
    return error_set(error, EDESTADDRREQ,
                     "name the server with -c FILE, or with --connect and --secret-file");
}

/* Relative paths then mean what they do in the user's shell. Another machine's would not. */
static int send_folder(struct link *link, struct error *error)
{
    AUTO_FREE char *folder = getcwd(NULL, 0), *line = NULL;
    if (!folder || request_format((const char *[]){"cd", folder}, 2, &line, error))
        return 0;
    return link_request(link, line, NULL, error);
}

int client_connect(const struct client_options *options, struct link **link, struct error *error)
{
    struct link_options chosen = options->link;
    struct config *config = NULL;
    AUTO_FREE char *host = NULL;

    int result = load_config(options, &config, error);
    if (config)
        take_credentials(config, &chosen);
    if (!result && options->connect) {
        result = address_parse(options->connect, NULL, &chosen.address, error);
        chosen.tls |= !result && !address_is_loopback(&chosen.address);
        host = chosen.address.any.sa_family == AF_UNIX ? NULL : host_of(options->connect);
    } else if (config) {
        choose_address(&config->control, &chosen);
        if (!address_is_loopback(&chosen.address))
            host = host_of(address_format(&chosen.address).text);
    }
    if (!chosen.hostname)
        chosen.hostname = host;

    if (!result)
        result = link_open(&chosen, link, error);
    if (!result && (!options->connect || address_is_loopback(&chosen.address))) {
        result = send_folder(*link, error);
        if (result)
            link_close(*link);
    }
    config_free(config);
    return result;
}
