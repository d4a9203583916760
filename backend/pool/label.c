#include "backend/pool/label.h"

#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"
#include "base/thread.h"

static const uint8_t magic[8] = "STRIDED\n";

/* The fields up to the features stay as they are in every version. */
enum {
    AT_CHECKSUM = 8,
    AT_LENGTH = 12,
    AT_VERSION = 16,
    AT_FEATURES = 20,
    AT_DEVICE_ID = 28,
    AT_ROLES = 36,
    AT_GROUP = 40,
    AT_POSITION = 44,
    AT_POOL_ID = 48, /* in format 1 the body begins here, with the same */
    AT_PARTITIONS = 446,
};

/*
 * A protective partition table, with one entry of type 0xee for the whole device. Tools see that
 * the device is taken. With no GPT behind it, the kernel finds no partition to offer.
 */
static const uint8_t partition_table[LABEL_HEADER_BYTES - AT_PARTITIONS] = {
    0, 0, 2, 0, 0xee, 0xff, 0xff, 0xff, 1, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, [64] = 0x55, 0xaa};
/* Tells that table from one that another program made. */
static const uint8_t table_mark[8] = "strided";
#define AT_TABLE_MARK 432

static size_t body_offset(unsigned format)
{
    return format == 1 ? AT_POOL_ID : LABEL_HEADER_BYTES;
}

static bool has_own_table(const uint8_t *data)
{
    return !memcmp(data + AT_TABLE_MARK, table_mark, sizeof table_mark) &&
           !memcmp(data + AT_PARTITIONS, partition_table, sizeof partition_table);
}

static uint32_t checksum_of(const uint8_t *data, size_t length)
{
    return crc32c(0, data + AT_LENGTH, length - AT_LENGTH);
}

struct label label_parse(const uint8_t *data, size_t length)
{
    if (length < LABEL_HEADER_BYTES)
        return (struct label){.verdict = LABEL_NONE};
    if (memcmp(data, magic, sizeof magic) != 0)
        return (struct label){.verdict = has_own_table(data) ? LABEL_DAMAGED : LABEL_NONE};
    struct label label = {.verdict = LABEL_DAMAGED, .version = load_le32(data + AT_VERSION)};
    label.device_id = load_le64(data + AT_DEVICE_ID);
    memcpy(label.pool_id, data + AT_POOL_ID, POOL_UUID_BYTES);
    uint32_t used = load_le32(data + AT_LENGTH);
    if (used < body_offset(label.version) || used > length ||
        load_le32(data + AT_CHECKSUM) != checksum_of(data, used))
        return label;
    if (!label.version || label.version > POOL_FORMAT || load_le64(data + AT_FEATURES)) {
        label.verdict = LABEL_TOO_NEW;
        return label;
    }
    size_t body = body_offset(label.version);
    struct decoder decoder = {data + body, used - body, false};
    label.topology = label.device_id ? topology_decode(&decoder, label.version) : NULL;
    if (label.topology)
        label.verdict = LABEL_VALID;
    return label;
}

uint8_t *label_build(uint64_t device_id, const struct topology *topology,
                     const struct encoder *body, size_t *length)
{
    size_t used = body_offset(topology->format) + body->length;
    *length = round_up(used, SEGMENT_BYTES);
    uint8_t *data = memset(must_alloc_aligned(*length), 0, *length);
    struct seat_cursor at = topology_find(topology, device_id, ANY_ROLE);
    memcpy(data, magic, sizeof magic);
    store_le32(data + AT_LENGTH, used);
    store_le32(data + AT_VERSION, topology->format);
    store_le64(data + AT_DEVICE_ID, device_id);
    store_le32(data + AT_ROLES, at.role | topology_find(topology, device_id, ROLE_LOG).role);
    store_le32(data + AT_GROUP, at.group);
    store_le32(data + AT_POSITION, at.position);
    if (topology->format > 1) {
        memcpy(data + AT_POOL_ID, topology->uuid, POOL_UUID_BYTES);
        memcpy(data + AT_TABLE_MARK, table_mark, sizeof table_mark);
        memcpy(data + AT_PARTITIONS, partition_table, sizeof partition_table);
    }
    memcpy(data + body_offset(topology->format), body->data, body->length);
    store_le32(data + AT_CHECKSUM, checksum_of(data, used));
    return data;
}

