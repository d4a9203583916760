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
    ec_init_tables(data_lanes, parity_lanes, code->coefficients, code->tables.opaque);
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
                          (uint8_t *)code->tables.opaque, lanes[lane], lanes + code->data_lanes);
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

/* The factors by which the data lanes add up to `lane`. */
static void describe_lane(const struct parity_code *code, size_t lane, uint8_t *factors)
{
    size_t width = code->data_lanes;
    for (size_t i = 0; i < width; i++)
        factors[i] = lane < width ? i == lane : code->coefficients[(lane - width) * width + i];
}

/* Computes the `wanted` lanes into `targets`, from the first lanes that are not missing. */
static void solve(const struct parity_code *code, uint8_t **lanes, uint32_t missing,
                  uint32_t wanted, uint8_t **targets, size_t length)
{
    assert((unsigned)__builtin_popcount(missing) <= code->parity_lanes);
    assert(wanted && !(wanted & ~missing));
    size_t width = code->data_lanes, count = 0;
    uint8_t matrix[RAID_MEMBERS_MAX * RAID_MEMBERS_MAX], inverse[sizeof matrix];
    uint8_t *sources[RAID_MEMBERS_MAX];
    for (size_t lane = 0, taken = 0; taken < width; lane++) {
        if (missing >> lane & 1)
            continue;
        describe_lane(code, lane, matrix + taken * width);
        sources[taken++] = lanes[lane];
    }
    check_result(gf_invert_matrix(matrix, inverse, width));

    uint8_t rows[sizeof code->coefficients] = {0};
    for (; wanted; wanted &= wanted - 1, count++) {
        uint8_t factors[RAID_MEMBERS_MAX];
        describe_lane(code, __builtin_ctz(wanted), factors);
        for (size_t i = 0; i < width; i++)
            for (size_t source = 0; factors[i] && source < width; source++)
                rows[count * width + source] ^= gf_mul(factors[i], inverse[i * width + source]);
    }
    struct parity_tables tables;
    ec_init_tables(width, count, rows, tables.opaque);
    ec_encode_data(length, width, count, tables.opaque, sources, targets);
}

void parity_recover(const struct parity_code *code, uint8_t **lanes, uint32_t missing,
                    size_t length)
{
    if (!missing)
        return;
    unsigned first = __builtin_ctz(missing), last = 31 - __builtin_clz(missing);
    if (first == last && first <= code->data_lanes)
        recover_by_sum(code, lanes, first, length);
    else
        solve(code, lanes, missing, missing, (uint8_t *[]){lanes[first], lanes[last]}, length);
}

void parity_derive(const struct parity_code *code, uint8_t **lanes, uint32_t missing, unsigned lane,
                   uint8_t *to, size_t length)
{
    solve(code, lanes, missing, 1U << lane, &to, length);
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
