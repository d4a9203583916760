#include "tests/support/traffic.h"

#include <inttypes.h>
#include <string.h>

#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/disk_link.h"
#include "tests/support/nbd_client.h"
#include "tests/support/testing.h"

/* The workers own these in turn, so they share tracks and stripes but no sectors. */
#define CHUNK_SECTORS 384U
#define AUDIT_BYTES (2 * MIB)
#define WRONG UINT32_MAX

/* Stamp 0 is zeros. Odd stamps compress well. */
static void paint(uint8_t *data, uint64_t sector, uint32_t stamp)
{
    memset(data, 0, SECTOR_BYTES);
    for (size_t at = 0; stamp && at < (stamp % 2 ? SECTOR_BYTES / 4 : SECTOR_BYTES); at += 8)
        store_le64(data + at, hash_u64((sector << 9 | at) ^ (uint64_t)stamp << 32));
    store_le32(data, stamp);
}

/* Which of the versions from `oldest` on the data is, or WRONG. */
static uint32_t identify(const struct traffic *traffic, uint64_t sector, const uint8_t *data,
                         uint32_t oldest)
{
    const struct sector_record *record = &traffic->sectors[sector];
    uint8_t expected[SECTOR_BYTES];
    uint32_t stamp = load_le32(data);

    paint(expected, sector, stamp);
    stamp = stamp ?: record->zeroed;
    return stamp >= oldest && stamp <= record->newest && !memcmp(data, expected, SECTOR_BYTES)
               ? stamp
               : WRONG;
}

static bool check_read(struct traffic_worker *worker, struct disk_link *link, uint64_t first,
                       uint32_t count, uint8_t *data)
{
    const struct traffic *traffic = worker->traffic;

    if (!disk_link_read(link, first * SECTOR_BYTES, count * SECTOR_BYTES, data))
        return false;
    for (uint64_t sector = first; sector < first + count; sector++, data += SECTOR_BYTES)
        if (identify(traffic, sector, data, traffic->sectors[sector].answered) == WRONG) {
            snprintf(worker->fault, sizeof worker->fault, "sector %" PRIu64 " is wrong", sector);
            return false;
        }
    return true;
}

static bool change(struct traffic_worker *worker, struct disk_link *link, uint64_t first,
                   uint32_t count, uint8_t *data)
{
    struct sector_record *records = &worker->traffic->sectors[first];
    uint64_t dice = prng_below(&worker->prng, 32);
    bool trims = dice < 2, fua = dice == 2;
    uint32_t stamp = ++worker->stamp;

    for (uint32_t i = 0; i < count; i++) {
        records[i].newest = stamp;
        if (trims)
            records[i].zeroed = stamp;
        else
            paint(data + (size_t)i * SECTOR_BYTES, first + i, stamp);
    }
    if (!(trims ? disk_link_trim(link, first * SECTOR_BYTES, count * SECTOR_BYTES)
                : disk_link_write(link, first * SECTOR_BYTES, count * SECTOR_BYTES, data, fua)))
        return false;
    for (uint32_t i = 0; i < count; i++) {
        records[i].answered = stamp;
        if (fua)
            records[i].durable = stamp;
    }
    return true;
}

static bool flush(struct traffic_worker *worker, struct disk_link *link)
{
    if (!disk_link_flush(link))
        return false;
    worker->flushed_stamp = worker->stamp;
    return true;
}

static bool make_request(struct traffic_worker *worker, struct disk_link *link, uint8_t *data)
{
    struct prng *prng = &worker->prng;
    uint64_t own_chunks = TRAFFIC_SECTORS / CHUNK_SECTORS / 2;
    uint64_t chunk = 2 * prng_below(prng, prng_below(prng, 2) ? own_chunks : 8) + worker->index;
    uint32_t count = 1 + (uint32_t)prng_below(prng, prng_below(prng, 4) ? 16 : CHUNK_SECTORS);
    uint64_t first = chunk * CHUNK_SECTORS + prng_below(prng, CHUNK_SECTORS - count + 1);
    uint64_t dice = prng_below(prng, 100);

    if (dice == 0)
        return flush(worker, link);
    return (dice < 50 ? check_read : change)(worker, link, first, count, data);
}

static void *run_worker(void *argument)
{
    struct traffic_worker *worker = argument;
    struct traffic *traffic = worker->traffic;
    AUTO_FREE uint8_t *data = must_calloc(CHUNK_SECTORS, SECTOR_BYTES);
    struct disk_link *link = disk_link_open(traffic->server, traffic->volume, worker->uses_iscsi);
    bool well = link != NULL;

    while (well && !traffic->stopping) {
        well = make_request(worker, link, data);
        worker->requests += well;
    }
    if (!well && !worker->fault[0] && !traffic->may_fail)
        snprintf(worker->fault, sizeof worker->fault, "a request failed");
    if (link)
        disk_link_close(link);
    worker->ended = true;
    return NULL;
}

