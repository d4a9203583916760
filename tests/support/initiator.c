#include "tests/support/initiator.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/memory.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

/* Close to where the numbers wrap, so that every test crosses that point. */
#define FIRST_SN 0xfffffffdU

struct initiator *initiator_connect(unsigned port)
{
    struct initiator *initiator = must_calloc(1, sizeof *initiator);
    initiator->socket = loopback_connect(port);
    assert_true(initiator->socket >= 0);
    assert_int_equal(
        setsockopt(initiator->socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)), 0);
    initiator->cmd_sn = initiator->exp_stat_sn = FIRST_SN;
    return initiator;
}

void initiator_close(struct initiator *initiator)
{
    close(initiator->socket);
    free(initiator);
}

uint32_t initiator_header(struct initiator *initiator, uint8_t *header, unsigned opcode)
{
    iscsi_header_init(header, opcode, ++initiator->last_tag);
    store_be32(header + ISCSI_CMD_SN, initiator->cmd_sn);
    store_be32(header + ISCSI_EXP_STAT_SN, initiator->exp_stat_sn);
    initiator->cmd_sn += !(opcode & ISCSI_IMMEDIATE);
    return initiator->last_tag;
}

bool initiator_try_send(struct initiator *initiator, const uint8_t *header, const void *data,
                        size_t length)
{
    uint8_t head[ISCSI_HEAD_OUT_BYTES] = {0}, tail[ISCSI_TAIL_BYTES_MAX];
    uint32_t crc = crc32c(0, data, length) ^ (initiator->damage == DAMAGE_DATA);
    memcpy(head, header, ISCSI_HEADER_BYTES);
    struct iovec parts[] = {
        {head, iscsi_seal_head(head, length, initiator->digests)},
        {(void *)data, length},
        {tail, iscsi_make_tail(tail, length, crc, initiator->digests)},
    };
    head[ISCSI_HEADER_BYTES] ^= initiator->damage == DAMAGE_HEADER;
    initiator->damage = DAMAGE_NONE;
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = ARRAY_LENGTH(parts)};
    return sendmsg(initiator->socket, &message, MSG_NOSIGNAL) ==
           (ssize_t)(parts[0].iov_len + length + parts[2].iov_len);
}

void initiator_send(struct initiator *initiator, const uint8_t *header, const void *data,
                    size_t length)
{
    assert_true(initiator_try_send(initiator, header, data, length));
}

static bool receive_all(struct initiator *initiator, uint8_t *to, size_t length)
{
    while (length) {
        ssize_t got = recv(initiator->socket, to, length, 0);
        if (got == 0 || (got < 0 && errno == ECONNRESET))
            return false;
        assert_true(got > 0);
        to += got;
        length -= got;
    }
    return true;
}

bool initiator_receive(struct initiator *initiator)
{
    uint8_t head[ISCSI_HEAD_OUT_BYTES];
    size_t head_bytes = initiator->digests.header ? sizeof head : ISCSI_HEADER_BYTES;
    struct iscsi_frame frame;
    if (!receive_all(initiator, head, head_bytes))
        return false;
    assert_int_equal(iscsi_frame_parse(head, head_bytes, initiator->digests, &frame),
                     ISCSI_FRAME_READY);
    if (!receive_all(initiator, initiator->data, frame.data_bytes + frame.tail_bytes))
        return false;
    assert_true(iscsi_data_is_intact(&frame, initiator->data, initiator->data + frame.data_bytes));
    memcpy(initiator->header, head, ISCSI_HEADER_BYTES);
    initiator->length = frame.data_bytes;

    if (head[0] != ISCSI_DATA_IN || head[ISCSI_FLAGS] & ISCSI_HAS_STATUS) {
        assert_int_equal(load_be32(head + ISCSI_STAT_SN), initiator->exp_stat_sn);
        initiator->exp_stat_sn += head[0] != ISCSI_READY_TO_TRANSFER;
    }
    return true;
}

void initiator_expect(struct initiator *initiator, enum iscsi_opcode opcode, uint32_t tag)
{
    assert_true(initiator_receive(initiator));
    assert_int_equal(initiator->header[0], opcode);
    assert_int_equal(load_be32(initiator->header + ISCSI_TASK_TAG), tag);
}

void initiator_send_login(struct initiator *initiator, uint8_t isid, const char *keys)
{
    enum {
        OPERATIONAL_TO_DONE = 0x87
    };
    uint8_t header[ISCSI_HEADER_BYTES];
    AUTO_FREE char *text = must_strdup(keys);
    for (char *space = text; (space = strchr(space, ' ')); space++)
        *space = '\0';
    initiator_header(initiator, header, ISCSI_LOGIN | ISCSI_IMMEDIATE);
    header[ISCSI_FLAGS] = OPERATIONAL_TO_DONE;
    header[ISCSI_ISID + 5] = isid;
    initiator_send(initiator, header, text, strlen(keys) + 1);
}

static bool was_answered(const struct initiator *initiator, const char *pair)
{
    return memmem(initiator->data, initiator->length, pair, strlen(pair) + 1);
}

unsigned initiator_await_login(struct initiator *initiator)
{
    initiator_expect(initiator, ISCSI_LOGIN_RESPONSE, initiator->last_tag);
    initiator->digests.header = was_answered(initiator, "HeaderDigest=CRC32C");
    initiator->digests.data = was_answered(initiator, "DataDigest=CRC32C");
    return load_be16(initiator->header + ISCSI_LOGIN_STATUS);
}

