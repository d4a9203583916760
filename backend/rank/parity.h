/*
 * The arithmetic of RAID 5 and 6, over GF(2^8): P is the sum of the data lanes, and Q the sum of
 * 2^i times lane i. `lanes` holds the data lanes, then P and Q. All are aligned to 32 bytes, and
 * lengths are multiples of that.
 */
#pragma once

#include "backend/rank/raid.h"

#define PARITY_LANES_MAX 2

/*
 * A matrix as ISA-L prepares it. Only the room that it needs is documented; what lies where depends
 * on the version and the processor. So it is made whole, used whole, and never indexed.
 */
struct parity_tables {
    uint8_t opaque[PARITY_LANES_MAX * RAID_MEMBERS_MAX * 32];
};

struct parity_code {
    unsigned data_lanes, parity_lanes;
    uint8_t coefficients[PARITY_LANES_MAX * RAID_MEMBERS_MAX]; /* a row for P, then one for Q */
    struct parity_tables tables;
};

void parity_init(struct parity_code *code, unsigned data_lanes, unsigned parity_lanes);
void parity_compute(const struct parity_code *code, uint8_t **lanes, size_t length);
/* Adds a data lane's share to the parity. Adding it again takes it out. */
void parity_toggle(const struct parity_code *code, uint8_t **lanes, unsigned lane, size_t length);
/* Fills the lanes in the mask, of which there may be as many as there are parity lanes. */
void parity_recover(const struct parity_code *code, uint8_t **lanes, uint32_t missing,
                    size_t length);
/* Computes one lane into `to` from the lanes that are not `missing`, and changes none of them. */
void parity_derive(const struct parity_code *code, uint8_t **lanes, uint32_t missing, unsigned lane,
                   uint8_t *to, size_t length);
/*
 * For RAID 6, given P and Q as the data yields them: the one data lane whose damage explains the
 * stored ones, or -1.
 */
int parity_locate(const struct parity_code *code, uint8_t *const *lanes, uint8_t *const *computed,
                  size_t length);

/* Tries the functions above, with the library and the processor at hand, on known answers. */
int parity_self_test(struct error *error);
