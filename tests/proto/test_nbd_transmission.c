#include <errno.h>

#include "base/bytes.h"
#include "proto/nbd/transmission.h"
#include "tests/support/testing.h"

static void requests_are_parsed(void **state)
{
    uint8_t bytes[] = "\x25\x60\x95\x13\0\1\0\6COOKIE!!\0\0\0\1\0\0\0\2\xff\0\0\3";
    struct nbd_request request;

    (void)state;
    assert_true(nbd_request_parse(bytes, &request));
    assert_int_equal(request.flags, NBD_FUA);
    assert_int_equal(request.command, NBD_WRITE_ZEROES);
    assert_int_equal(request.offset, 0x100000002);
    assert_int_equal(request.length, 0xff000003);
    bytes[3]++;
    assert_false(nbd_request_parse(bytes, &request));
}

static void each_mistake_has_its_error(void **state)
{
    static const struct nbd_terms plain = {8 * GIB, false, false, false},
                                  full = {8 * GIB, false, true, true},
                                  frozen = {8 * GIB, true, true, true};
    static const struct {
        const struct nbd_terms *terms;
        struct nbd_request request;
        enum nbd_error error;
    } cases[] = {
        {&plain, {NBD_FUA, NBD_READ, 1, 0, 8 * GIB - 1}, NBD_OK},
        {&plain, {0, NBD_READ, 2, 0, 8 * GIB - 1}, NBD_EINVAL},
        {&plain, {0, NBD_READ, 2, 0, UINT64_MAX}, NBD_EINVAL},
        {&plain, {0, NBD_WRITE, 2, 0, UINT64_MAX}, NBD_ENOSPC},
        {&plain, {0, NBD_WRITE_ZEROES, 1, 0, 8 * GIB}, NBD_ENOSPC},
        {&plain, {0, NBD_TRIM, 1, 0, 8 * GIB}, NBD_EINVAL},
        {&plain, {0, NBD_TRIM, UINT32_MAX, 0, 0}, NBD_OK},
        {&plain, {0, NBD_READ, 32 * MIB, 0, 0}, NBD_OK},
        {&plain, {0, NBD_READ, 32 * MIB + 1, 0, 0}, NBD_EINVAL},
        {&full, {0, NBD_WRITE, 32 * MIB + 1, 0, 0}, NBD_EOVERFLOW},
        {&plain, {NBD_DONT_FRAGMENT, NBD_READ, 1, 0, 0}, NBD_EINVAL},
        {&full, {NBD_DONT_FRAGMENT, NBD_READ, 1, 0, 0}, NBD_OK},
        {&full, {NBD_NO_HOLE, NBD_WRITE, 1, 0, 0}, NBD_EINVAL},
        {&full, {NBD_NO_HOLE | NBD_FAST_ZERO, NBD_WRITE_ZEROES, 1, 0, 0}, NBD_OK},
        {&full, {1 << 15, NBD_CACHE, 1, 0, 0}, NBD_EINVAL},
        {&full, {0, 8, 0, 0, 0}, NBD_EINVAL},
        {&full, {0, NBD_FLUSH, 1, 0, 0}, NBD_EINVAL},
        {&plain, {0, NBD_BLOCK_STATUS, 1, 0, 0}, NBD_EINVAL},
        {&full, {0, NBD_BLOCK_STATUS, 0, 0, 0}, NBD_EINVAL},
        {&frozen, {NBD_ONE_EXTENT, NBD_BLOCK_STATUS, 1, 0, 0}, NBD_OK},
        {&frozen, {0, NBD_WRITE, 1, 0, 0}, NBD_EPERM},
        {&frozen, {0, NBD_TRIM, 1, 0, 0}, NBD_EPERM},
        {&frozen, {0, NBD_WRITE_ZEROES, 1, 0, 0}, NBD_EPERM},
        {&frozen, {0, NBD_FLUSH, 0, 0, 0}, NBD_OK},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
        if (nbd_request_check(&cases[i].request, cases[i].terms).error != cases[i].error)
            fail_msg("case %zu", i);
    assert_int_equal(nbd_verdict_of(-EDQUOT).error, NBD_ENOSPC);
    assert_int_equal(nbd_verdict_of(-EROFS).error, NBD_EPERM);
    assert_int_equal(nbd_verdict_of(-ETIMEDOUT).error, NBD_EIO);
}

#define assert_encodes(call, text)                                                                 \
    assert_int_equal(call, sizeof(text) - 1);                                                      \
    assert_memory_equal(to, text, sizeof(text) - 1)
#define SIMPLE "\x67\x44\x66\x98"
#define CHUNK "\x66\x8e\x33\xef"

static void replies_have_the_form_that_was_agreed(void **state)
{
    struct nbd_request read = {.command = NBD_READ, .cookie = load_be64("COOKIE!!")};
    struct nbd_verdict good = {NBD_OK, NULL}, bad = {NBD_EIO, "no"};
    uint8_t to[NBD_REPLY_BYTES_MAX];

    (void)state;
    assert_encodes(nbd_encode_end(to, &read, false, bad), SIMPLE "\0\0\0\5COOKIE!!");
    assert_encodes(nbd_encode_end(to, &read, true, bad),
                   CHUNK "\0\1\x80\1COOKIE!!\0\0\0\10\0\0\0\5\0\2no");
    assert_encodes(nbd_encode_end(to, &read, true, good), CHUNK "\0\1\0\0COOKIE!!\0\0\0\0");
    assert_encodes(nbd_encode_data(to, &read, false, 7, 1, true), SIMPLE "\0\0\0\0COOKIE!!");
    assert_encodes(nbd_encode_data(to, &read, true, 7, 1, false),
                   CHUNK "\0\0\0\1COOKIE!!\0\0\0\11\0\0\0\0\0\0\0\7");
    assert_encodes(nbd_encode_status(to, &read, 3, 2, true),
                   CHUNK "\0\1\0\5COOKIE!!\0\0\0\24\0\0\0\3");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(requests_are_parsed),
        cmocka_unit_test(each_mistake_has_its_error),
        cmocka_unit_test(replies_have_the_form_that_was_agreed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
