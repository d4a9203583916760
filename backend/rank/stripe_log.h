/*
 * The stripe log's space. It has two shelves of cells: single blocks for intents, and large cells
 * for redo records. A write takes a slot of adjacent cells, appends records, and retires the slot
 * by wiping its first block. If it cannot finish, the slot is kept until its rank can.
 */
#pragma once

#include "backend/rank/admin.h"
#include "backend/rank/stripe_record.h"

struct stripe_slot {
    struct list link; /* while kept */
    enum stripe_kind kind;
    unsigned rank_number;
    unsigned first_cell, cell_count;
    uint64_t offset, capacity; /* in the journal area */
    /* Where the next record goes, or is read. */
    uint64_t series, filled;
    uint32_t position;
    uint64_t most_filled;
};

/* Waits for a slot of at least `least_bytes`. -ENOSPC if kept slots leave no room for one. */
int stripe_slot_take(struct stripe_log *log, enum stripe_kind kind, unsigned rank_number,
                     size_t least_bytes, struct stripe_slot **slot);
/* Goes back to the slot's start. For a writer, the records there must have been carried out. */
void stripe_slot_rewind(struct stripe_slot *slot);
/* Completes the header, seals the record, and returns once it is durable. It must fit. */
int stripe_slot_append(struct stripe_log *log, struct stripe_slot *slot,
                       struct stripe_header *header, uint8_t *record);
/* Voids the records durably and frees the slot; if that fails, it is kept. */
int stripe_slot_retire(struct stripe_log *log, struct stripe_slot *slot);
void stripe_slot_keep(struct stripe_log *log, struct stripe_slot *slot);

/*
 * Reads the slot's next record into STRIPE_RECORD_BYTES_MAX of memory. Returns 1, or 0 at the end,
 * or -ENODATA if no mirror can be read. With `secure` it first makes the record durable on all
 * mirrors, which a crash may have prevented.
 */
int stripe_slot_read(struct stripe_log *log, struct stripe_slot *slot, bool secure,
                     struct stripe_header *header, uint8_t *record);

/* Keeps every slot that is not retired. `damaged` tells of a cell that could not be read. */
void stripe_log_scan(struct stripe_log *log, bool *damaged);
bool stripe_log_is_read_only(const struct stripe_log *log);
bool stripe_log_has_kept(struct stripe_log *log, unsigned rank_number);
/* Moves the kept slots of ranks in [first, last] to `slots`, to be retired or kept again. */
void stripe_log_take_kept(struct stripe_log *log, unsigned first, unsigned last,
                          struct list *slots);