static struct label read_copy(struct device *device, unsigned copy, unsigned timeout_ms)
{
    if (device_size(device) < (copy + 1) * LABEL_COPY_BYTES)
        return (struct label){.verdict = LABEL_NONE};
    for (size_t length = SEGMENT_BYTES;;) {
        AUTO_FREE uint8_t *data = must_alloc_aligned(length);
        struct device_io io = {.kind = IO_READ,
                               .offset = copy * LABEL_COPY_BYTES,
                               .length = length,
                               .data = data,
                               .timeout_ms = timeout_ms};
        if (device_perform(device, &io))
            return (struct label){.verdict = LABEL_UNREADABLE, .error = io.completion.error};
        struct label label = label_parse(data, length);
        size_t whole = round_up(load_le32(data + AT_LENGTH), SEGMENT_BYTES);
        if (label.verdict != LABEL_DAMAGED || whole <= length || whole > LABEL_COPY_BYTES)
            return label;
        length = whole;
    }
}

static bool second_is_better(const struct label *first, const struct label *second)
{
    if (first->verdict != LABEL_VALID || second->verdict != LABEL_VALID)
        return second->verdict > first->verdict;
    return memcmp(first->topology->uuid, second->topology->uuid, POOL_UUID_BYTES) == 0 &&
           second->topology->run.generation > first->topology->run.generation;
}

struct label label_read(struct device *device, unsigned timeout_ms)
{
    struct label copies[LABEL_COPIES];
    for (unsigned i = 0; i < LABEL_COPIES; i++)
        copies[i] = read_copy(device, i, timeout_ms);
    unsigned best = second_is_better(&copies[0], &copies[1]);
    topology_free(copies[!best].topology);

    struct label label = copies[best];
    label.best_copy = best;
    label.front_is_gone = copies[0].verdict == LABEL_NONE;
    if (label.verdict == LABEL_DAMAGED && label.version > POOL_FORMAT)
        label.verdict = LABEL_TOO_NEW;
    return label;
}

static bool names_device(const uint8_t *data, const struct label_check *check)
{
    return memcmp(data, magic, sizeof magic) == 0 &&
           load_le64(data + AT_DEVICE_ID) == check->device_id &&
           memcmp(data + AT_POOL_ID, check->uuid, POOL_UUID_BYTES) == 0;
}

static void copy_checked(struct completion *completion)
{
    struct label_check *check = container_of(device_io_of(completion), struct label_check, io);
    bool matches = !completion->error && names_device(check->io.data, check);
    if (completion->error)
        check->read_error = completion->error;
    if (++check->reads < LABEL_COPIES && !matches) {
        check->io.offset += LABEL_COPY_BYTES;
        device_submit(check->device, &check->io);
        return;
    }
    free(check->io.data);
    int failure = check->read_error ? check->read_error : -ESTALE;
    completion_finish(&check->completion, matches ? 0 : failure);
}

void label_check_start(struct label_check *check)
{
    check->reads = 0;
    check->read_error = 0;
    check->io = (struct device_io){.kind = IO_READ,
                                   .length = SEGMENT_BYTES,
                                   .data = must_alloc_aligned(SEGMENT_BYTES),
                                   .timeout_ms = check->timeout_ms,
                                   .completion.done = copy_checked};
    device_submit(check->device, &check->io);
}

static void write_next_copy(struct label_write *write)
{
    write->io.offset = !*write->best_copy * LABEL_COPY_BYTES;
    device_submit(write->device, &write->io);
}

static void copy_written(struct completion *completion)
{
    struct device_io *io = device_io_of(completion);
    struct label_write *write = container_of(io, struct label_write, io);
    write->error = io->completion.error;
    if (!io->completion.error) {
        *write->best_copy = !*write->best_copy;
        if (--write->copies_left) {
            write_next_copy(write);
            return;
        }
    }
    free(io->data);
    completion_finish(&write->completion, 0);
}

void label_write_start(struct label_write *write, uint8_t *data, size_t length, unsigned timeout_ms,
                       struct latch *latch)
{
    write->io = (struct device_io){.kind = IO_WRITE,
                                   .length = length,
                                   .data = data,
                                   .timeout_ms = timeout_ms,
                                   .durable = true,
                                   .completion = {.done = copy_written}};
    write->copies_left = LABEL_COPIES;
    latch_expect(latch, &write->completion);
    write_next_copy(write);
}
