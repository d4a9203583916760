/* The real server under libiscsi and QEMU. */
#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <stdio.h>

#include "base/bytes.h"
#include "base/memory.h"
#include "base/random.h"
#include "proto/iscsi/names.h"
#include "tests/support/nbd_client.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#define HOST "iqn.2026-12.example:host"
#define URL "iscsi://127.0.0.1:%u/" ISCSI_DEFAULT_PREFIX ":%s/0"
#define IMAGE_BYTES (24 * MIB)

static struct test_server *server;

static int launch(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.iscsi = true});
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

/* `volume` is NULL for discovery. */
static struct iscsi_context *prepare(const char *initiator, const char *volume)
{
    struct iscsi_context *iscsi = iscsi_create_context(initiator);
    assert_non_null(iscsi);
    iscsi_set_noautoreconnect(iscsi, 1);
    iscsi_set_timeout(iscsi, 60);
    iscsi_set_session_type(iscsi, volume ? ISCSI_SESSION_NORMAL : ISCSI_SESSION_DISCOVERY);
    if (volume)
        iscsi_set_targetname(iscsi, iscsi_target_name(ISCSI_DEFAULT_PREFIX, volume).text);
    return iscsi;
}

static bool log_in(struct iscsi_context *iscsi)
{
    AUTO_FREE char *portal = must_asprintf("127.0.0.1:%u", server->iscsi_port);
    assert_int_equal(iscsi_connect_sync(iscsi, portal), 0);
    return iscsi_login_sync(iscsi) == 0;
}

static void log_out(struct iscsi_context *iscsi)
{
    if (iscsi_is_logged_in(iscsi))
        assert_int_equal(iscsi_logout_sync(iscsi), 0);
    iscsi_destroy_context(iscsi);
}

/* 0, or the sense key and codes. Copies the data, and frees the task. */
static unsigned take(struct scsi_task *task, void *data, size_t length)
{
    assert_non_null(task);
    unsigned result = task->status == SCSI_STATUS_CHECK_CONDITION
                          ? task->sense.key << 16 | task->sense.ascq
                          : (unsigned)task->status;
    if (!result && length) {
        assert_int_equal(task->datain.size, length);
        memcpy(data, task->datain.data, length);
    }
    scsi_free_scsi_task(task);
    return result;
}

static unsigned result_of(struct scsi_task *task)
{
    return take(task, NULL, 0);
}

static struct iscsi_context *open_disk(struct iscsi_context *iscsi)
{
    assert_true(log_in(iscsi));
    assert_int_equal(result_of(iscsi_testunitready_sync(iscsi, 0)), 0x062900);
    return iscsi;
}

static unsigned write_at(struct iscsi_context *iscsi, uint64_t lba, uint8_t *data, uint32_t length)
{
    return result_of(iscsi_write16_sync(iscsi, 0, lba, data, length, SECTOR_BYTES, 0, 0, 0, 0, 0));
}

static void read_at(struct iscsi_context *iscsi, uint64_t lba, uint8_t *data, uint32_t length)
{
    assert_int_equal(
        take(iscsi_read16_sync(iscsi, 0, lba, length, SECTOR_BYTES, 0, 0, 0, 0, 0), data, length),
        0);
}

/* Random data, with a hole in the middle. */
static const char *make_image(void)
{
    const char *path = server_path(server, "image");
    AUTO_FREE uint8_t *bytes = must_calloc(1, IMAGE_BYTES);
    random_bytes(bytes, IMAGE_BYTES);
    memset(bytes + 8 * MIB + 1536, 0, 4 * MIB);
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    assert_int_equal(fwrite(bytes, 1, IMAGE_BYTES, file), IMAGE_BYTES);
    assert_int_equal(fclose(file), 0);
    return path;
}

static void qemu_and_nbd_see_the_same_bytes(void **state)
{
    (void)state;
    const char *image = make_image();
    program_ok("qemu-img convert -n -f raw -O raw %s " URL, image, server->iscsi_port, "vol");
    program_ok("qemu-img compare -f raw -F raw %s %s", image, server->uri);
    program_ok("qemu-img compare -f raw -F raw %s " URL, image, server->iscsi_port, "vol");
    assert_contains(program_ok("qemu-img map -f raw --output=json " URL, server->iscsi_port, "vol"),
                    "\"data\": false");
}

