/* The body of a label. docs/format/labels.md describes it. */
#include <string.h>

#include "backend/pool/topology.h"
#include "base/memory.h"

/* Keeps every sum of offsets and lengths far from overflow. */
#define SEAT_BYTES_MAX (1ULL << 56)

static void encode_seat(struct encoder *encoder, const struct seat *seat)
{
    encode_u64(encoder, seat->id);
    encode_u64(encoder, seat->offset);
    encode_u64(encoder, seat->length);
    encode_u64(encoder, seat->labelled);
    encode_u8(encoder, seat->failed);
    encode_text(encoder, seat->path);
}

static void encode_seats(struct encoder *encoder, const struct seat *seats, unsigned count)
{
    encode_u16(encoder, count);
    for (const struct seat *seat = seats; seat < seats + count; seat++)
        encode_seat(encoder, seat);
}

static void encode_rank(struct encoder *encoder, const struct rank_entry *rank)
{
    const struct rank_record *record = &rank->record;
    encode_text(encoder, rank->name);
    encode_u8(encoder, rank->level);
    encode_u8(encoder, rank->rotational);
    encode_u64(encoder, rank->created_unix_s);
    encode_seats(encoder, rank->seats, rank->count);
    for (unsigned i = 0; i < rank->count; i++) {
        encode_u8(encoder, record->members[i].state);
        encode_u64(encoder, record->members[i].rebuilt_bytes);
    }
    encode_u8(encoder, record->needs_resync);
    encode_u64(encoder, record->scrubbed_unix_s);
    encode_u64(encoder, record->scrub_mismatches);
    encode_u64(encoder, record->scrub_unreadable_bytes);
    encode_u16(encoder, record->hole_count);
    for (unsigned i = 0; i < record->hole_count; i++) {
        encode_u64(encoder, record->holes[i].row);
        encode_u8(encoder, record->holes[i].member);
    }
}

static void encode_log(struct encoder *encoder, const struct log_entry *log)
{
    encode_text(encoder, log->name);
    encode_u8(encoder, log->level);
    encode_u64(encoder, log->identity);
    encode_u64(encoder, log->config_hash);
    encode_seats(encoder, log->seats, log->count);
}

static void encode_successors(struct encoder *encoder, const struct topology *topology)
{
    encode_u16(encoder, topology->successor_count);
    for (unsigned i = 0; i < topology->successor_count; i++) {
        const struct successor *successor = &topology->successors[i];
        const struct rank_record *record = &topology->ranks[successor->rank].record;
        encode_u16(encoder, successor->rank);
        encode_u8(encoder, successor->member);
        encode_u64(encoder, record->members[successor->member].copied_bytes);
        encode_seat(encoder, &successor->seat);
    }
    for (unsigned i = 0; i < topology->rank_count; i++) {
        const struct rank_record *record = &topology->ranks[i].record;
        for (unsigned hole = 0; hole < record->hole_count; hole++) {
            encode_u8(encoder, record->holes[hole].of_successor);
            encode_u16(encoder, record->holes[hole].kept);
        }
    }
}

void topology_encode(const struct topology *topology, struct encoder *encoder)
{
    encode_bytes(encoder, topology->uuid, sizeof topology->uuid);
    encode_u64(encoder, topology->run.id);
    encode_u64(encoder, topology->run.generation);
    encode_u16(encoder, topology->history_count);
    for (unsigned i = 0; i < topology->history_count; i++) {
        encode_u64(encoder, topology->history[i].id);
        encode_u64(encoder, topology->history[i].generation);
    }
    encode_u8(encoder, topology->started);
    encode_u8(encoder, topology->journal_live);
    encode_u64(encoder, topology->checkpoint_mark);
    encode_u64(encoder, topology->journal_identity);
    encode_u64(encoder, topology->journal_bytes);
    encode_seats(encoder, topology->mirrors, topology->mirror_count);
    encode_seats(encoder, topology->spares, topology->spare_count);
    encode_u16(encoder, topology->rank_count);
    for (unsigned i = 0; i < topology->rank_count; i++)
        encode_rank(encoder, &topology->ranks[i]);
    encode_u16(encoder, topology->log_count);
    for (unsigned i = 0; i < topology->log_count; i++)
        encode_log(encoder, &topology->logs[i]);
    if (topology->format == 1)
        return;
    encode_successors(encoder, topology);
    encode_u16(encoder, topology->root_bytes);
    if (topology->root_bytes)
        encode_bytes(encoder, topology->root, topology->root_bytes);
}

