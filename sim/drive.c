/*
 * A disk with timing. An SSD works on all its commands at once. An HDD works on one: of the first
 * QUEUE_DEPTH, that which its head can reach soonest. It answers a plain write as soon as that is
 * among them, and a flush once no earlier write is left.
 */
#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"
#include "sim/disk.h"

#define QUEUE_DEPTH 32U
#define OVERDUE_NS (500 * NS_PER_MS) /* a command that has waited this long goes first */
#define FRESH_NS (10 * NS_PER_US)

struct command {
    struct list link;
    struct driver_request asked; /* a copy, since a cached write outlasts its answer */
    uint64_t arrived_ns, write_serial;
    uint64_t ends_ns; /* DEADLINE_NEVER until it is begun */
    bool is_answered;
    struct driver_request *request; /* of drive_start() */
    struct completion *performed;   /* of drive_perform() */
};

static struct command *command_at(struct list *link)
{
    return container_of(link, struct command, link);
}

static bool is_hdd(const struct handle *handle)
{
    return handle->disk->timing.rpm;
}

static bool moves_head(const struct command *command)
{
    return command->asked.kind == IO_READ || command->asked.kind == IO_WRITE;
}

static uint64_t positioning_ns(const struct disk *disk, const struct command *command)
{
    return sim_positioning_ns(&disk->timing, disk->size_bytes, disk->head, command->asked.offset);
}

static void begin(struct handle *handle, struct command *command, uint64_t now_ns)
{
    struct disk *disk = handle->disk;
    uint64_t busy_ns = disk->timing.latency_ns;

    if (moves_head(command)) {
        busy_ns += sim_transfer_ns(&disk->timing, command->asked.length);
        busy_ns += is_hdd(handle) ? positioning_ns(disk, command) : 0;
        disk->head = command->asked.offset + command->asked.length;
        *(command->asked.kind == IO_READ ? &disk->counters.read_busy_ns
                                         : &disk->counters.write_busy_ns) += busy_ns;
    }
    command->ends_ns = now_ns + busy_ns + disk->extra_ns +
                       prng_below(&handle->disks->prng, disk->timing.jitter_ns);
}

/*
 * The host takes no virtual time, but a real drive would have chosen before the host's next command
 * came. So one that has only just arrived is begun only if there is none before it.
 */
static struct command *nearest(struct handle *handle, uint64_t now_ns)
{
    struct list *commands = &handle->drive.commands, *link = commands->next;
    struct command *best = NULL;
    uint64_t best_ns = UINT64_MAX;

    for (unsigned i = 0; i < QUEUE_DEPTH && link != commands; i++, link = link->next) {
        struct command *command = command_at(link);
        if (!moves_head(command))
            continue;
        if (now_ns - command->arrived_ns >= OVERDUE_NS)
            return command;
        if (now_ns - command->arrived_ns < FRESH_NS)
            return best ?: command;
        uint64_t its_ns = positioning_ns(handle->disk, command);
        if (its_ns < best_ns) {
            best = command;
            best_ns = its_ns;
        }
    }
    return best;
}

/* The next command that an HDD answers without its head. */
static struct command *next_from_cache(struct handle *handle)
{
    struct list *commands = &handle->drive.commands, *link = commands->next;
    bool write_is_ahead = false;

    for (unsigned i = 0; i < QUEUE_DEPTH && link != commands; i++, link = link->next) {
        struct command *command = command_at(link);
        enum io_kind kind = command->asked.kind;
        if (kind == IO_DISCARD || (kind == IO_FLUSH && !write_is_ahead) ||
            (kind == IO_WRITE && !command->asked.durable && !command->is_answered))
            return command;
        write_is_ahead |= kind == IO_WRITE;
    }
    return NULL;
}

/* The command to answer or retire now. If there is none, tells when to look again. */
static struct command *next_due(struct handle *handle, uint64_t *again_ns)
{
    struct drive *drive = &handle->drive;
    uint64_t now_ns = clock_now_ns();
    struct command *first = NULL;

