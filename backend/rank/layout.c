#include "backend/rank/layout.h"

#include <assert.h>

void layout_init(struct layout *layout, enum raid_level level, unsigned members,
                 const uint64_t *lengths)
{
    assert(members >= 1 && members <= RAID_MEMBERS_MAX);
    *layout = (struct layout){.level = level, .members = members, .columns = members, .copies = 1};
    if (level == RAID_JBOD) {
        layout->columns = layout->data_lanes = 1;
        for (unsigned i = 0; i < members; i++) {
            layout->first_rows[i] = layout->rows;
            layout->rows += lengths[i] / STRIP_BYTES;
        }
        return;
    }
    layout->rows = UINT64_MAX;
    for (unsigned i = 0; i < members; i++)
        layout->rows = min_u64(layout->rows, lengths[i] / STRIP_BYTES);
    if (level == RAID_1 || level == RAID_10)
        layout->copies = level == RAID_1 ? members : 2;
    if (level == RAID_5 || level == RAID_6)
        layout->parity_lanes = level == RAID_5 ? 1 : 2;
    layout->data_lanes = members / layout->copies - layout->parity_lanes;
}

struct fragment layout_fragment(const struct layout *layout, uint64_t offset, uint64_t end)
{
    uint64_t strip = offset / STRIP_BYTES;
    return (struct fragment){
        .row = strip / layout->data_lanes,
        .lane = strip % layout->data_lanes,
        .offset = offset % STRIP_BYTES,
        .length = min_u64(end, (strip + 1) * STRIP_BYTES) - offset,
    };
}

unsigned layout_column(const struct layout *layout, uint64_t row, unsigned lane)
{
    if (!layout->parity_lanes)
        return lane * layout->copies;
    return (lane + layout->columns - row % layout->columns) % layout->columns;
}

unsigned layout_member(const struct layout *layout, uint64_t row, unsigned column)
{
    if (layout->level != RAID_JBOD)
        return column;
    unsigned member = layout->members - 1;
    while (row < layout->first_rows[member])
        member--;
    return member;
}

uint64_t layout_unit(const struct layout *layout, uint64_t row, unsigned column)
{
    return layout->parity_lanes ? row : row * layout->data_lanes + column / layout->copies;
}

bool layout_survives(const struct layout *layout, uint32_t missing)
{
    if (layout->copies == 1)
        return (unsigned)__builtin_popcount(missing) <= layout->parity_lanes;
    uint32_t all_copies = UINT32_MAX >> (32 - layout->copies);
    for (unsigned first = 0; first < layout->members; first += layout->copies)
        if ((missing >> first & all_copies) == all_copies)
            return false;
    return true;
}
