#include "backend/rank/parity.h"

#include <assert.h>
#include <isa-l/erasure_code.h>
#include <isa-l/raid.h>
#include <string.h>

#include "base/log.h"

void parity_init(struct parity_code *code, unsigned data_lanes, unsigned parity_lanes)
{
    *code = (struct parity_code){.data_lanes = data_lanes, .parity_lanes = parity_lanes};
    uint8_t power = 1;
    for (unsigned lane = 0; lane < data_lanes; lane++) {
        code->coefficients[lane] = 1;
        code->coefficients[data_lanes + lane] = power;
        power = gf_mul(power, 2);
    }
    ec_init_tables(data_lanes, parity_lanes, code->coefficients, code->tables);
}

static void check_result(int result)
{
    if (result)
        log_fatal("ISA-L refused a parity operation");
}

void parity_compute(const struct parity_code *code, uint8_t **lanes, size_t length)
{
    int count = code->data_lanes + code->parity_lanes;
    check_result(code->parity_lanes == 1 ? xor_gen(count, length, (void **)lanes)
                                         : pq_gen(count, length, (void **)lanes));
}

void parity_toggle(const struct parity_code *code, uint8_t **lanes, unsigned lane, size_t length)
{
    ec_encode_data_update(length, code->data_lanes, code->parity_lanes, lane,
                          (uint8_t *)code->tables, lanes[lane], lanes + code->data_lanes);
}

/* The common case needs no multiplication: any lane up to P is the sum of the others. */
static void recover_by_sum(const struct parity_code *code, uint8_t **lanes, unsigned lost,
                           size_t length)
{
    void *terms[RAID_MEMBERS_MAX];
    memcpy(terms, lanes, (code->data_lanes + 1) * sizeof *terms);
    terms[lost] = lanes[code->data_lanes];
    terms[code->data_lanes] = lanes[lost];
    check_result(xor_gen(code->data_lanes + 1, length, terms));
}

static void recover_by_inversion(const struct parity_code *code, uint8_t **lanes, uint32_t missing,
                                 size_t length)
{
    size_t width = code->data_lanes;
    uint8_t matrix[RAID_MEMBERS_MAX * RAID_MEMBERS_MAX] = {0}, inverse[sizeof matrix];
    uint8_t *sources[RAID_MEMBERS_MAX];
    for (size_t lane = 0, taken = 0; taken < width; lane++) {
        if (missing >> lane & 1)
            continue;
        if (lane < width)
            matrix[taken * width + lane] = 1;
        else
            memcpy(matrix + taken * width, code->coefficients + (lane - width) * width, width);
        sources[taken++] = lanes[lane];
    }
    check_result(gf_invert_matrix(matrix, inverse, width));

    uint8_t rows[sizeof code->coefficients], tables[sizeof code->tables];
    uint8_t *targets[PARITY_LANES_MAX];
    size_t count = 0;
    for (size_t lane = 0; lane < width; lane++) {
        if (missing >> lane & 1) {
            memcpy(rows + count * width, inverse + lane * width, width);
            targets[count++] = lanes[lane];
        }
    }
    ec_init_tables(width, count, rows, tables);
    ec_encode_data(length, width, count, tables, sources, targets);
}

void parity_recover(const struct parity_code *code, uint8_t **lanes, uint32_t missing,
                    size_t length)
{
    assert((unsigned)__builtin_popcount(missing) <= code->parity_lanes);
    size_t width = code->data_lanes;
    uint32_t missing_data = missing & ((1U << width) - 1);
    if (__builtin_popcount(missing_data) == 1 && !(missing >> width & 1))
        recover_by_sum(code, lanes, __builtin_ctz(missing_data), length);
    else if (missing_data)
        recover_by_inversion(code, lanes, missing, length);
    for (size_t i = 0; i < code->parity_lanes; i++) {
        uint8_t *tables = (uint8_t *)code->tables + i * width * PARITY_TABLE_BYTES;
        if (missing >> (width + i) & 1)
            ec_encode_data(length, width, 1, tables, lanes, lanes + width + i);
    }
}

/* An error e in lane i shows as e in P and as 2^i times e in Q. */
int parity_locate(const struct parity_code *code, uint8_t *const *lanes, uint8_t *const *computed,
                  size_t length)
{
    assert(code->parity_lanes == 2);
    const uint8_t *p = lanes[code->data_lanes], *q = lanes[code->data_lanes + 1];
    for (unsigned lane = 0; lane < code->data_lanes; lane++) {
        uint8_t factor = code->coefficients[code->data_lanes + lane];
        size_t at = 0;
        while (at < length && gf_mul(factor, p[at] ^ computed[0][at]) == (q[at] ^ computed[1][at]))
            at++;
        if (at == length)
            return (int)lane;
    }
    return -1;
}
