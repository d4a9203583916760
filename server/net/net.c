#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/net/core.h"

static struct net_options with_defaults(struct net_options options)
{
    options.threads = min_u64(options.threads ?: cpu_count(), NET_THREADS_MAX);
    options.max_connections = options.max_connections ?: NET_DEFAULT_CONNECTIONS;
    options.buffer_bytes = options.buffer_bytes ?: NET_DEFAULT_BUFFER_BYTES;
    options.handshake_timeout_ms = options.handshake_timeout_ms ?: NET_DEFAULT_HANDSHAKE_TIMEOUT_MS;
    options.stall_timeout_ms = options.stall_timeout_ms ?: NET_DEFAULT_STALL_TIMEOUT_MS;
    if (options.tls.certificates)
        options.tls.certificates = must_strdup(options.tls.certificates);
    if (options.tls.psk_file)
        options.tls.psk_file = must_strdup(options.tls.psk_file);
    return options;
}

/* The usual soft limit of 1,024 is only for the sake of select(). */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur < limit.rlim_max) {
        limit.rlim_cur = limit.rlim_max;
        (void)setrlimit(RLIMIT_NOFILE, &limit); /* listeners cope with whatever is in force */
    }
}

int net_start(const struct net_options *options, struct net **started, struct error *error)
{
    struct net *net = must_calloc(1, sizeof *net);
    int result = 0;

    raise_descriptor_limit();
    net->options = with_defaults(*options);
    net->threads = must_calloc_lines(net->options.threads, sizeof *net->threads);
    net->spare_descriptor = open("/dev/null", O_RDONLY | O_CLOEXEC);
    mutex_init(&net->lock);
    condition_init(&net->emptied);
    list_init(&net->listeners);
    list_init(&net->clients);

    if (options->tls.mode != TLS_MODE_OFF)
        result = tls_context_load(&net->options.tls, &net->tls, error);
    while (!result && net->thread_count < net->options.threads) {
        result = net_thread_start(&net->threads[net->thread_count], net, error);
        net->thread_count += result == 0;
    }
    if (!result)
        result = loop_start(&(struct loop_options){.name = "accept"}, &net->acceptor, error);
    if (result)
        net_stop(net);
    else
        *started = net;
    return result;
}

int net_reload_tls(struct net *net, struct error *error)
{
    struct tls_context *fresh;

    if (net->options.tls.mode == TLS_MODE_OFF)
        return 0;
    int result = tls_context_load(&net->options.tls, &fresh, error);
    if (result)
        return result;

    mutex_lock(&net->lock);
    struct tls_context *old = net->tls;
    net->tls = fresh;
    mutex_unlock(&net->lock);
    tls_context_release(old);
    return 0;
}

void net_stop(struct net *net)
{
    if (net->acceptor) {
        loop_stop(net->acceptor);
        listeners_close(net);
        loop_destroy(net->acceptor);
    }
    for (unsigned i = 0; i < net->thread_count; i++)
        net_thread_wind_down(&net->threads[i]);

    mutex_lock(&net->lock);
    while (!list_is_empty(&net->clients))
        condition_wait(&net->emptied, &net->lock);
    mutex_unlock(&net->lock);

    for (unsigned i = 0; i < net->thread_count; i++)
        net_thread_stop(&net->threads[i]);
    if (net->tls)
        tls_context_release(net->tls);
    if (net->spare_descriptor >= 0)
        close(net->spare_descriptor);
    condition_destroy(&net->emptied);
    mutex_destroy(&net->lock);
    free((char *)net->options.tls.certificates);
    free((char *)net->options.tls.psk_file);
    free(net->threads);
    free(net);
}
