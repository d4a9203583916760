/*
 * Random reads over one iSCSI session, for the benchmarks. It sends and receives in batches:
 * libiscsi makes several system calls for each command, and would be the limit.
 */
#include <err.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/random.h"
#include "base/size.h"
#include "base/stats.h"
#include "proto/iscsi/sequence.h"
#include "proto/iscsi/text.h"

#define DEPTH_MAX 128

enum argument {
    PORT,
    PID,
    LUN,
    SPAN_BYTES,
    BLOCK_BYTES,
    DEPTH,
    DURATION_MS,
    ARGUMENT_COUNT
};

static uint64_t arguments[ARGUMENT_COUNT];
static int target;
static struct iscsi_sequence sequence;
static uint8_t input[4 * ISCSI_SEGMENT_BYTES_MAX];
static size_t input_from, input_to;

static void put(const void *data, size_t length)
{
    if (send(target, data, length, MSG_NOSIGNAL) != (ssize_t)length)
        err(1, "cannot send");
}

/* The next PDU. Unless it may wait, NULL if none is at hand. */
static const uint8_t *next_pdu(bool may_wait)
{
    for (;;) {
        const uint8_t *pdu = input + input_from;
        size_t length = input_to - input_from;
        struct iscsi_frame frame;
        if (!iscsi_frame_parse(pdu, length, (struct iscsi_digests){0}, &frame) &&
            frame.head_bytes + frame.data_bytes + frame.tail_bytes <= length) {
            input_from += frame.head_bytes + frame.data_bytes + frame.tail_bytes;
            sequence.max_cmd_sn = load_be32(pdu + ISCSI_MAX_CMD_SN);
            return pdu;
        }
        if (!may_wait)
            return NULL;
        memmove(input, pdu, length);
        ssize_t got = recv(target, input + length, sizeof input - length, 0);
        if (got <= 0)
            errx(1, "the target hung up, or is silent");
        input_from = 0;
        input_to = length + got;
    }
}

static void make_command(uint8_t *header, uint32_t tag)
{
    iscsi_header_init(header, ISCSI_COMMAND, tag);
    header[ISCSI_FLAGS] |= 1; /* a simple task */
    header[ISCSI_LUN + 1] = arguments[LUN];
    store_be32(header + ISCSI_CMD_SN, sequence.exp_cmd_sn++);
}

static void log_in(const char *name)
{
    enum {
        OPERATIONAL_TO_DONE = 0x87
    };
    struct sockaddr_in address = {AF_INET, htons(arguments[PORT]), {htonl(INADDR_LOOPBACK)}, {0}};
    struct timeval patience = {.tv_sec = 60};
    target = socket(AF_INET, SOCK_STREAM, 0);
    if (target < 0 || setsockopt(target, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) ||
        setsockopt(target, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) ||
        connect(target, (struct sockaddr *)&address, sizeof address))
        err(1, "cannot connect");

    uint8_t header[ISCSI_HEAD_OUT_BYTES];
    struct encoder text = {0};
    iscsi_text_add(&text, "InitiatorName", "iqn.2026-12.example:bench");
    iscsi_text_add(&text, "TargetName", "%.223s", name);
    iscsi_text_add(&text, "MaxRecvDataSegmentLength", "%llu", ISCSI_SEGMENT_BYTES_MAX);
    iscsi_header_init(header, ISCSI_LOGIN | ISCSI_IMMEDIATE, 0);
    header[ISCSI_FLAGS] = OPERATIONAL_TO_DONE;
    header[ISCSI_ISID] = 0x80; /* of the random type; tgt refuses all zeros */
    put(header, iscsi_seal_head(header, text.length, (struct iscsi_digests){0}));
    encode_bytes(&text, "\0\0", iscsi_padding(text.length));
    put(text.data, text.length);
    encoder_free(&text);
    const uint8_t *response = next_pdu(true);
    if (load_be16(response + ISCSI_LOGIN_STATUS) || response[ISCSI_FLAGS] != OPERATIONAL_TO_DONE)
        errx(1, "the login failed with status %04x and flags %02x",
             load_be16(response + ISCSI_LOGIN_STATUS), response[ISCSI_FLAGS]);

    make_command(header, 0); /* TEST UNIT READY, for the first unit attention */
    put(header, ISCSI_HEADER_BYTES);
    next_pdu(true);
}

