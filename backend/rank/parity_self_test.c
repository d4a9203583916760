/* A library that computes wrong parity would go unnoticed until the day that a disk fails. */
#include <stdalign.h>
#include <string.h>

#include "backend/rank/parity.h"
#include "base/random.h"

#define LANE_BYTES 512 /* enough for the library's widest vector loops */

struct trial {
    alignas(CACHE_LINE_BYTES) uint8_t memory[RAID_MEMBERS_MAX][LANE_BYTES];
    uint8_t right[RAID_MEMBERS_MAX][LANE_BYTES];
    uint8_t *lanes[RAID_MEMBERS_MAX];
    struct parity_code code;
    unsigned count;
};

/* P and Q come from their definitions, with no help from the library. */
static void prepare(struct trial *trial, unsigned data_lanes, unsigned parity_lanes)
{
    struct prng prng = {data_lanes};
    for (size_t at = 0; at < LANE_BYTES; at++) {
        uint8_t p = 0, q = 0;
        for (unsigned lane = data_lanes; lane-- > 0;) {
            uint8_t byte = trial->right[lane][at] = prng_next(&prng);
            p ^= byte;
            q = (q << 1 ^ (q & 0x80 ? 0x1d : 0)) ^ byte;
        }
        trial->right[data_lanes][at] = p;
        trial->right[data_lanes + 1][at] = q;
    }
    trial->count = data_lanes + parity_lanes;
    for (unsigned lane = 0; lane < trial->count; lane++)
        trial->lanes[lane] = memcpy(trial->memory[lane], trial->right[lane], LANE_BYTES);
    parity_init(&trial->code, data_lanes, parity_lanes);
}

static void erase(struct trial *trial, unsigned one, unsigned other)
{
    memset(trial->lanes[one], 0, LANE_BYTES);
    memset(trial->lanes[other], 0, LANE_BYTES);
}

static bool is_right(const struct trial *trial)
{
    return memcmp(trial->memory, trial->right, trial->count * LANE_BYTES) == 0;
}

/* What went wrong, or NULL. */
static const char *run_trial(struct trial *trial)
{
    const struct parity_code *code = &trial->code;
    erase(trial, code->data_lanes, trial->count - 1);
    parity_compute(code, trial->lanes, LANE_BYTES);
    if (!is_right(trial))
        return "computes wrong parity";

    erase(trial, code->data_lanes, trial->count - 1);
    for (unsigned lane = 0; lane < code->data_lanes; lane++)
        parity_toggle(code, trial->lanes, lane, LANE_BYTES);
    if (!is_right(trial))
        return "updates parity wrongly";

    /* Each lane alone, and with its neighbour: that pairs data, P and Q in every way. */
    for (unsigned lane = 0; lane < trial->count; lane++) {
        for (unsigned gap = 0; gap < code->parity_lanes; gap++) {
            unsigned other = (lane + gap) % trial->count;
            erase(trial, lane, other);
            parity_recover(code, trial->lanes, 1U << lane | 1U << other, LANE_BYTES);
            if (!is_right(trial))
                return "reconstructs wrong data";
        }
    }
    return NULL;
}

int parity_self_test(struct error *error)
{
    static const unsigned widths[] = {2, 5, RAID_MEMBERS_MAX - PARITY_LANES_MAX};
    struct trial trial;
    for (size_t i = 0; i < ARRAY_LENGTH(widths); i++) {
        for (unsigned parity_lanes = 1; parity_lanes <= PARITY_LANES_MAX; parity_lanes++) {
            prepare(&trial, widths[i], parity_lanes);
            const char *fault = run_trial(&trial);
            if (fault)
                return error_set(error, ENOTRECOVERABLE,
                                 "the ISA-L library %s for raid%u of %u devices on this processor; "
                                 "install another version of it",
                                 fault, 4 + parity_lanes, trial.count);
        }
    }
    return 0;
}