struct traffic *traffic_create(struct test_server *server, const char *volume, const char *settings,
                               uint64_t seed)
{
    struct traffic *traffic = must_calloc(1, sizeof *traffic);

    server_ctl_ok(server, "volume create %s %llu %s", volume, TRAFFIC_VOLUME_BYTES, settings);
    traffic->server = server;
    traffic->volume = volume;
    for (unsigned i = 0; i < TRAFFIC_WORKERS; i++) {
        traffic->workers[i].traffic = traffic;
        traffic->workers[i].index = i;
        traffic->workers[i].uses_iscsi = i % 2;
        traffic->workers[i].prng.state = hash_u64(seed) + i;
    }
    return traffic;
}

void traffic_start(struct traffic *traffic)
{
    traffic->stopping = traffic->may_fail = false;
    for (unsigned i = 0; i < TRAFFIC_WORKERS; i++) {
        struct traffic_worker *worker = &traffic->workers[i];
        worker->uses_iscsi = !worker->uses_iscsi;
        worker->ended = false;
        worker->thread = thread_start("traffic", run_worker, worker);
    }
}

void traffic_await(struct traffic *traffic, uint64_t requests)
{
    for (unsigned i = 0; i < TRAFFIC_WORKERS; i++) {
        const struct traffic_worker *worker = &traffic->workers[i];
        uint64_t goal = worker->requests + requests;
        await_that(worker->requests >= goal || worker->ended);
    }
}

void traffic_stop(struct traffic *traffic)
{
    traffic->stopping = true;
    for (unsigned i = 0; i < TRAFFIC_WORKERS; i++)
        thread_join(traffic->workers[i].thread);
    for (unsigned i = 0; i < TRAFFIC_WORKERS; i++)
        if (traffic->workers[i].fault[0])
            fail_msg("%s over %s: %s; the server's log:\n%s", traffic->volume,
                     traffic->workers[i].uses_iscsi ? "iSCSI" : "NBD", traffic->workers[i].fault,
                     file_text(traffic->server->log));
}

/* The caller frees it. */
static uint8_t *read_whole(struct test_server *server, const char *export)
{
    uint8_t *data = must_calloc(TRAFFIC_VOLUME_BYTES, 1);
    struct nbd_handle *client = client_connect("nbd://127.0.0.1:%u/%s", server->nbd_port, export);

    for (uint64_t at = 0; at < TRAFFIC_VOLUME_BYTES; at += AUDIT_BYTES)
        assert_nbd(nbd_pread(client, data + at, AUDIT_BYTES, at, 0));
    assert_nbd(nbd_flush(client, 0));
    client_close(client);
    return data;
}

uint32_t traffic_checksum(struct test_server *server, const char *export)
{
    AUTO_FREE uint8_t *data = read_whole(server, export);
    return crc32c(0, data, TRAFFIC_VOLUME_BYTES);
}

uint32_t traffic_audit_snapshot(struct traffic *traffic, const char *snapshot)
{
    AUTO_FREE uint8_t *data = read_whole(traffic->server, snapshot);

    for (uint64_t sector = 0; sector < TRAFFIC_SECTORS; sector++)
        if (identify(traffic, sector, data + sector * SECTOR_BYTES,
                     traffic->sectors[sector].audited) == WRONG)
            fail_msg("sector %" PRIu64 " of %s is wrong", sector, snapshot);
    return crc32c(0, data, TRAFFIC_VOLUME_BYTES);
}

static uint32_t oldest_durable(const struct traffic *traffic, uint64_t sector)
{
    const struct sector_record *record = &traffic->sectors[sector];
    const struct traffic_worker *owner = &traffic->workers[sector / CHUNK_SECTORS % 2];
    return record->answered <= owner->flushed_stamp ? record->answered : record->durable;
}

void traffic_audit(struct traffic *traffic, bool memory_lost)
{
    AUTO_FREE uint8_t *data = read_whole(traffic->server, traffic->volume);

    for (uint64_t sector = 0; sector < TRAFFIC_SECTORS; sector++) {
        struct sector_record *record = &traffic->sectors[sector];
        const uint8_t *found = data + sector * SECTOR_BYTES;
        uint32_t stamp = identify(traffic, sector, found,
                                  memory_lost ? oldest_durable(traffic, sector) : record->answered);
        if (stamp == WRONG)
            fail_msg("sector %" PRIu64 " of %s is wrong", sector, traffic->volume);
        *record = (struct sector_record){stamp, stamp, stamp, stamp, load_le32(found) ? 0 : stamp};
    }
}