struct initiator *initiator_open(unsigned port, uint8_t isid, const char *target, const char *keys)
{
    struct initiator *initiator = initiator_connect(port);
    AUTO_FREE char *all = must_asprintf(
        "InitiatorName=" INITIATOR_NAME " TargetName=%s InitialR2T=No %s", target, keys);
    initiator_send_login(initiator, isid, all);
    assert_int_equal(initiator_await_login(initiator), 0);
    assert_int_equal(initiator_run(initiator, CDB_TEST_READY), NEW_NEXUS_ATTENTION);
    return initiator;
}

void initiator_ping(struct initiator *initiator)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    uint32_t tag = initiator_header(initiator, header, ISCSI_NOP_OUT | ISCSI_IMMEDIATE);
    store_be32(header + ISCSI_TRANSFER_TAG, ISCSI_NO_TAG);
    initiator_send(initiator, header, "hello", 5);
    initiator_expect(initiator, ISCSI_NOP_IN, tag);
    assert_int_equal(initiator->length, 5);
    assert_memory_equal(initiator->data, "hello", 5);
}

uint32_t initiator_command(struct initiator *initiator, const uint8_t *cdb, unsigned flags,
                           uint32_t expected_bytes, const void *immediate, size_t length)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    uint32_t tag = initiator_header(initiator, header, ISCSI_COMMAND);
    header[ISCSI_FLAGS] = flags;
    store_be32(header + ISCSI_EXPECTED_LENGTH, expected_bytes);
    memcpy(header + ISCSI_CDB, cdb, 16);
    initiator_send(initiator, header, immediate, length);
    return tag;
}

uint32_t initiator_manage(struct initiator *initiator, unsigned function, uint32_t referenced_tag)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    uint32_t tag = initiator_header(initiator, header, ISCSI_MANAGEMENT | ISCSI_IMMEDIATE);
    header[ISCSI_FLAGS] |= function;
    store_be32(header + ISCSI_REFERENCED_TAG, referenced_tag);
    store_be32(header + ISCSI_REFERENCED_CMD_SN, initiator->cmd_sn - 1);
    initiator_send(initiator, header, NULL, 0);
    return tag;
}

void initiator_data_out(struct initiator *initiator, uint32_t tag, uint32_t transfer_tag,
                        const uint8_t *data, uint32_t offset, uint32_t length)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    iscsi_header_init(header, ISCSI_DATA_OUT, tag);
    store_be32(header + ISCSI_TRANSFER_TAG, transfer_tag);
    store_be32(header + ISCSI_OFFSET, offset);
    initiator_send(initiator, header, data + offset, length);
}

void initiator_answer_r2t(struct initiator *initiator, const uint8_t *data)
{
    const uint8_t *r2t = initiator->header;
    assert_int_equal(r2t[0], ISCSI_READY_TO_TRANSFER);
    initiator_data_out(initiator, load_be32(r2t + ISCSI_TASK_TAG),
                       load_be32(r2t + ISCSI_TRANSFER_TAG), data, load_be32(r2t + ISCSI_OFFSET),
                       load_be32(r2t + ISCSI_DESIRED_LENGTH));
}

scsi_outcome initiator_outcome(const struct initiator *initiator)
{
    const uint8_t *sense = initiator->data + 2;
    if (initiator->header[ISCSI_STATUS] != SCSI_STATUS_CODE_CHECK_CONDITION)
        return initiator->header[ISCSI_STATUS];
    assert_int_equal(load_be16(initiator->data), initiator->length - 2);
    assert_int_equal(sense[0] & 0x7f, 0x70);
    return sense[2] << 16 | load_be16(sense + 12);
}

scsi_outcome initiator_complete(struct initiator *initiator, uint32_t tag, void *data)
{
    const uint8_t *header = initiator->header;
    for (;;) {
        assert_true(initiator_receive(initiator));
        assert_int_equal(load_be32(header + ISCSI_TASK_TAG), tag);
        if (data && header[0] == ISCSI_READY_TO_TRANSFER) {
            initiator_answer_r2t(initiator, data);
        } else if (data && header[0] == ISCSI_DATA_IN) {
            memcpy((uint8_t *)data + load_be32(header + ISCSI_OFFSET), initiator->data,
                   initiator->length);
            if (header[ISCSI_FLAGS] & ISCSI_HAS_STATUS)
                return initiator_outcome(initiator);
        } else {
            assert_int_equal(header[0], ISCSI_RESPONSE);
            return initiator_outcome(initiator);
        }
    }
}

scsi_outcome initiator_put(struct initiator *initiator, const uint8_t *cdb, const void *data,
                           uint32_t length)
{
    uint32_t tag = initiator_command(initiator, cdb, ISCSI_FINAL | ISCSI_WRITES, length, NULL, 0);
    return initiator_complete(initiator, tag, (void *)data);
}

scsi_outcome initiator_get(struct initiator *initiator, const uint8_t *cdb, void *data,
                           uint32_t length)
{
    uint32_t tag = initiator_command(initiator, cdb, ISCSI_FINAL | ISCSI_READS, length, NULL, 0);
    return initiator_complete(initiator, tag, data);
}

scsi_outcome initiator_run(struct initiator *initiator, const uint8_t *cdb)
{
    return initiator_get(initiator, cdb, NULL, 0);
}

uint32_t initiator_start_reserve(struct initiator *initiator, unsigned action, unsigned type,
                                 uint64_t key, uint64_t service_key)
{
    uint8_t list[24] = {0};
    store_be64(list, key);
    store_be64(list + 8, service_key);
    return initiator_command(initiator, CDB(0x5f, action, type, 0, 0, 0, 0, 0, sizeof list),
                             ISCSI_FINAL | ISCSI_WRITES, sizeof list, list, sizeof list);
}

scsi_outcome initiator_reserve(struct initiator *initiator, unsigned action, unsigned type,
                               uint64_t key, uint64_t service_key)
{
    return initiator_complete(
        initiator, initiator_start_reserve(initiator, action, type, key, service_key), NULL);
}