static void require(struct decoder *decoder, bool holds)
{
    if (!holds)
        decoder->failed = true;
}

static unsigned at_most(struct decoder *decoder, unsigned value, unsigned most)
{
    require(decoder, value <= most);
    return decoder->failed ? 0 : value;
}

static bool decode_flag(struct decoder *decoder)
{
    return at_most(decoder, decode_u8(decoder), 1);
}

static void decode_name(struct decoder *decoder, char *to, size_t size)
{
    const char *text = decode_text(decoder);
    require(decoder, text && text[0] && strlen(text) < size);
    if (text && !decoder->failed)
        memcpy(to, text, strlen(text) + 1);
}

static void decode_seat(struct decoder *decoder, struct seat *seat)
{
    seat->id = decode_u64(decoder);
    seat->offset = decode_u64(decoder);
    seat->length = decode_u64(decoder);
    seat->labelled = decode_u64(decoder);
    seat->failed = decode_flag(decoder);
    decode_name(decoder, seat->path, sizeof seat->path);
    require(decoder, seat->id && seat->offset >= DATA_OFFSET && seat->length >= MIB &&
                         (seat->offset | seat->length) < SEAT_BYTES_MAX &&
                         (seat->offset | seat->length) % SEGMENT_BYTES == 0);
}

static unsigned decode_seats(struct decoder *decoder, struct seat *seats, unsigned most)
{
    unsigned count = at_most(decoder, decode_u16(decoder), most);
    for (struct seat *seat = seats; seat < seats + count; seat++)
        decode_seat(decoder, seat);
    return count;
}

static void require_shape(struct decoder *decoder, enum raid_level level, unsigned count)
{
    struct error unused;
    require(decoder, raid_check_members(level, count, &unused) == 0);
}

static void decode_rank(struct decoder *decoder, struct rank_entry *rank)
{
    struct rank_record *record = &rank->record;
    decode_name(decoder, rank->name, sizeof rank->name);
    rank->level = at_most(decoder, decode_u8(decoder), RAID_6);
    rank->rotational = decode_flag(decoder);
    rank->created_unix_s = decode_u64(decoder);
    rank->count = decode_seats(decoder, rank->seats, RAID_MEMBERS_MAX);
    require_shape(decoder, rank->level, rank->count);
    for (unsigned i = 0; i < rank->count; i++) {
        record->members[i].state = at_most(decoder, decode_u8(decoder), MEMBER_FAILED);
        record->members[i].rebuilt_bytes = decode_u64(decoder);
    }
    record->needs_resync = decode_flag(decoder);
    record->scrubbed_unix_s = decode_u64(decoder);
    record->scrub_mismatches = decode_u64(decoder);
    record->scrub_unreadable_bytes = decode_u64(decoder);
    record->hole_count = at_most(decoder, decode_u16(decoder), RANK_HOLES_MAX);
    for (unsigned i = 0; i < record->hole_count; i++) {
        record->holes[i].row = decode_u64(decoder);
        record->holes[i].member = at_most(decoder, decode_u8(decoder), rank->count - 1);
    }
}

static void decode_log(struct decoder *decoder, struct log_entry *log)
{
    decode_name(decoder, log->name, sizeof log->name);
    log->level = at_most(decoder, decode_u8(decoder), RAID_6);
    log->identity = decode_u64(decoder);
    log->config_hash = decode_u64(decoder);
    log->count = decode_seats(decoder, log->seats, RAID_MEMBERS_MAX);
}