static void make_read(uint8_t *header, uint32_t tag, struct prng *prng)
{
    enum {
        READ_16 = 0x88
    };
    uint64_t bytes = arguments[BLOCK_BYTES];
    make_command(header, tag);
    header[ISCSI_FLAGS] |= ISCSI_READS;
    store_be32(header + ISCSI_EXPECTED_LENGTH, bytes);
    header[ISCSI_CDB] = READ_16;
    store_be64(header + ISCSI_CDB + 2,
               prng_below(prng, arguments[SPAN_BYTES] / bytes) * bytes / SECTOR_BYTES);
    store_be32(header + ISCSI_CDB + 10, bytes / SECTOR_BYTES);
}

/* Returns the number of reads. */
static uint64_t run(struct histogram *latencies)
{
    uint8_t batch[DEPTH_MAX][ISCSI_HEADER_BYTES];
    uint64_t sent_ns[DEPTH_MAX], reads = 0, now_ns = clock_now_ns();
    uint64_t deadline_ns = now_ns + arguments[DURATION_MS] * NS_PER_MS;
    uint32_t idle[DEPTH_MAX], idle_count = 0;
    struct prng prng = {now_ns};
    for (; idle_count < arguments[DEPTH]; idle_count++)
        idle[idle_count] = idle_count;

    do {
        size_t count = 0;
        for (; idle_count && now_ns < deadline_ns && iscsi_window_size(&sequence); count++) {
            make_read(batch[count], idle[--idle_count], &prng);
            sent_ns[idle[idle_count]] = now_ns;
        }
        if (count)
            put(batch, count * ISCSI_HEADER_BYTES);
        const uint8_t *pdu = next_pdu(true);
        for (now_ns = clock_now_ns(); pdu; pdu = next_pdu(false)) {
            uint32_t tag = load_be32(pdu + ISCSI_TASK_TAG);
            if (pdu[0] == ISCSI_DATA_IN && !(pdu[ISCSI_FLAGS] & ISCSI_HAS_STATUS))
                continue;
            if (tag >= arguments[DEPTH] || idle_count == arguments[DEPTH] || pdu[ISCSI_STATUS] ||
                pdu[ISCSI_FLAGS] & ISCSI_UNDERFLOW)
                errx(1, "a read failed");
            histogram_record(latencies, now_ns - sent_ns[tag]);
            idle[idle_count++] = tag;
            reads++;
        }
    } while (now_ns < deadline_ns || idle_count < arguments[DEPTH]);
    return reads;
}

static double target_cpu_us(void)
{
    clockid_t clock;
    struct timespec used;
    if (clock_getcpuclockid((pid_t)arguments[PID], &clock) || clock_gettime(clock, &used))
        errx(1, "cannot read the target's CPU time");
    return (double)used.tv_sec * 1e6 + (double)used.tv_nsec / NS_PER_US;
}

int main(int argc, char **argv)
{
    static struct histogram latencies;
    struct error error;
    if (argc != 2 + ARGUMENT_COUNT)
        errx(2, "usage: iscsi_load TARGET PORT PID LUN SPAN BLOCK DEPTH MS\n"
                "Prints the same figures as load, with latencies in steps of a fifth.");
    for (int i = 0; i < ARGUMENT_COUNT; i++)
        if (size_parse(argv[2 + i], &arguments[i], &error))
            errx(2, "%s", error.text);
    if (arguments[DEPTH] - 1 >= DEPTH_MAX || !arguments[BLOCK_BYTES] || !arguments[DURATION_MS])
        errx(2, "DEPTH goes from 1 to %d, and BLOCK and MS cannot be 0", DEPTH_MAX);
    log_in(argv[1]);

    double cpu_before_us = target_cpu_us();
    uint64_t start_ns = clock_now_ns();
    double reads = (double)run(&latencies);
    double rate = reads * NS_PER_S / (double)(clock_now_ns() - start_ns);
    printf("%.1f\t%.1f\t%.1f\t%.1f\t%.1f\t%.3f\n", rate,
           rate * (double)arguments[BLOCK_BYTES] / MIB,
           (double)histogram_percentile_us(&latencies, 0.5),
           (double)histogram_percentile_us(&latencies, 0.99),
           (double)histogram_percentile_us(&latencies, 0.999),
           (target_cpu_us() - cpu_before_us) / reads);
    close(target);
    return 0;
}