/* The rate limit makes sure that there are writes in flight when the server dies. */
static void qemu_writes_through_a_kill(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create guest 24M max-rate=1M");
    AUTO_FREE char *image = must_strdup(make_image());
    pid_t qemu = program_start(server_path(server, "qemu.log"),
                               "qemu-img convert -n -W -f raw -O raw %s " URL, image,
                               server->iscsi_port, "guest");
    await_that(server_stat(server, "volume.guest.written_bytes") >= 4 * MIB);
    server_kill(server);
    server_start(server);
    server_ctl_ok(server, "volume set guest max-rate=");
    assert_int_equal(program_wait(qemu), 0);
    assert_true(server_stat(server, "volume.guest.written_bytes") > 0);
    program_ok("qemu-img compare -f raw -F raw %s " URL, image, server->iscsi_port, "guest");
}

static void every_way_to_send_data_works(void **state)
{
    (void)state;
    enum {
        LENGTH = MIB + 3 * SECTOR_BYTES
    };
    AUTO_FREE uint8_t *sent = must_calloc(1, LENGTH);
    AUTO_FREE uint8_t *found = must_calloc(1, LENGTH);
    for (int way = 0; way < 8; way++) {
        struct iscsi_context *iscsi = prepare(HOST, "vol");
        iscsi_set_immediate_data(iscsi, way & 1);
        iscsi_set_initial_r2t(iscsi, way >> 1 & 1);
        iscsi_set_header_digest(iscsi,
                                way & 4 ? ISCSI_HEADER_DIGEST_CRC32C : ISCSI_HEADER_DIGEST_NONE);
        random_bytes(sent, LENGTH);
        assert_int_equal(write_at(open_disk(iscsi), 5, sent, LENGTH), 0);
        read_at(iscsi, 5, found, LENGTH);
        assert_memory_equal(found, sent, LENGTH);
        log_out(iscsi);
    }
}

static void blocks_are_filled_compared_and_freed(void **state)
{
    (void)state;
    uint8_t pair[2 * SECTOR_BYTES], found[SECTOR_BYTES] = {0};
    server_ctl_ok(server, "volume create blocks 16M");
    struct iscsi_context *iscsi = open_disk(prepare(HOST, "blocks"));
    memset(pair, 0x0f, SECTOR_BYTES);
    memset(pair + SECTOR_BYTES, 0x30, SECTOR_BYTES);

    assert_int_equal(result_of(iscsi_writesame16_sync(iscsi, 0, 1, pair, 512, 1500, 0, 0, 0, 0)),
                     0);
    assert_int_equal(result_of(iscsi_verify16_sync(iscsi, 0, pair, 512, 1500, 0, 0, 1, 512)), 0);
    assert_int_equal(result_of(iscsi_verify16_sync(iscsi, 0, pair, 512, 1501, 0, 0, 1, 512)),
                     0x0e1d00);
    for (unsigned turn = 0; turn < 2; turn++)
        assert_int_equal(result_of(iscsi_compareandwrite_sync(iscsi, 0, 7, pair, sizeof pair, 512,
                                                              0, 0, 0, 0, 0)),
                         turn ? 0x0e1d00 : 0);
    assert_int_equal(result_of(iscsi_orwrite_sync(iscsi, 0, 7, pair, 512, 512, 0, 0, 0, 0, 0)), 0);
    read_at(iscsi, 7, found, sizeof found);
    assert_int_equal(found[511], 0x3f);

    struct unmap_list ranges[] = {
        {.lba = 128, .num = 256}, {.lba = 9, .num = 0}, {.lba = 7, .num = 1}};
    assert_int_equal(result_of(iscsi_unmap_sync(iscsi, 0, 0, 0, ranges, 3)), 0);
    read_at(iscsi, 7, found, sizeof found);
    assert_true(bytes_are_zero(found, sizeof found));
    assert_int_equal(take(iscsi_get_lba_status_sync(iscsi, 0, 130, 24), found, 24), 0);
    assert_int_equal(load_be64(found + 8), 130);
    assert_int_equal(load_be32(found + 16), 254);
    assert_int_equal(found[20], 1);
    log_out(iscsi);
}

static bool chap_admits(const char *secret, const char *target_secret)
{
    struct iscsi_context *iscsi = prepare(HOST, "locked");
    if (secret)
        iscsi_set_initiator_username_pwd(iscsi, "host", secret);
    if (target_secret)
        iscsi_set_target_username_pwd(iscsi, "disk", target_secret);
    bool admitted = log_in(iscsi);
    log_out(iscsi);
    return admitted;
}

