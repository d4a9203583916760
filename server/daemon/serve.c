/* `strided serve`: start-up, signals and the orderly stop. */
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/size.h"
#include "server/control/control.h"
#include "server/daemon/alerts.h"
#include "server/daemon/exposure.h"
#include "server/daemon/log_queue.h"
#include "server/daemon/subcommands.h"
#include "server/nbd/nbd.h"

/* In the order of the switches. */
enum serve_mode {
    SERVE_AS_USUAL,
    SERVE_ACCEPTING_JOURNAL_LOSS,
    SERVE_FOR_SALVAGE,
};

struct server {
    struct daemon daemon;
    struct config *config;
    struct control *control;
    struct alerts *alerts;
    sigset_t signals;
};

/* systemd's readiness protocol is one datagram, which is not worth a library. */
static void notify_supervisor(const char *state)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t length = path ? strlen(path) : 0;
    if (!length || length > sizeof address.sun_path)
        return;
    memcpy(address.sun_path, path, length);
    if (*path == '@')
        address.sun_path[0] = '\0';

    int channel = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (channel < 0 || sendto(channel, state, strlen(state), 0, (struct sockaddr *)&address,
                              offsetof(struct sockaddr_un, sun_path) + length) < 0)
        log_warning("cannot notify the service manager at %s: %s", path, strerror(errno));
    if (channel >= 0)
        close(channel);
}

/* Only probes them unless `open`. The control port comes last, so its answer means all are open. */
static int visit_ports(struct server *server, bool open, struct error *error)
{
    const struct {
        struct address_list *list;
        const struct net_protocol *protocol;
        void *context;
    } services[] = {
        {&server->config->iscsi, &iscsi_protocol, server->daemon.iscsi},
        {&server->config->nbd, &nbd_protocol, server->daemon.storage},
        {&server->config->control, &control_protocol, server->control},
    };

    for (size_t i = 0; i < ARRAY_LENGTH(services); i++) {
        for (unsigned j = 0; j < services[i].list->count; j++) {
            struct address address = services[i].list->addresses[j];
            const struct net_protocol *protocol = services[i].protocol;
            if (protocol == &control_protocol && !address_is_loopback(&address))
                protocol = &control_tls_protocol;
            int result = open ? net_listen(server->daemon.net, &address, protocol,
                                           services[i].context, error)
                              : net_probe(&address, protocol, error);
            if (result)
                return result;
            if (open)
                log_info("listening for %s on %s", protocol->name, address_format(&address).text);
        }
    }
    return 0;
}

/* All that can be found wrong without the pool, so that such a mistake costs no recovery. */
static int prepare(struct server *server, struct error *error)
{
    struct config *config = server->config;
    int result = prepare_runtime_dir(config->storage.runtime_dir, error);
    if (!result)
        result = visit_ports(server, false, error);
    if (!result)
        result = control_create(&server->daemon, &server->control, error);
    if (!result)
        result = alerts_create(config, &server->alerts, error);
    if (!result)
        result = net_start(&config->net, &server->daemon.net, error);
    return result;
}

static int recover(struct server *server, enum serve_mode mode, struct error *error)
{
    struct config *config = server->config;
    struct iscsi_options iscsi = {.name_prefix = config->iscsi_prefix,
                                  .stall_timeout_ms = config->net.stall_timeout_ms};

    config->storage.pool.on_event = alerts_take_event;
    config->storage.pool.event_context = server->alerts;
    notify_supervisor("STATUS=recovering the pool");
    unsigned flags = mode == SERVE_ACCEPTING_JOURNAL_LOSS ? POOL_OPEN_ACCEPT_JOURNAL_LOSS : 0;
    int result = mode == SERVE_FOR_SALVAGE
                     ? storage_salvage(&config->storage, &server->daemon.storage, error)
                     : storage_open(&config->storage, flags, &server->daemon.storage, error);
    if (result) {
        server->daemon.storage = NULL;
        return result;
    }
    alerts_start(server->alerts, server->daemon.storage);
    return iscsi_start(server->daemon.storage, &iscsi, &server->daemon.iscsi, error);
}

