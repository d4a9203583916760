/*
 * Parity and checksums with another ISA-L than the one installed. The functions here take the place
 * of the library's. Like version 2.31 on a processor with GFNI, they use 8 bytes of table for each
 * coefficient where others use 32.
 */
#include <isa-l/crc.h>
#include <isa-l/erasure_code.h>
#include <string.h>

#include "backend/rank/parity.h"
#include "base/checksum.h"
#include "tests/support/testing.h"

#define ENTRY_BYTES 8

static enum {
    SOUND,
    WRONG_UPDATE,
    WRONG_ENCODING
} library;

void ec_init_tables(int k, int rows, unsigned char *a, unsigned char *gftbls)
{
    for (int i = 0; i < k * rows; i++)
        memset(gftbls + i * ENTRY_BYTES, a[i], ENTRY_BYTES);
}

static void add_multiple(unsigned char *to, unsigned char factor, const unsigned char *from,
                         int length)
{
    for (int at = 0; at < length; at++)
        to[at] ^= gf_mul(factor, from[at]);
}

void ec_encode_data_update(int len, int k, int rows, int vec_i, unsigned char *g_tbls,
                           unsigned char *data, unsigned char **coding)
{
    for (int row = 0; row < rows; row++)
        add_multiple(coding[row], g_tbls[(row * k + vec_i) * ENTRY_BYTES], data, len);
    coding[rows - 1][len - 1] ^= library == WRONG_UPDATE && vec_i == 0;
}

void ec_encode_data(int len, int k, int rows, unsigned char *gftbls, unsigned char **data,
                    unsigned char **coding)
{
    for (int row = 0; row < rows; row++) {
        memset(coding[row], 0, len);
        for (int i = 0; i < k; i++)
            add_multiple(coding[row], gftbls[(row * k + i) * ENTRY_BYTES], data[i], len);
    }
    coding[rows - 1][len - 1] ^= library == WRONG_ENCODING;
}

/* Wrong only for long input, as a faulty vector loop would be. */
unsigned int crc32_iscsi(unsigned char *buffer, int len, unsigned int init_crc)
{
    return crc32_iscsi_base(buffer, len, init_crc) ^ (library != SOUND && len > 1000);
}

static void narrow_tables_give_the_right_answers(void **state)
{
    (void)state;
    struct error error;
    library = SOUND;
    assert_int_equal(parity_self_test(&error), 0);
    assert_int_equal(checksum_self_test(&error), 0);
}

static void a_wrong_library_is_found_out(void **state)
{
    (void)state;
    struct error error;
    library = WRONG_UPDATE;
    assert_int_not_equal(parity_self_test(&error), 0);
    assert_non_null(strstr(error.text, "updates parity wrongly"));
    library = WRONG_ENCODING;
    assert_int_not_equal(parity_self_test(&error), 0);
    assert_non_null(strstr(error.text, "reconstructs wrong data for raid6"));
    assert_int_not_equal(checksum_self_test(&error), 0);
    assert_non_null(strstr(error.text, "wrong checksum"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(narrow_tables_give_the_right_answers),
        cmocka_unit_test(a_wrong_library_is_found_out),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
