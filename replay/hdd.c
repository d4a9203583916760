#include "replay/hdd.h"

#include <math.h>

#include "base/clock.h"

#define REVOLUTION_NS (60.0 * NS_PER_S / 7200)
#define CYLINDER_BYTES (1536 * KIB) /* pass the head in one revolution */
#define SEEK_SHORTEST_NS (700.0 * NS_PER_US)
#define SEEK_ACROSS_NS (14.0 * NS_PER_MS) /* more, for the whole disk; it goes with the root */
#define OVERDUE_NS (500 * NS_PER_MS)      /* a command that has waited this long goes first */

void hdd_init(struct hdd *hdd, uint64_t size_bytes)
{
    *hdd = (struct hdd){.size_bytes = size_bytes};
    io_queue_init(&hdd->waiting);
    hdd->waiting.rotational = true;
    list_init(&hdd->queue);
}

static double passing_ns(uint64_t bytes)
{
    return REVOLUTION_NS * (double)bytes / CYLINDER_BYTES;
}

uint64_t hdd_positioning_ns(const struct hdd *hdd, uint64_t offset)
{
    uint64_t apart = max_u64(offset, hdd->head) - min_u64(offset, hdd->head);
    bool streams_there = offset >= hdd->head && apart < CYLINDER_BYTES;
    double comes_round_ns =
        passing_ns((offset + CYLINDER_BYTES - hdd->head % CYLINDER_BYTES) % CYLINDER_BYTES);
    if (streams_there || offset / CYLINDER_BYTES == hdd->head / CYLINDER_BYTES)
        return (uint64_t)comes_round_ns;
    double seek_ns =
        SEEK_SHORTEST_NS + SEEK_ACROSS_NS * sqrt((double)apart / (double)hdd->size_bytes);
    double missed_turns = ceil(fmax(seek_ns - comes_round_ns, 0) / REVOLUTION_NS);
    return (uint64_t)(comes_round_ns + missed_turns * REVOLUTION_NS);
}

void hdd_submit(struct hdd *hdd, struct hdd_command *command)
{
    command->io.submitted_ns = hdd->now_ns;
    command->answered = false;
    io_queue_add(&hdd->waiting, &command->io);
    hdd->changed = true;
}

static struct hdd_command *command_at(struct list *link)
{
    return container_of(link, struct hdd_command, io.link);
}

static void answer(struct hdd *hdd, struct hdd_command *command)
{
    if (command->answered)
        return;
    command->answered = true;
    io_queue_finish(&hdd->waiting, &command->ticket);
    if (command->answer)
        command->answer(command);
}

static bool answer_cached_writes(struct hdd *hdd)
{
    bool answered_any = false;
    struct list *link = hdd->queue.next;
    for (unsigned i = 0; i < HDD_QUEUE_DEPTH && link != &hdd->queue; i++, link = link->next) {
        struct hdd_command *command = command_at(link);
        if (command->io.kind == IO_WRITE && !command->answered) {
            answer(hdd, command);
            answered_any = true;
        }
    }
    return answered_any;
}

static void fill_queue(struct hdd *hdd)
{
    do {
        struct io_ticket ticket;
        for (struct device_io *io; (io = io_queue_next(&hdd->waiting, hdd->now_ns, &ticket));) {
            command_at(&io->link)->ticket = ticket;
            list_append(&hdd->queue, &io->link);
        }
    } while (answer_cached_writes(hdd));
}

static struct hdd_command *choose_command(const struct hdd *hdd)
{
    struct list *link = hdd->queue.next;
    struct hdd_command *best = command_at(link);
    if (hdd->now_ns >= best->ticket.started_ns + OVERDUE_NS)
        return best;
    uint64_t best_ns = NEVER_NS;
    for (unsigned i = 0; i < HDD_QUEUE_DEPTH && link != &hdd->queue; i++, link = link->next) {
        uint64_t its_ns = hdd_positioning_ns(hdd, command_at(link)->io.offset);
        if (its_ns < best_ns) {
            best = command_at(link);
            best_ns = its_ns;
        }
    }
    return best;
}

static void start_command(struct hdd *hdd, struct hdd_command *command)
{
    const struct device_io *io = &command->io;
    uint64_t cost_ns = hdd_positioning_ns(hdd, io->offset) + (uint64_t)passing_ns(io->length);
    struct hdd_work *work = io->kind == IO_WRITE ? &hdd->writes : &hdd->reads;
    work->commands++;
    work->bytes += io->length;
    work->busy_ns += cost_ns;
    hdd->current = command;
    hdd->current_end_ns = hdd->now_ns + cost_ns;
    hdd->head = io->offset + io->length;
}

uint64_t hdd_next_event_ns(struct hdd *hdd)
{
    if (hdd->changed)
        fill_queue(hdd);
    hdd->changed = false;
    if (!hdd->current && !list_is_empty(&hdd->queue))
        start_command(hdd, choose_command(hdd));
    return hdd->current ? hdd->current_end_ns : NEVER_NS;
}

void hdd_advance(struct hdd *hdd, uint64_t now_ns)
{
    hdd->now_ns = now_ns;
    struct hdd_command *command = hdd->current;
    if (!command || now_ns < hdd->current_end_ns)
        return;
    hdd->current = NULL;
    hdd->changed = true;
    list_remove(&command->io.link);
    answer(hdd, command);
    command->done(command);
}
