/*
 * A device's label. The input is tried as it is, and as bits to flip in a sound label that then
 * gets its right checksum. Whatever is accepted must encode to the same bytes again.
 */
#include <assert.h>

#include "backend/pool/label.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"

#define AT_CHECKSUM 8
#define AT_LENGTH 12

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct seat seat_of(uint64_t id)
{
    return (struct seat){.id = id, .offset = DATA_OFFSET, .length = JOURNAL_BYTES_MIN, .path = "d"};
}

static struct topology *make_sound_topology(void)
{
    struct topology *topology = must_calloc(1, sizeof *topology);
    topology->format = POOL_FORMAT;
    topology_set_root(topology, "root", 4);
    topology->run = (struct run){2, 2 * GENERATIONS_PER_RUN + 1};
    topology->history[topology->history_count++] = (struct run){1, GENERATIONS_PER_RUN + 1};
    topology->journal_bytes = JOURNAL_BYTES_MIN;
    topology->mirrors[topology->mirror_count++] = seat_of(1);
    topology->spares[topology->spare_count++] = seat_of(2);
    *topology_add_rank(topology) = (struct rank_entry){.name = "r",
                                                       .level = RAID_1,
                                                       .record.hole_count = 1,
                                                       .count = 2,
                                                       .seats = {seat_of(3), seat_of(4)}};
    *topology_add_log(topology) =
        (struct log_entry){.name = "c", .count = 1, .seats = {seat_of(1)}};
    return topology;
}

static void try_label(const uint8_t *data, size_t size, const struct topology *sound)
{
    AUTO_FREE_TOPOLOGY struct topology *topology = label_parse(data, size).topology;
    if (!topology)
        return;
    struct encoder body = {0};
    topology_encode(topology, &body);
    size_t header_bytes = topology->format == 1 ? 48 : LABEL_HEADER_BYTES;
    assert(header_bytes + body.length == load_le32(data + AT_LENGTH));
    assert(memcmp(body.data, data + header_bytes, body.length) == 0);
    encoder_free(&body);
    assert(!topology_has_diverged(topology, topology));
    (void)topology_has_diverged(topology, sound);
    (void)topology_has_diverged(sound, topology);
    topology_begin_run(topology);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    AUTO_FREE_TOPOLOGY struct topology *sound = make_sound_topology();
    try_label(data, size, sound);

    struct encoder body = {0};
    size_t length;
    topology_encode(sound, &body);
    AUTO_FREE uint8_t *label = label_build(1, sound, &body, &length);
    encoder_free(&body);
    for (size_t i = 0; i + 3 <= size; i += 3)
        label[AT_LENGTH + load_le16(data + i) % 1536] ^= data[i + 2];
    size_t used = clamp_u64(load_le32(label + AT_LENGTH), AT_LENGTH, length);
    store_le32(label + AT_CHECKSUM, crc32c(0, label + AT_LENGTH, used - AT_LENGTH));
    try_label(label, length, sound);
    return 0;
}
