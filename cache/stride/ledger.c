/*
 * Writes the ledger, the same to every device.
 *
 * A commit appends an entry for each stride that has changed. When the area is full, a picture of
 * all strides begins a new chain in the other area. An invalidation is thus only a bit that the
 * index has lost, and takes no memory however long it waits.
 *
 * A commit lets go of the lock between blocks, so its entries are of different moments. Each is
 * later than the moment at which the mark was taken, which is all that the mark promises.
 */
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/random.h"
#include "cache/stride/log_state.h"

#define CHUNK_BLOCKS 32
/* New strides get into the ledger within this time, even if nobody syncs. */
#define COMMIT_INTERVAL_NS NS_PER_S

/* The strides that a commit has yet to describe. */
struct agenda {
    bool whole; /* all that are stored, and not just those that changed */
    uint32_t left;
};

static void describe_stride(const struct stride_log *log, uint32_t stride,
                            struct ledger_entry *entry)
{
    *entry = (struct ledger_entry){.stride = stride};
    if (!stride_policy_is_stored(log->policy, stride))
        return;
    for (uint32_t i = 0; i < log_stride_slots(log); i++) {
        uint64_t key;
        if (stride_policy_key(log->policy, stride * log_stride_slots(log) + i, &key)) {
            bits_set(entry->held, i);
            entry->tag = log->strides[stride].tag;
        }
    }
}

/* Returns the number of entries. */
static uint16_t fill_block(struct stride_log *log, struct agenda *agenda, uint8_t *block)
{
    memset(block, 0, SEGMENT_BYTES);
    unsigned count = 0, capacity = ledger_block_capacity(log_stride_slots(log));
    SCOPED_LOCK(&log->lock);
    while (agenda->left && count < capacity) {
        agenda->left--;
        struct ledger_entry entry;
        describe_stride(log, agenda->whole ? agenda->left : stride_policy_take_changed(log->policy),
                        &entry);
        if (entry.tag)
            log->ledger.is_empty = false;
        if (entry.tag || !agenda->whole)
            ledger_put_entry(block, log_stride_slots(log), count++, &entry);
    }
    return (uint16_t)count;
}

static void run_on_each_device(struct stride_log *log, enum io_kind kind, uint64_t offset,
                               void *data, size_t length)
{
    unsigned devices = log->array.layout.devices;
    AUTO_FREE struct array_batch *batch = array_batch_new(&log->array, IO_CLIENT, devices);
    for (unsigned device = 0; device < devices; device++)
        array_batch_add(batch, device, kind, offset, data, length);
    array_batch_run(batch);
}

/* Without the lock. A device that fails is dropped, and its ledger is left to fall behind. */
static void write_commit(struct stride_log *log, struct agenda agenda)
{
    struct ledger *ledger = &log->ledger;
    AUTO_FREE uint8_t *chunk = must_alloc_aligned(CHUNK_BLOCKS * SEGMENT_BYTES);
    struct ledger_header header = {
        .chain = ledger->chain,
        .commit = ++ledger->commit,
        .mark = ledger->mark,
    };
    while (!header.ends_commit) {
        uint64_t offset = ledger->area * log->array.layout.ledger_bytes +
                          (uint64_t)ledger->position * SEGMENT_BYTES;
        size_t blocks = 0;
        while (blocks < CHUNK_BLOCKS && !header.ends_commit) {
            uint8_t *block = chunk + blocks++ * SEGMENT_BYTES;
            header.count = fill_block(log, &agenda, block);
            header.position = ledger->position++;
            header.ends_commit = !agenda.left;
            ledger_seal_block(block, log->salt, &header);
        }
        run_on_each_device(log, IO_WRITE, offset, chunk, blocks * SEGMENT_BYTES);
    }
    run_on_each_device(log, IO_FLUSH, 0, NULL, 0);
    counter_add(&log->ledger_commits, 1);
}

static bool area_has_room(const struct stride_log *log, uint32_t entries)
{
    uint64_t blocks = max_u64(divide_up(entries, ledger_block_capacity(log_stride_slots(log))), 1);
    return log->ledger.position &&
           log->ledger.position + blocks <= log->array.layout.ledger_bytes / SEGMENT_BYTES;
}

static struct agenda begin_chain(struct stride_log *log)
{
    struct ledger *ledger = &log->ledger;
    while (stride_policy_take_changed(log->policy) != STRIDE_NONE)
        continue;
    random_bytes(&ledger->chain, sizeof ledger->chain);
    ledger->area ^= 1;
    ledger->position = 0;
    ledger->is_empty = true;
    return (struct agenda){.whole = true, .left = log->array.layout.shape.strides};
}

/* Lets go of the lock meanwhile. */
static void commit(struct stride_log *log, bool new_chain)
{
    struct agenda agenda = {.left = stride_policy_changed_count(log->policy)};
    /* An empty ledger may fall behind: a start that refuses it is no worse off. */
    if (!new_chain && !agenda.left && (log->ledger.is_empty || log->ledger.mark == log->mark))
        return;
    log->ledger.mark = log->mark;
    if (new_chain || !area_has_room(log, agenda.left))
        agenda = begin_chain(log);
    mutex_unlock(&log->lock);
    write_commit(log, agenda);
    mutex_lock(&log->lock);
}

static void serve_requests(struct stride_log *log)
{
    uint64_t asked = log->commits_asked;
    bool wipe = log->wipe_ledger;
    log->wipe_ledger = false;
    log->commit_began_ns = clock_now_ns();
    commit(log, wipe);
    if (wipe) /* the other area too */
        commit(log, true);
    log->commit_began_ns = 0;
    log->commits_done = asked;
    condition_broadcast(&log->progress);
}

void *log_run_committer(void *argument)
{
    struct stride_log *log = argument;
    uint64_t strides_covered = 0, due_ns = clock_now_ns() + COMMIT_INTERVAL_NS;
    SCOPED_LOCK(&log->lock);
    while (!log->stop_committer) {
        bool asked = log->commits_asked != log->commits_done;
        if (!asked && condition_wait_until(&log->wake_committer, &log->lock, due_ns))
            continue;
        uint64_t written = stride_policy_counts(log->policy)->written_strides;
        if (!log->stop_committer && (asked || written != strides_covered))
            serve_requests(log);
        strides_covered = written;
        due_ns = clock_now_ns() + COMMIT_INTERVAL_NS;
    }
    return NULL;
}

static uint64_t ask_for_commit(struct stride_log *log)
{
    condition_signal(&log->wake_committer);
    return ++log->commits_asked;
}

void log_commit(struct stride_log *log)
{
    assert_locked(&log->lock);
    uint64_t ticket = ask_for_commit(log);
    while (log->commits_done < ticket)
        condition_wait(&log->progress, &log->lock);
}

void stride_log_sync(struct stride_log *log, uint64_t mark)
{
    if (!log->policy)
        return;
    SCOPED_LOCK(&log->lock);
    log->mark = max_u64(log->mark, mark);
    uint64_t ticket = ask_for_commit(log);
    /* Counted from the start of a commit that is stuck, so that only one caller pays for it. */
    uint64_t began_ns = log->commit_began_ns ? log->commit_began_ns : clock_now_ns();
    uint64_t deadline_ns = began_ns + STRIDE_SYNC_PATIENCE_MS * NS_PER_MS;
    while (log->commits_done < ticket) {
        if (!condition_wait_until(&log->progress, &log->lock, deadline_ns)) {
            log->late_syncs++;
            return;
        }
    }
}
