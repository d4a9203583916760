/*
 * Finds sequential streams among reads, and decides how far to read ahead of each (AMP).
 *
 * A stream is filed under the place where its next read is due, so any number may interleave, on
 * any connection. The table is cut into parts by position. The caller keeps a lock for each part,
 * and a stream that runs out of its part is carried to the next in a second call:
 *
 *     lock(streams_part(read.volume, read.offset));
 *     streams_read(streams, &read, &advice);
 *     unlock;
 *     if (advice.moving)
 *         lock(advice.next_part), streams_arrive(streams, &advice), unlock;
 */
#pragma once

#include "base/stats.h"
#include "cache/policy/variants.h"

#define STREAM_PARTS 64U
#define STREAM_ZONE_BYTES (16 * MIB) /* this much of a volume lies in one part */

#define STREAM_RUN_REQUESTS 7U   /* in sequence make a stream */
#define STREAM_RUN_SEGMENTS 255U /* except under the plain rule, they must also cover this much */
#define STREAM_AMOUNT_FIRST 8U
#define STREAM_AMOUNT_MAX 84U
#define STREAM_TRIGGER_MIN 3U

/* In rising order of weight: a read of several tracks reports the highest. */
enum stream_found {
    FOUND_HIT,
    FOUND_CANDIDATE,    /* read_lists_hit() said READ_HIT_CANDIDATE */
    FOUND_MISS_STAGING, /* not in RAM, with a stage under way */
    FOUND_MISS,         /* not in RAM, with none */
};

struct stream_read {
    uint32_t volume;
    uint64_t offset, length; /* bytes; the length is not 0 */
    enum stream_found found;
    bool rotational;
    unsigned
        backlog_tracks; /* with FOUND_MISS_STAGING: being prestaged from the rank, for anybody */
};

/* Where a run of requests has got to. */
struct stream_head {
    uint64_t next_offset;
    uint32_t volume;
    uint16_t used;        /* the part's clock at its last read */
    uint8_t requests : 7; /* up to STREAM_RUN_REQUESTS; 0 in a free slot */
    bool is_stream : 1;
    uint8_t segments; /* that it has covered, up to STREAM_RUN_SEGMENTS */
};

/* What only a run that became a stream needs. Positions are track numbers. */
struct stream_state {
    uint64_t prestaged_end;
    uint64_t groups;   /* a byte for each group not yet read to its end: its size, newest lowest */
    uint64_t late_end; /* a late stage before here has been counted */
    uint64_t lost_end; /* a loss before here has been counted */
    uint64_t crowded_end; /* a hit on a candidate before here has been counted */
    uint32_t reference;
    uint16_t amount, trigger; /* AMP's p and g */
};

struct stream_advice {
    bool sequential;
    uint32_t reference; /* for the `stream` of the tracks that are prestaged; never 0 */
    /* Prestage these tracks of the volume, bar those that are cached or lie past its end. */
    uint64_t first_track;
    unsigned track_count;

    bool moving;
    unsigned next_part;
    struct stream_head head; /* the run that the read belongs to, stream or not */
    struct stream_state state;
};

/* Sums over any number of parts. */
struct streams_figures {
    uint64_t streams, sequential_reads, groups, tracks;
    uint64_t late_stages, losses, candidate_hits;
};

struct streams;

/* The table's size, and how far one stream may read ahead, follow `ram_bytes`. */
struct streams *streams_create(enum prestage_variant variant, uint64_t ram_bytes);
void streams_destroy(struct streams *streams);
/* Needs no lock. The table keeps its size. */
void streams_configure(struct streams *streams, enum prestage_variant variant, uint64_t ram_bytes);
/* Forgets the streams of one part. */
void streams_reset(struct streams *streams, unsigned part);

static inline unsigned streams_part(uint32_t volume, uint64_t offset)
{
    return hash_u64((uint64_t)volume << 40 ^ offset / STREAM_ZONE_BYTES) % STREAM_PARTS;
}

void streams_read(struct streams *streams, const struct stream_read *read,
                  struct stream_advice *advice);
void streams_arrive(struct streams *streams, const struct stream_advice *advice);
/* A prestaged track was demoted unread. Needs no lock; a reference of 0 is ignored. */
void streams_note_loss(struct streams *streams, uint32_t reference);

void streams_add_figures(const struct streams *streams, unsigned part, struct streams_figures *sum);
void streams_report(const struct streams_figures *figures, struct stats_sink *sink);
