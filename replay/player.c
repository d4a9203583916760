#include "replay/player.h"

#include "base/memory.h"
#include "replay/model.h"

/* What a request costs the host, the wire and the server, on top of any wait for the disk. */
#define REQUEST_NS (50 * NS_PER_US)
#define BYTES_PER_NS 1
#define TIME_MAX_US (1ULL << 53)
#define PROGRESS_STEPS 4096U

struct flight {
    const struct trace_request *request; /* NULL in a free one */
    uint64_t started_ns;
    uint64_t answer_ns;    /* NEVER_NS while it waits for the disk */
    const struct hdd *hdd; /* if it goes straight there */
};

struct player {
    const struct trace *trace;
    const struct play_setup *setup;
    struct play_result *result;
    struct model *model;
    struct flight *flights;
    unsigned in_flight;
    size_t next;
    uint64_t next_ns;    /* the next request's turn, or NEVER_NS if it waits for another event */
    uint64_t stalled_ns; /* since when it has waited for room, or NEVER_NS */
    uint64_t stages_seen;
    double read_ns, write_ns;
    struct histogram read_latency;
};

static uint64_t now_ns(const struct player *player)
{
    return player->model->hdd.now_ns;
}

/* A host does not send a request whose outcome would depend on the order of others in flight. */
static bool conflicts(const struct player *player, const struct trace_request *request)
{
    for (unsigned i = 0; i < player->setup->depth; i++) {
        const struct trace_request *other = player->flights[i].request;
        if (other && (other->is_write || request->is_write) &&
            other->offset < request->offset + request->length &&
            request->offset < other->offset + other->length)
            return true;
    }
    return false;
}

static void answer_after(struct flight *flight, uint64_t time_ns)
{
    flight->answer_ns = time_ns + REQUEST_NS + flight->request->length / BYTES_PER_NS;
}

static void answer_uncached(struct hdd_command *command)
{
    struct flight *flight = command->context;
    answer_after(flight, flight->hdd->now_ns);
}

static void free_command(struct hdd_command *command)
{
    free(command);
}

static void start_uncached(struct hdd *hdd, struct flight *flight)
{
    const struct trace_request *request = flight->request;
    struct hdd_command *command = must_calloc(1, sizeof *command);
    *command = (struct hdd_command){
        .io = {request->is_write ? IO_WRITE : IO_READ, IO_CLIENT, request->offset,
               .length = request->length},
        .done = free_command,
        .answer = answer_uncached,
        .context = flight,
    };
    flight->hdd = hdd;
    hdd_submit(hdd, command);
}

static void start(struct player *player, const struct trace_request *request)
{
    struct flight *flight = player->flights;
    while (flight->request)
        flight++;
    *flight = (struct flight){request, min_u64(now_ns(player), player->stalled_ns),
                              .answer_ns = NEVER_NS};
    player->stalled_ns = NEVER_NS;
    player->in_flight++;
    if (player->setup->uncached) {
        start_uncached(&player->model->hdd, flight);
    } else if (request->is_write) {
        answer_after(flight, now_ns(player) + model_write(player->model, request));
    } else {
        model_read(player->model, request);
        if (model_read_is_done(player->model, request))
            answer_after(flight, now_ns(player));
    }
}

static void start_due_requests(struct player *player)
{
    player->next_ns = NEVER_NS;
    while (player->next < player->trace->count && player->in_flight < player->setup->depth) {
        const struct trace_request *request = &player->trace->requests[player->next];
        uint64_t due_ns = min_u64(request->time_us, TIME_MAX_US) * NS_PER_US;
        if (player->setup->timed && due_ns > now_ns(player)) {
            player->next_ns = due_ns;
            return;
        }
        if (conflicts(player, request))
            return;
        if (request->is_write && !model_has_room(player->model, request)) {
            player->stalled_ns = min_u64(player->stalled_ns, now_ns(player));
            return;
        }
        player->next++;
        start(player, request);
    }
}

static void finish(struct player *player, struct flight *flight)
{
    struct play_result *result = player->result;
    uint64_t latency_ns = now_ns(player) - flight->started_ns;
    if (flight->request->is_write) {
        result->writes++;
        result->written_bytes += flight->request->length;
        result->write_max_ns = max_u64(result->write_max_ns, latency_ns);
        player->write_ns += (double)latency_ns;
    } else {
        result->reads++;
        result->read_bytes += flight->request->length;
        player->read_ns += (double)latency_ns;
        histogram_record(&player->read_latency, latency_ns);
    }
    result->elapsed_ns = now_ns(player);
    flight->request = NULL;
    player->in_flight--;
}

static void finish_due_requests(struct player *player)
{
    bool staged = player->stages_seen != player->model->stages_done;
    player->stages_seen = player->model->stages_done;
    for (unsigned i = 0; i < player->setup->depth; i++) {
        struct flight *flight = &player->flights[i];
        if (!flight->request)
            continue;
        if (flight->answer_ns <= now_ns(player))
            finish(player, flight);
        else if (staged && flight->answer_ns == NEVER_NS &&
                 model_read_is_done(player->model, flight->request))
            answer_after(flight, now_ns(player));
    }
}

/* Moves time to the next event. False if there is none. */
static bool step(struct player *player)
{
    start_due_requests(player);
    bool draining = player->next == player->trace->count && player->in_flight == 0;
    uint64_t event_ns = model_destage(player->model, draining || player->stalled_ns != NEVER_NS);
    event_ns = min_u64(event_ns, hdd_next_event_ns(&player->model->hdd));
    event_ns = min_u64(event_ns, player->next_ns);
    for (unsigned i = 0; i < player->setup->depth; i++)
        if (player->flights[i].request)
            event_ns = min_u64(event_ns, player->flights[i].answer_ns);
    if (event_ns == NEVER_NS)
        return false;
    hdd_advance(&player->model->hdd, event_ns);
    finish_due_requests(player);
    return true;
}

int play(const struct trace *trace, const struct play_setup *setup, struct progress *progress,
         const char *label, struct play_result *result, struct error *error)
{
    *result = (struct play_result){0};
    struct player player = {trace, setup, result, .stalled_ns = NEVER_NS};
    int failure = model_create(setup, trace->span_bytes, result, &player.model, error);
    if (failure)
        return failure;
    player.flights = must_calloc(setup->depth, sizeof *player.flights);
    for (uint64_t steps = 0; step(&player); steps++)
        if (steps % PROGRESS_STEPS == 0)
            progress_show(progress, label, player.next, trace->count);
    model_destroy(player.model);
    free(player.flights);

    if (setup->uncached)
        result->disk_bytes = result->read_bytes;
    result->read_mean_ns = (uint64_t)(player.read_ns / (double)max_u64(result->reads, 1));
    result->write_mean_ns = (uint64_t)(player.write_ns / (double)max_u64(result->writes, 1));
    result->read_p99_ns = histogram_percentile_us(&player.read_latency, 0.99) * NS_PER_US;
    return 0;
}
