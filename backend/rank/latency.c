/*
 * How fast each member answers, and which ones reads should go around.
 *
 * A member lags while it takes several times as long as the others. Reads then avoid it, and it is
 * sent one probe at a time. If it was only busy, the probes soon clear it. If they are slow too, it
 * is reported. Writes cannot go around a member, so slow ones only get it reported.
 *
 * No lock is taken: a sample that is lost in a race only delays a verdict.
 */
#include "backend/rank/internal.h"
#include "base/clock.h"

#define LATE_READS 3 /* in a row, so that one hiccup changes nothing */
#define LAG_FACTOR 4
/* Beyond the factor. Another copy is free to use, but parity costs a read on every member. */
#define COPY_MARGIN_NS (5 * NS_PER_MS)
#define SLOW_MARGIN_NS (20 * NS_PER_MS)
#define UNMEASURED_NS (10 * NS_PER_MS)
#define SAMPLE_MAX_NS NS_PER_S /* so that one long pause is soon forgotten */
#define DEADLINE_FACTOR 8
#define DEADLINE_MIN_NS (200 * NS_PER_MS)
#define PROBE_PAUSE_NS (100 * NS_PER_MS)
#define SLOW_PROBES 8
#define WRITE_MARGIN_NS (50 * NS_PER_MS)
#define LATE_WRITES 8
/* Writes that end together met the same hiccup, and count once. */
#define LATE_WRITE_PAUSE_NS (100 * NS_PER_MS)
/* With no more writes nothing could clear the member, so the verdict lapses. */
#define LATE_WRITE_MEMORY_NS (60 * NS_PER_S)

/* The mean over the other members that keep up. */
static uint64_t usual_ns(const struct rank *rank, unsigned number)
{
    uint64_t sum = 0, count = 0;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        const struct member *other = member_at(rank, i);
        uint64_t mean_ns = other->latency.mean_ns;
        if (i != number && mean_ns && !other->away && !other->latency.lags) {
            sum += mean_ns;
            count++;
        }
    }
    return count ? sum / count : UNMEASURED_NS;
}

void latency_reset(struct latency *latency)
{
    latency->mean_ns = latency->next_probe_ns = 0;
    latency->late_reads = latency->slow_probes = 0;
    latency->lags = false;
    latency->write_mean_ns = 0;
    latency->late_writes = 0;
}

void latency_note_read(struct rank *rank, unsigned number, uint64_t took_ns, size_t length)
{
    struct latency *latency = &member_at(rank, number)->latency;
    uint64_t sample_ns = min_u64(took_ns / (1 + length / MIB), SAMPLE_MAX_NS) + 1;
    uint64_t weight = latency->lags ? 2 : 8;
    uint64_t mean_ns = divide_up(latency->mean_ns * (weight - 1) + sample_ns, weight);
    uint64_t margin_ns = rank->layout.parity_lanes ? SLOW_MARGIN_NS : COPY_MARGIN_NS;
    uint64_t limit_ns = LAG_FACTOR * usual_ns(rank, number) + margin_ns;
    latency->mean_ns = mean_ns;
    latency->late_reads = sample_ns > limit_ns ? latency->late_reads + 1 : 0;
    latency->lags = mean_ns > limit_ns && (latency->lags || latency->late_reads >= LATE_READS);
    if (!latency->lags)
        latency->slow_probes = 0;
}

/* Writes may favour some members, but always two. So the slowest other is the measure. */
static uint64_t slowest_other_write_ns(const struct rank *rank, unsigned number)
{
    uint64_t slowest_ns = 0;
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (i != number && !member_at(rank, i)->away)
            slowest_ns = max_u64(slowest_ns, member_at(rank, i)->latency.write_mean_ns);
    return slowest_ns;
}

void latency_note_write(struct rank *rank, unsigned number, uint64_t took_ns, size_t length)
{
    if (!layout_is_redundant(&rank->layout))
        return;
    struct latency *latency = &member_at(rank, number)->latency;
    uint64_t sample_ns = took_ns / (1 + length / MIB) + 1, now_ns = clock_now_ns();
    uint64_t others_ns = slowest_other_write_ns(rank, number), mean_ns = latency->write_mean_ns;
    latency->write_mean_ns = mean_ns ? divide_up(7 * mean_ns + sample_ns, 8) : sample_ns;
    if (!others_ns || sample_ns <= LAG_FACTOR * others_ns + WRITE_MARGIN_NS) {
        latency->late_writes = 0;
    } else if (now_ns >= latency->late_write_ns + LATE_WRITE_PAUSE_NS) {
        latency->late_write_ns = now_ns;
        latency->late_writes++;
    }
}

void latency_note_overdue(struct rank *rank, unsigned number, uint64_t waited_ns)
{
    struct latency *latency = &member_at(rank, number)->latency;
    latency->mean_ns = max_u64(latency->mean_ns, min_u64(waited_ns, SAMPLE_MAX_NS));
    latency->lags = true;
}

uint64_t latency_deadline_ns(const struct rank *rank, unsigned number)
{
    return max_u64(DEADLINE_MIN_NS, DEADLINE_FACTOR * usual_ns(rank, number));
}

bool latency_begin_probe(struct latency *latency)
{
    uint64_t due_ns = latency->next_probe_ns;
    return clock_now_ns() >= due_ns &&
           atomic_compare_exchange_strong(&latency->next_probe_ns, &due_ns, UINT64_MAX);
}

void latency_end_probe(struct rank *rank, unsigned number, struct latency *latency,
                       uint64_t took_ns)
{
    if (took_ns > LAG_FACTOR * usual_ns(rank, number) + SLOW_MARGIN_NS)
        latency->slow_probes++;
    latency->next_probe_ns = clock_now_ns() + PROBE_PAUSE_NS;
}

bool latency_is_slow(const struct latency *latency)
{
    return (latency->lags && latency->slow_probes >= SLOW_PROBES) ||
           (latency->late_writes >= LATE_WRITES &&
            clock_now_ns() < latency->late_write_ns + LATE_WRITE_MEMORY_NS);
}

bool rank_can_read_without(const struct rank *rank, uint32_t members)
{
    /* In these states the redundancy may be out of step with the data. */
    if (rank->needs_resync || rank->read_only || rank->failed)
        return false;
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (member_at(rank, i)->away || member_at(rank, i)->current_rows != EVERY_ROW)
            members |= 1U << i;
    return layout_survives(&rank->layout, members);
}

uint32_t members_to_avoid(const struct rank *rank, uint32_t avoided)
{
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (member_at(rank, i)->latency.lags && rank_can_read_without(rank, avoided | 1U << i))
            avoided |= 1U << i;
    return avoided;
}
