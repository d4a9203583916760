/*
 * Where a rank's bytes lie. Every level is a table of 64 KiB strips. A row has one strip in each
 * column, and a column is a member; only jbod has a single column, which runs through its members
 * in order. A row's contents are its lanes: first the data, in order, then P and Q. Mirrors keep
 * each lane in several adjacent columns, and parity levels rotate the lanes by a column each row.
 */
#pragma once

#include "backend/rank/raid.h"

#define STRIP_BYTES TRACK_BYTES
#define STRIP_BLOCKS TRACK_SEGMENTS
#define BLOCK_BYTES SEGMENT_BYTES

struct layout {
    enum raid_level level;
    unsigned members, columns;
    unsigned data_lanes, parity_lanes, copies;
    uint64_t rows;
    uint64_t first_rows[RAID_MEMBERS_MAX]; /* of each member; 0 unless jbod */
};

/* The part of a range that lies in one strip. */
struct fragment {
    uint64_t row;
    unsigned lane;
    uint32_t offset, length;
};

void layout_init(struct layout *layout, enum raid_level level, unsigned members,
                 const uint64_t *lengths);
/* The first fragment of [offset, end). */
struct fragment layout_fragment(const struct layout *layout, uint64_t offset, uint64_t end);
/* Where the lane's first copy is. */
unsigned layout_column(const struct layout *layout, uint64_t row, unsigned lane);
unsigned layout_member(const struct layout *layout, uint64_t row, unsigned column);
/* The unit that the strip belongs to. */
uint64_t layout_unit(const struct layout *layout, uint64_t row, unsigned column);
/* Whether all data can be had without the members in the mask. */
bool layout_survives(const struct layout *layout, uint32_t missing);

static inline uint64_t layout_member_offset(const struct layout *layout, uint64_t row,
                                            unsigned member)
{
    return (row - layout->first_rows[member]) * STRIP_BYTES;
}

/* The row after the member's last. */
static inline uint64_t layout_end_row(const struct layout *layout, unsigned member)
{
    bool is_followed = layout->level == RAID_JBOD && member + 1 < layout->members;
    return is_followed ? layout->first_rows[member + 1] : layout->rows;
}

static inline unsigned layout_member_column(const struct layout *layout, unsigned member)
{
    return layout->level == RAID_JBOD ? 0 : member;
}

static inline uint64_t layout_row_bytes(const struct layout *layout)
{
    return (uint64_t)layout->data_lanes * STRIP_BYTES;
}

static inline unsigned layout_row_units(const struct layout *layout)
{
    return layout->parity_lanes ? 1 : layout->data_lanes;
}

static inline bool layout_is_redundant(const struct layout *layout)
{
    return layout->parity_lanes > 0 || layout->copies > 1;
}

/* Adjacent columns that stand in for one another are a set: a stripe, or the copies of a lane. */
static inline unsigned layout_set_columns(const struct layout *layout)
{
    return layout->parity_lanes ? layout->columns : layout->copies;
}
