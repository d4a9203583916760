/* The small parts that every layer relies on. */
#include <string.h>

#include "base/bits.h"
#include "base/checksum.h"
#include "base/codec.h"
#include "base/duration.h"
#include "base/size.h"
#include "base/stats.h"
#include "base/table.h"
#include "tests/support/testing.h"

static void sizes_are_read_as_people_write_them(void **state)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } good[] = {{"4096", 4096},    {"64k", 64 * KIB}, {"1.5GiB", 1536 * MIB},
                {"2 TB", 2 * TIB}, {"512B", 512},     {"18446744073709551615", UINT64_MAX}};
    static const char *const bad[] = {"", "-1", "1.5", "M", "1Q", "1 iB", "0x10", "1,5G", "1G "};
    struct error error;
    uint64_t bytes;
    (void)state;

    for (size_t i = 0; i < ARRAY_LENGTH(good); i++) {
        assert_int_equal(size_parse(good[i].text, &bytes, &error), 0);
        assert_int_equal(bytes, good[i].bytes);
    }
    for (size_t i = 0; i < ARRAY_LENGTH(bad); i++)
        assert_int_equal(size_parse(bad[i], &bytes, &error), -EINVAL);
    assert_int_equal(size_parse("16E", &bytes, &error), -ERANGE);
    assert_int_equal(count_parse("18446744073709551616", &bytes, &error), -ERANGE);
}

static void sizes_and_times_are_shown_briefly(void **state)
{
    (void)state;
    assert_string_equal(size_format(512).text, "512 B");
    assert_string_equal(size_format(64 * MIB).text, "64 MiB");
    assert_string_equal(size_format(1536 * MIB).text, "1.5 GiB");
    assert_string_equal(duration_format(185).text, "3m05s");
}

static void the_checksum_is_crc32c_and_can_be_continued(void **state)
{
    (void)state;
    assert_int_equal(crc32c(0, "123456789", 9), 0xe3069283);
    assert_int_equal(crc32c(crc32c(0, "1234", 4), "56789", 5), 0xe3069283);
}

static void encodings_are_fixed_and_a_short_one_fails(void **state)
{
    static const uint8_t expected[] = {4, 3, 2, 1, 0xac, 2, 2, 0, 'h', 'i', 0};
    struct encoder encoder = {0};
    (void)state;

    encode_u32(&encoder, 0x01020304);
    encode_varint(&encoder, 300);
    encode_text(&encoder, "hi");
    assert_int_equal(encoder.length, sizeof expected);
    assert_memory_equal(encoder.data, expected, sizeof expected);
    encoder_free(&encoder);

    for (size_t length = 0; length <= sizeof expected; length++) {
        struct decoder decoder = {.data = expected, .left = length};
        bool right = decode_u32(&decoder) == 0x01020304 && decode_varint(&decoder) == 300 &&
                     !strcmp(decode_text(&decoder), "hi");
        assert_int_equal(right, length == sizeof expected);
        assert_int_equal(decoder.failed, !right);
    }
}

static void bit_ranges_cross_words(void **state)
{
    uint64_t bits[3] = {0};
    (void)state;

    bits_fill(bits, 60, 130, true);
    assert_int_equal(bits_count(bits, 3), 70);
    assert_int_equal(bits_find(bits, 0, 192, true), 60);
    assert_int_equal(bits_find(bits, 60, 192, false), 130);
    assert_int_equal(bits_find(bits, 130, 150, true), 150);
}

static void a_table_keeps_its_entries_as_it_grows(void **state)
{
    static struct table_entry entries[1000];
    struct table table;
    size_t visited = 0;
    (void)state;

    table_init(&table);
    for (uint64_t i = 0; i < ARRAY_LENGTH(entries); i++)
        table_insert(&table, &entries[i], i << 32);
    for (size_t i = 0; i < ARRAY_LENGTH(entries); i += 2)
        table_remove(&table, &entries[i]);
    for (uint64_t i = 0; i < ARRAY_LENGTH(entries); i++)
        assert_ptr_equal(table_find(&table, i << 32), i % 2 ? &entries[i] : NULL);
    for (struct table_entry *entry = NULL; (entry = table_next(&table, entry));)
        visited++;
    assert_int_equal(visited, ARRAY_LENGTH(entries) / 2);
    table_destroy(&table);
}

static void a_percentile_is_at_most_a_quarter_too_high(void **state)
{
    struct histogram histogram = {0};
    (void)state;

    assert_int_equal(histogram_percentile_us(&histogram, 0.5), 0);
    for (uint64_t us = 1; us <= 1000; us++)
        histogram_record(&histogram, us * 1000);
    assert_in_range(histogram_percentile_us(&histogram, 0.5), 500, 625);
    assert_in_range(histogram_percentile_us(&histogram, 0.99), 990, 1238);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_write_them),
        cmocka_unit_test(sizes_and_times_are_shown_briefly),
        cmocka_unit_test(the_checksum_is_crc32c_and_can_be_continued),
        cmocka_unit_test(encodings_are_fixed_and_a_short_one_fails),
        cmocka_unit_test(bit_ranges_cross_words),
        cmocka_unit_test(a_table_keeps_its_entries_as_it_grows),
        cmocka_unit_test(a_percentile_is_at_most_a_quarter_too_high),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
