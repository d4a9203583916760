#include "tests/support/device_exercise.h"

#include <string.h>

#include "base/memory.h"
#include "base/random.h"
#include "base/thread.h"
#include "tests/support/testing.h"

#define SPAN_BYTES (8 * MIB)
#define REQUESTS_MAX 400

struct device *exercise_open(const char *path)
{
    struct device_source *source = device_source_system();
    struct device *device = NULL;
    struct error error;
    if (source->open(source, path, false, &device, &error))
        fail_msg("%s", error.text);
    return device;
}

void exercise_refusal(const char *path, int code, const char *words)
{
    struct device_source *source = device_source_system();
    struct device *device;
    struct error error;
    assert_int_equal(source->open(source, path, false, &device, &error), code);
    if (!strstr(error.text, words))
        fail_msg("\"%s\" lacks \"%s\"", error.text, words);
}

static void transfer(struct device *device, enum io_kind kind, uint8_t *data, struct prng *prng)
{
    AUTO_FREE struct device_io *ios = must_calloc(REQUESTS_MAX, sizeof *ios);
    unsigned sector_bytes = device_sector_size(device);
    struct latch latch;
    latch_init(&latch);
    for (size_t i = 0, at = 0; at < SPAN_BYTES; i++) {
        struct device_io *io = &ios[i];
        *io = (struct device_io){.kind = i % 50 == 25 ? IO_FLUSH : kind,
                                 .class = prng_below(prng, IO_CLASS_COUNT)};
        if (io->kind != IO_FLUSH) {
            size_t length = round_up(1 + prng_below(prng, 32 * KIB), sector_bytes);
            io->offset = at;
            io->length = min_u64(i == REQUESTS_MAX - 1 ? SPAN_BYTES : length, SPAN_BYTES - at);
            io->data = data + at;
            io->durable = i % 64 == 0;
            at += io->length;
        }
        latch_expect(&latch, &io->completion);
        device_submit(device, io);
    }
    assert_int_equal(latch_finish(&latch), 0);
}

void exercise_device(struct device *device)
{
    AUTO_FREE uint8_t *written = must_alloc_aligned(SPAN_BYTES);
    AUTO_FREE uint8_t *found = must_alloc_aligned(SPAN_BYTES);
    struct prng prng = {1};
    for (unsigned timeout_ms = 0; timeout_ms <= 60000; timeout_ms += 60000) {
        for (size_t i = 0; i < SPAN_BYTES / 8; i++)
            ((uint64_t *)written)[i] = prng_next(&prng);
        device_set_timeout(device, timeout_ms);
        device_set_rotational(device, timeout_ms);
        transfer(device, IO_WRITE, written, &prng);
        transfer(device, IO_READ, found, &prng);
        assert_int_equal(memcmp(written, found, SPAN_BYTES), 0);
        assert_int_equal(exercise_write(device, SPAN_BYTES, 0x5a), 0);
        assert_int_equal(device_flush(device), 0);
        assert_int_equal(exercise_read(device, SPAN_BYTES), 0x5a);
    }
    assert_int_equal(device_load(device), 0);
}

int exercise_write(struct device *device, uint64_t offset, uint8_t byte)
{
    AUTO_FREE void *data = memset(must_alloc_aligned(SEGMENT_BYTES), byte, SEGMENT_BYTES);
    return device_write(device, offset, data, SEGMENT_BYTES);
}

int exercise_read(struct device *device, uint64_t offset)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(SEGMENT_BYTES);
    int code = device_read(device, offset, data, SEGMENT_BYTES);
    return code ? code : memcmp(data, data + 1, SEGMENT_BYTES - 1) == 0 ? data[0] : -EBADMSG;
}