static void reload(struct server *server)
{
    struct error error;
    bool failed = false;

    if (net_reload_tls(server->daemon.net, &error)) {
        log_error("%s; the old certificates and keys stay in force", error.text);
        failed = true;
    }
    if (control_reload_secret(server->control, &error)) {
        log_error("%s; the old secret stays in force", error.text);
        failed = true;
    }
    if (!failed)
        log_info("reloaded the certificates, keys and secret");
}

static void serve_until_told(struct server *server)
{
    struct storage_status status;
    storage_get_status(server->daemon.storage, &status);
    warn_of_exposure(server->config);
    log_info("ready: version %s, %u volume%s, %s of %s used", STRIDED_VERSION, status.volume_count,
             status.volume_count == 1 ? "" : "s", size_format(status.used_bytes).text,
             size_format(status.size_bytes).text);
    notify_supervisor("READY=1\nSTATUS=serving");

    for (int number; !sigwait(&server->signals, &number) && number == SIGHUP;)
        reload(server);
    log_info("stopping");
    notify_supervisor("STOPPING=1\nSTATUS=making all data durable");
}

/* Undoes as much as was started. */
static int stop(struct server *server, struct error *error)
{
    struct daemon *daemon = &server->daemon;
    if (daemon->storage) {
        pool_announce_stop(storage_pool(daemon->storage));
        storage_interrupt(daemon->storage);
    }
    if (daemon->net)
        net_stop(daemon->net);
    if (server->control)
        control_destroy(server->control);
    recent_destroy(daemon->recent);
    iscsi_stop(daemon->iscsi);
    if (server->alerts)
        alerts_stop(server->alerts);
    int result = daemon->storage ? storage_close(daemon->storage, error) : 0;
    if (server->alerts)
        alerts_destroy(server->alerts);
    return result;
}

static int serve(struct config *config, unsigned mode, struct error *error)
{
    struct server server = {
        .daemon = {.config = config, .recent = recent_create(), .started_ns = clock_now_ns()},
        .config = config,
    };
    struct error stop_error;

    /* Before any thread starts. One that comes during recovery is heeded once that is over. */
    sigemptyset(&server.signals);
    sigaddset(&server.signals, SIGTERM);
    sigaddset(&server.signals, SIGINT);
    sigaddset(&server.signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &server.signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    record_setup();

    int result = log_queue_start(error);
    if (!result)
        result = prepare(&server, error);
    if (!result)
        result = recover(&server, (enum serve_mode)mode, error);
    if (!result)
        result = visit_ports(&server, true, error);
    if (result) {
        if (stop(&server, &stop_error))
            log_error("%s", stop_error.text);
        return result;
    }

    serve_until_told(&server);
    result = stop(&server, error);
    if (!result)
        log_info("stopped; %s",
                 mode == SERVE_FOR_SALVAGE ? "nothing was changed" : "all data is durable");
    return result;
}

int serve_main(int argc, char **argv)
{
    static const struct pool_subcommand subcommand = {
        "usage: strided serve -c FILE [--accept-journal-loss | --salvage]\n"
        "\n"
        "Recovers the pool and serves it in the foreground, logging to stderr. The ports open "
        "once\n"
        "it is ready. SIGTERM or SIGINT makes all data durable and stops it. SIGHUP reloads the\n"
        "certificates, keys and secret.\n"
        "\n"
        "  -c, --config FILE          the config file (default " CONFIG_DEFAULT_PATH ")\n"
        "      --accept-journal-loss  start although the journal is gone, and give up the\n"
        "                             modified data that it held\n"
        "      --salvage              serve read-only from the newest state that can be read,\n"
        "                             say what is missing, and write to no device\n",
        {"accept-journal-loss", "salvage"},
        serve};
    return pool_subcommand_main(&subcommand, argc, argv);
}
