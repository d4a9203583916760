/*
 * The host: one thread hands the requests out in order, and one for each place in the queue waits
 * for the answers.
 */
#include "replay/player.h"

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/stats.h"
#include "base/thread.h"
#include "replay/machine.h"

/* What a request costs the host, the wire and the server, on top of any wait for a disk. */
#define REQUEST_NS (50 * NS_PER_US)
#define BYTES_PER_NS 1
#define TIME_MAX_US (1ULL << 53)
/* A machine that has been idle for this long has nothing left to do. */
#define LULL_NS (60 * NS_PER_S)
/* See play(). */
#define FIRST_LOG_BYTES_MIN (4 * GIB)

struct client {
    struct player *player;
    struct thread thread;
    struct condition has_work;
    const struct trace_request *request; /* NULL while it is free */
};

struct player {
    const struct play_setup *setup;
    struct machine *machine;
    struct client *clients;

    struct mutex lock; /* guards the rest, and each client's `request` */
    struct condition answered;
    unsigned in_flight;
    bool has_ended;
    int error;
    uint64_t began_ns, skipped_ns;
    struct play_result *result;
    double read_ns, write_ns;
    struct histogram read_latency;
};

static uint64_t trace_time_ns(const struct player *player)
{
    return clock_now_ns() - player->began_ns + player->skipped_ns;
}

static void count_answer(struct player *player, const struct trace_request *request,
                         uint64_t latency_ns)
{
    struct play_result *result = player->result;
    if (request->is_write) {
        result->writes++;
        result->written_bytes += request->length;
        result->write_max_ns = max_u64(result->write_max_ns, latency_ns);
        player->write_ns += (double)latency_ns;
    } else {
        result->reads++;
        result->read_bytes += request->length;
        player->read_ns += (double)latency_ns;
        histogram_record(&player->read_latency, latency_ns);
    }
    result->elapsed_ns = trace_time_ns(player);
}

/* Lets go of the lock meanwhile. */
static void send_request(struct player *player, const struct trace_request *request)
{
    mutex_unlock(&player->lock);
    uint64_t sent_ns = clock_now_ns();
    int error = machine_perform(player->machine, request);
    thread_sleep(REQUEST_NS + request->length / BYTES_PER_NS);
    mutex_lock(&player->lock);
    count_answer(player, request, clock_now_ns() - sent_ns);
    player->error = player->error ?: error;
}

static void *run_client(void *argument)
{
    struct client *client = argument;
    struct player *player = client->player;

    SCOPED_LOCK(&player->lock);
    for (;;) {
        while (!client->request && !player->has_ended)
            condition_wait(&client->has_work, &player->lock);
        if (!client->request)
            return NULL;
        send_request(player, client->request);
        client->request = NULL;
        player->in_flight--;
        condition_signal(&player->answered);
    }
}

/*
 * NULL if the request must wait. A host does not send one whose outcome would depend on the order
 * of others in flight.
 */
static struct client *client_for(const struct player *player, const struct trace_request *request)
{
    struct client *free_client = NULL;
    for (unsigned i = player->setup->depth; i--;) {
        const struct trace_request *other = player->clients[i].request;
        if (!other)
            free_client = &player->clients[i];
        else if ((other->is_write || request->is_write) &&
                 other->offset < request->offset + request->length &&
                 request->offset < other->offset + other->length)
            return NULL;
    }
    return free_client;
}

/* Leaps over the rest of a long lull, in which only the engine's timers would tick. */
static void wait_for_time(struct player *player, const struct trace_request *request)
{
    uint64_t due_ns = min_u64(request->time_us, TIME_MAX_US) * NS_PER_US;

    for (uint64_t now_ns; (now_ns = trace_time_ns(player)) < due_ns;) {
        bool is_quiet = !player->in_flight;
        mutex_unlock(&player->lock);
        is_quiet = is_quiet && due_ns - now_ns > LULL_NS && machine_is_drained(player->machine);
        thread_sleep(min_u64(due_ns - now_ns, LULL_NS));
        mutex_lock(&player->lock);
        if (is_quiet)
            player->skipped_ns += due_ns - now_ns - LULL_NS;
    }
}

static void hand_out(struct player *player, const struct trace *trace, _Atomic uint64_t *begun)
{
    SCOPED_LOCK(&player->lock);
    player->began_ns = clock_now_ns();
    for (size_t i = 0; i < trace->count && !player->error; i++) {
        const struct trace_request *request = &trace->requests[i];
        struct client *client;
        if (player->setup->timed)
            wait_for_time(player, request);
        while (!(client = client_for(player, request)))
            condition_wait(&player->answered, &player->lock);
        client->request = request;
        player->in_flight++;
        condition_signal(&client->has_work);
        atomic_store_explicit(begun, i + 1, memory_order_relaxed);
    }
    player->has_ended = true;
    for (unsigned i = 0; i < player->setup->depth; i++)
        condition_signal(&player->clients[i].has_work);
}

static int play_once(const struct trace *trace, const struct play_setup *setup,
                     _Atomic uint64_t *begun, struct play_result *result, struct error *error)
{
    struct player player = {.setup = setup, .result = result};

    *result = (struct play_result){0};
    if (machine_start(setup, trace->span_bytes, &player.machine, error))
        return -error->code;
    mutex_init(&player.lock);
    condition_init(&player.answered);
    player.clients = must_calloc(setup->depth, sizeof *player.clients);
    for (struct client *client = player.clients; client < player.clients + setup->depth; client++) {
        client->player = &player;
        condition_init(&client->has_work);
        client->thread = thread_start("client", run_client, client);
    }
    hand_out(&player, trace, begun);
    for (struct client *client = player.clients; client < player.clients + setup->depth; client++) {
        thread_join(client->thread);
        condition_destroy(&client->has_work);
    }
    free(player.clients);
    condition_destroy(&player.answered);
    mutex_destroy(&player.lock);

    result->read_mean_ns = (uint64_t)(player.read_ns / (double)max_u64(result->reads, 1));
    result->write_mean_ns = (uint64_t)(player.write_ns / (double)max_u64(result->writes, 1));
    result->read_p99_ns = histogram_percentile_us(&player.read_latency, 0.99) * NS_PER_US;
    int failure = player.error ? error_set(error, -player.error, "a request failed: %s",
                                           strerror(-player.error))
                               : machine_finish(player.machine, result, error);
    machine_destroy(player.machine);
    return failure;
}

/*
 * A stride log's index grows with its size, but one that never comes near to full behaves as any
 * larger one would. So a large log is played as a smaller one, and again if that proves too small.
 */
int play(const struct trace *trace, const struct play_setup *setup, _Atomic uint64_t *begun,
         struct play_result *result, struct error *error)
{
    struct play_setup trial = *setup;
    uint64_t read_bytes = 0;

    for (size_t i = 0; i < trace->count; i++)
        read_bytes += trace->requests[i].is_write ? 0 : trace->requests[i].length;
    trial.log_bytes = max_u64(2 * min_u64(read_bytes, trace->span_bytes), FIRST_LOG_BYTES_MIN);
    for (;; trial.log_bytes *= 4) {
        trial.log_bytes = min_u64(trial.log_bytes, setup->log_bytes);
        int failure = play_once(trace, &trial, begun, result, error);
        if (failure || trial.log_bytes == setup->log_bytes ||
            result->log_written_bytes < trial.log_bytes / 4 * 3)
            return failure;
    }
}