static void decode_successors(struct decoder *decoder, struct topology *topology)
{
    for (unsigned left = at_most(decoder, decode_u16(decoder), POOL_SUCCESSORS_MAX);
         left && !decoder->failed; left--) {
        struct successor *successor = &topology->successors[topology->successor_count++];
        successor->rank = at_most(decoder, decode_u16(decoder), topology->rank_count - 1);
        struct rank_entry *rank = &topology->ranks[successor->rank];
        unsigned member = successor->member = at_most(decoder, decode_u8(decoder), rank->count - 1);
        rank->record.members[member].copied_bytes = decode_u64(decoder);
        decode_seat(decoder, &successor->seat);
        require(decoder,
                rank->record.members[member].successor == SUCCESSOR_NONE &&
                    successor->seat.offset == rank->seats[member].offset &&
                    successor->seat.length == rank->seats[member].length &&
                    (successor->seat.failed || rank->record.members[member].state == MEMBER_OK));
        rank->record.members[member].successor =
            successor->seat.failed ? SUCCESSOR_FAILED : SUCCESSOR_COPYING;
    }
    for (unsigned i = 0; i < topology->rank_count; i++) {
        struct rank_record *record = &topology->ranks[i].record;
        for (struct rank_hole *hole = record->holes; hole < record->holes + record->hole_count;
             hole++) {
            hole->of_successor = decode_flag(decoder);
            hole->kept = decode_u16(decoder);
            require(decoder, !hole->of_successor ||
                                 record->members[hole->member].successor == SUCCESSOR_COPYING);
        }
    }
}

static void decode_root(struct decoder *decoder, struct topology *topology)
{
    size_t length = at_most(decoder, decode_u16(decoder), POOL_ROOT_BYTES_MAX);
    const void *root = decode_in_place(decoder, length);
    if (!decoder->failed)
        topology_set_root(topology, root, length);
}

/* Only a journal mirror may have a second seat, in one log. */
static bool seats_are_distinct(const struct topology *topology)
{
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);) {
        unsigned rivals = at.role == ROLE_LOG ? ANY_ROLE & ~ROLE_JOURNAL : ANY_ROLE;
        if (topology_find(topology, at.seat->id, rivals).seat != at.seat)
            return false;
    }
    return true;
}

struct topology *topology_decode(struct decoder *decoder, unsigned format)
{
    struct topology *topology = must_calloc(1, sizeof *topology);
    topology->format = format;
    decode_bytes(decoder, topology->uuid, sizeof topology->uuid);
    topology->run.id = decode_u64(decoder);
    topology->run.generation = decode_u64(decoder);
    topology->history_count = at_most(decoder, decode_u16(decoder), HISTORY_MAX);
    for (unsigned i = 0; i < topology->history_count; i++) {
        topology->history[i].id = decode_u64(decoder);
        topology->history[i].generation = decode_u64(decoder);
    }
    topology->started = decode_flag(decoder);
    topology->journal_live = decode_flag(decoder);
    topology->checkpoint_mark = decode_u64(decoder);
    topology->journal_identity = decode_u64(decoder);
    topology->journal_bytes = decode_u64(decoder);
    topology->mirror_count = decode_seats(decoder, topology->mirrors, JOURNAL_MIRRORS_MAX);
    topology->spare_count = decode_seats(decoder, topology->spares, POOL_SPARES_MAX);
    for (unsigned left = at_most(decoder, decode_u16(decoder), POOL_RANKS_MAX);
         left && !decoder->failed; left--)
        decode_rank(decoder, topology_add_rank(topology));
    for (unsigned left = at_most(decoder, decode_u16(decoder), POOL_LOGS_MAX);
         left && !decoder->failed; left--)
        decode_log(decoder, topology_add_log(topology));
    if (format > 1 && !decoder->failed && topology->rank_count) {
        decode_successors(decoder, topology);
        decode_root(decoder, topology);
    }

    require(decoder, topology->mirror_count && topology->rank_count && decoder->left == 0 &&
                         topology->journal_bytes >= JOURNAL_BYTES_MIN);
    for (unsigned i = 0; i < topology->mirror_count; i++)
        require(decoder, topology->mirrors[i].offset == DATA_OFFSET &&
                             topology->mirrors[i].length == topology->journal_bytes);
    if (!decoder->failed && seats_are_distinct(topology))
        return topology;
    topology_free(topology);
    return NULL;
}
