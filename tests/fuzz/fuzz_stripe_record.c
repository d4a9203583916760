/* Stripe log records. Whatever decodes must stay in bounds, and decode the same once sealed. */
#include <assert.h>
#include <stdlib.h>

#include "backend/rank/stripe_record.h"

#define IDENTITY 0x1122334455667788ULL

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_round_trip(const struct stripe_header *header)
{
    size_t length = stripe_record_bytes(header);
    assert(length <= STRIPE_RECORD_BYTES_MAX);
    uint8_t *record = calloc(1, length);
    assert(record);
    stripe_record_seal(record, header, IDENTITY);
    struct stripe_header again;
    if (!stripe_record_is_intact(record, length, IDENTITY) ||
        stripe_header_decode(record, IDENTITY + 1, &again) ||
        !stripe_header_decode(record, IDENTITY, &again))
        abort();
    assert(again.kind == header->kind && again.series == header->series &&
           again.position == header->position && again.rank_number == header->rank_number &&
           again.entry_count == header->entry_count);
    for (uint32_t i = 0; i < again.entry_count; i++)
        assert(again.entries[i].row == header->entries[i].row &&
               again.entries[i].member == header->entries[i].member &&
               again.entries[i].blocks == header->entries[i].blocks);
    record[length - 1] ^= 1;
    assert(!stripe_record_is_intact(record, length, IDENTITY));
    free(record);
}

/* The input flips bits in a sound header, so that the parser looks past its magic number. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct stripe_header header = {.kind = STRIPE_INTENT, .entry_count = 1};
    uint8_t block[STRIPE_HEADER_BYTES];
    stripe_record_seal(block, &header, IDENTITY);
    for (size_t i = 0; i < size && i < sizeof block; i++)
        block[i] ^= data[i];
    if (stripe_header_decode(block, IDENTITY, &header))
        check_round_trip(&header);
    return 0;
}