static void chap_guards_a_volume(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create locked 1M chap-user=host chap-secret=first-sesame-1 "
                          "chap-target-user=disk chap-target-secret=other-sesame-2");
    assert_true(chap_admits("first-sesame-1", NULL));
    assert_true(chap_admits("first-sesame-1", "other-sesame-2"));
    assert_false(chap_admits("first-sesame-1", "not-the-secret"));
    assert_false(chap_admits(NULL, NULL));
    for (int i = 0; i < 10; i++)
        assert_false(chap_admits("not-the-secret", NULL));
    assert_false(chap_admits("first-sesame-1", NULL));
    server_await_log(server, "CHAP user or secret is wrong");
    log_out(open_disk(prepare(HOST, "vol")));

    AUTO_FREE char *log = file_text(server->log);
    assert_lacks(log, "sesame");
    assert_lacks(server_ctl_ok(server, "volume show locked"), "sesame");
}

static bool is_listed(const char *initiator, const char *volume)
{
    struct iscsi_context *iscsi = prepare(initiator, NULL);
    assert_true(log_in(iscsi));
    struct iscsi_discovery_address *targets = iscsi_discovery_sync(iscsi);
    bool listed = false;
    for (const struct iscsi_discovery_address *target = targets; target; target = target->next)
        listed |=
            !strcmp(target->target_name, iscsi_target_name(ISCSI_DEFAULT_PREFIX, volume).text);
    iscsi_free_discovery_data(iscsi, targets);
    log_out(iscsi);
    return listed;
}

static void allow_hides_and_bars(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create Own_Disk 1M allow=" HOST);
    assert_true(is_listed(HOST, "own-disk"));
    assert_false(is_listed("iqn.2026-12.example:other", "own-disk"));
    struct iscsi_context *other = prepare("iqn.2026-12.example:other", "own-disk");
    assert_false(log_in(other));
    log_out(other);

    struct iscsi_context *iscsi = open_disk(prepare(HOST, "own-disk"));
    assert_contains(server_ctl_ok(server, "client list"), HOST);
    assert_int_equal(server_ctl(server, "volume delete Own_Disk")->status, 1);
    log_out(iscsi);
    server_ctl_ok(server, "volume delete Own_Disk");
    assert_false(is_listed(HOST, "own-disk"));
}

static void resize_raises_an_attention(void **state)
{
    (void)state;
    uint8_t capacity[32];
    server_ctl_ok(server, "volume create growing 1M");
    struct iscsi_context *iscsi = open_disk(prepare(HOST, "growing"));
    server_ctl_ok(server, "volume resize growing 3T");
    assert_int_equal(result_of(iscsi_testunitready_sync(iscsi, 0)), 0x062a09);
    assert_int_equal(take(iscsi_readcapacity16_sync(iscsi, 0), capacity, sizeof capacity), 0);
    assert_int_equal(load_be64(capacity), 3 * TIB / SECTOR_BYTES - 1);
    log_out(iscsi);
}

static uint64_t identity_of(const char *volume)
{
    uint8_t page[24];
    struct iscsi_context *iscsi = open_disk(prepare(HOST, volume));
    assert_int_equal(take(iscsi_inquiry_sync(iscsi, 0, 1, 0x83, sizeof page), page, sizeof page),
                     0);
    log_out(iscsi);
    return load_be64(page + 8) ^ load_be64(page + 16);
}

static void snapshots_and_clones_are_disks_of_their_own(void **state)
{
    (void)state;
    uint8_t block[SECTOR_BYTES] = {0};
    server_ctl_ok(server, "volume create origin 1M");
    server_ctl_ok(server, "volume snapshot origin Day_1");
    server_ctl_ok(server, "volume clone origin@Day_1 copy");
    uint64_t origin = identity_of("origin"), copy = identity_of("copy");
    assert_int_not_equal(copy, origin);
    assert_int_not_equal(identity_of("origin:day-1"), origin);

    struct iscsi_context *iscsi = open_disk(prepare(HOST, "origin:day-1"));
    assert_int_equal(write_at(iscsi, 0, block, sizeof block), 0x072700);
    log_out(iscsi);
    server_ctl_ok(server, "volume rename copy renamed");
    server_stop(server);
    server_start(server);
    assert_int_equal(identity_of("renamed"), copy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(qemu_and_nbd_see_the_same_bytes),
        cmocka_unit_test(qemu_writes_through_a_kill),
        cmocka_unit_test(every_way_to_send_data_works),
        cmocka_unit_test(blocks_are_filled_compared_and_freed),
        cmocka_unit_test(chap_guards_a_volume),
        cmocka_unit_test(allow_hides_and_bars),
        cmocka_unit_test(resize_raises_an_attention),
        cmocka_unit_test(snapshots_and_clones_are_disks_of_their_own),
    };
    return cmocka_run_group_tests(tests, launch, destroy);
}