    *again_ns = DEADLINE_NEVER;
    if (list_is_empty(&drive->commands) || handle_hangs(handle))
        return NULL;
    if (handle_is_dead(handle) || drive->closing)
        return command_at(drive->commands.next);
    if (is_hdd(handle)) {
        if ((first = next_from_cache(handle)))
            return first;
        if (!drive->current && (drive->current = nearest(handle, now_ns)))
            begin(handle, drive->current, now_ns);
        first = drive->current;
    } else {
        list_for_each (link, &drive->commands)
            if (!first || command_at(link)->ends_ns < first->ends_ns)
                first = command_at(link);
    }
    assert(first);
    *again_ns = first->ends_ns;
    return first->ends_ns <= now_ns ? first : NULL;
}

/* Lets go of the lock while it answers. */
static void serve(struct handle *handle, struct command *command)
{
    struct driver_request *request = command->request;
    struct completion *performed = command->performed;
    bool answers = !command->is_answered;
    int error = answers ? disk_carry_out(handle, &command->asked, command->write_serial) : 0;

    command->is_answered = true;
    if (error || !answers || !is_hdd(handle) || command->asked.kind != IO_WRITE ||
        command == handle->drive.current) {
        if (command == handle->drive.current)
            handle->drive.current = NULL;
        list_remove(&command->link);
        free(command);
    }
    if (!answers)
        return;
    mutex_unlock(&handle->disks->lock);
    if (request)
        driver_complete(request, error);
    else
        completion_finish(performed, error);
    mutex_lock(&handle->disks->lock);
}

static void *run_drive(void *argument)
{
    struct handle *handle = argument;
    struct drive *drive = &handle->drive;

    SCOPED_LOCK(&handle->disks->lock);
    for (;;) {
        uint64_t again_ns;
        struct command *command = next_due(handle, &again_ns);
        if (command)
            serve(handle, command);
        else if (drive->closing)
            return NULL;
        else
            condition_wait_until(&drive->changed, &handle->disks->lock, again_ns);
    }
}

static void enqueue(struct handle *handle, struct command asked)
{
    struct command *command = must_calloc(1, sizeof *command);
    SCOPED_LOCK(&handle->disks->lock);
    *command = asked;
    command->arrived_ns = clock_now_ns();
    command->ends_ns = DEADLINE_NEVER;
    command->write_serial = handle->disk->medium.write_serial;
    if (!is_hdd(handle))
        begin(handle, command, command->arrived_ns);
    list_append(&handle->drive.commands, &command->link);
    condition_signal(&handle->drive.changed);
}

void drive_start(void *state, struct driver_request *request)
{
    enqueue(state, (struct command){.asked = *request, .request = request});
}

int drive_perform(void *state, const struct driver_request *request)
{
    struct completion performed;
    struct latch latch;
    latch_init(&latch);
    latch_expect(&latch, &performed);
    enqueue(state, (struct command){.asked = *request, .performed = &performed});
    return latch_finish(&latch);
}

void drive_cut_off(struct handle *handle)
{
    struct disk *disk = handle->disk;
    list_for_each (link, &handle->drive.commands) {
        const struct command *command = command_at(link);
        const struct driver_request *asked = &command->asked;
        if (asked->kind == IO_WRITE && !command->is_answered && !disk->stalled && !disk->failed &&
            !disk->full && prng_below(&handle->disks->prng, 2))
            sim_medium_write(&disk->medium, asked->offset, asked->data, asked->length, false);
    }
    condition_signal(&handle->drive.changed);
}

void drive_begin(struct handle *handle)
{
    if (handle->disk->timing.bytes_per_s)
        handle->drive.thread = thread_start("drive", run_drive, handle);
}

void drive_end(struct handle *handle)
{
    if (!handle->disk->timing.bytes_per_s)
        return;
    mutex_lock(&handle->disks->lock);
    handle->drive.closing = true;
    condition_signal(&handle->drive.changed);
    mutex_unlock(&handle->disks->lock);
    thread_join(handle->drive.thread);
    list_for_each_safe (link, &handle->drive.commands)
        free(command_at(link)); /* answered writes, on a disk that hangs */
    list_init(&handle->drive.commands);
}
