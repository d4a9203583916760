/* The real server under libnbd, nbdinfo, nbdcopy and qemu-img. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/bytes.h"
#include "base/memory.h"
#include "base/random.h"
#include "tests/support/nbd_client.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#define VOLUME_BYTES (64 * MIB)

static struct test_server *server;
static uint8_t *pattern, *buffer;

static int launch(void **state)
{
    struct prng prng = {1};

    (void)state;
    pattern = must_calloc(VOLUME_BYTES, 1);
    buffer = must_calloc(VOLUME_BYTES, 1);
    for (size_t at = 0; at < VOLUME_BYTES; at += 8)
        store_le64(pattern + at, prng_next(&prng));
    server = server_launch(&(struct server_options){
        .tls = "on", .tls_lines = "psk-file = pki/keys.psk", .nbd = "unix:nbd.sock"});
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    free(pattern);
    free(buffer);
    return 0;
}

static struct nbd_handle *connect_to(const char *export)
{
    return client_connect("nbd://127.0.0.1:%u/%s", server->nbd_port, export);
}

static struct nbd_handle *create_and_connect(const char *name, const char *size)
{
    server_ctl_ok(server, "volume create %s %s", name, size);
    return connect_to(name);
}

static void assert_reads_pattern(struct nbd_handle *client, uint64_t offset, size_t length)
{
    assert_nbd(nbd_pread(client, buffer, length, offset, 0));
    assert_true(memcmp(buffer, pattern + offset, length) == 0);
}

static void assert_reads_zeros(struct nbd_handle *client, uint64_t offset, size_t length)
{
    assert_nbd(nbd_pread(client, buffer, length, offset, 0));
    assert_true(bytes_are_zero(buffer, length));
}

static void every_feature_is_advertised(void **state)
{
    static const char *const features[] = {"cache", "df",         "fast-zero", "flush",
                                           "fua",   "multi-conn", "trim",      "zero"};

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(features); i++)
        program_ok("nbdinfo --can %s %s", features[i], server->uri);
    assert_contains(program_ok("qemu-nbd --list -b 127.0.0.1 -p %u", server->nbd_port),
                    "base:allocation");
    assert_contains(
        program_ok("nbdinfo --list nbd+unix://?socket=%s", server_path(server, "nbd.sock")),
        "export=\"vol\"");
}

static void images_are_copied_in_and_out_with_and_without_tls(void **state)
{
    const char *folder = server->folder;
    FILE *image = fopen(server_path(server, "in.raw"), "we");

    (void)state;
    assert_non_null(image);
    assert_int_equal(fwrite(pattern, 5 * MIB + 512, 1, image), 1);
    assert_int_equal(fseek(image, VOLUME_BYTES - MIB, SEEK_SET), 0);
    assert_int_equal(fwrite(pattern, MIB, 1, image), 1);
    assert_int_equal(fclose(image), 0);

    program_ok("qemu-img convert -n -O raw %s/in.raw %s", folder, server->uri);
    program_ok("nbdcopy nbds://client@127.0.0.1:%u/vol?tls-psk-file=%s/pki/keys.psk %s/out.raw",
               server->nbd_port, folder, folder);
    program_ok("cmp %s/in.raw %s/out.raw", folder, folder);

    server_ctl_ok(server, "volume create second 64M");
    program_ok("nbdcopy --flush %s/in.raw nbd+unix:///second?socket=%s/nbd.sock", folder, folder);
    program_ok("qemu-img compare --object tls-creds-x509,id=t,dir=%s/pki,endpoint=client "
               "--image-opts driver=file,filename=%s/in.raw "
               "driver=nbd,host=127.0.0.1,port=%u,export=second,tls-creds=t",
               folder, folder, server->nbd_port);
}

static void any_alignment_and_the_largest_size_work(void **state)
{
    struct nbd_handle *client = create_and_connect("odd", "64M"), *other = connect_to("odd");

    (void)state;
    assert_nbd(nbd_pwrite(client, pattern + 777, 32 * MIB, 777, 0));
    assert_nbd(nbd_flush(other, 0));
    assert_reads_pattern(other, 777, 32 * MIB);
    assert_reads_zeros(other, 0, 777);

    assert_nbd(nbd_zero(client, 200001, 1001, LIBNBD_CMD_FLAG_FAST_ZERO));
    assert_nbd(nbd_trim(client, 3, 300000, LIBNBD_CMD_FLAG_FUA));
    assert_nbd(nbd_cache(client, 4 * MIB, 5, 0));
    assert_reads_pattern(other, 777, 1001 - 777);
    assert_reads_zeros(other, 1001, 200001);
    assert_reads_pattern(other, 201002, 300000 - 201002);
    assert_reads_pattern(other, 300003, 1);
    client_close(client);
    client_close(other);
}

static void assert_map(const char *context, const char *export, const char *expected)
{
    char *map = must_strdup(
        program_ok("nbdinfo --map=%s nbd://127.0.0.1:%u/%s", context, server->nbd_port, export));
    char *to = map;

    for (const char *from = map; *from; from++)
        if (*from != ' ' || (to > map && to[-1] != ' ' && to[-1] != '\n'))
            *to++ = *from;
    *to = '\0';
    assert_string_equal(map, expected);
    free(map);
}

static void block_status_follows_writes_zeroes_and_trims(void **state)
{
    struct nbd_handle *client = create_and_connect("map", "4M");

    (void)state;
    assert_nbd(nbd_pwrite(client, pattern, 2 * MIB, 0, 0));
    assert_nbd(nbd_trim(client, MIB, 0, 0));
    assert_nbd(nbd_zero(client, MIB, 2 * MIB, LIBNBD_CMD_FLAG_NO_HOLE));
    assert_map("base:allocation", "map",
               "0 1048576 3 hole,zero\n1048576 2097152 0 data\n3145728 1048576 3 hole,zero\n");
    client_close(client);
}

static void snapshots_are_read_only_and_tell_what_changed(void **state)
{
    struct nbd_handle *client = create_and_connect("base", "4M");

    (void)state;
    assert_nbd(nbd_pwrite(client, pattern, 4 * MIB, 0, 0));
    server_ctl_ok(server, "volume snapshot base monday");
    assert_nbd(nbd_pwrite(client, pattern, MIB, MIB, 0));
    server_ctl_ok(server, "volume snapshot base tuesday");
    assert_nbd(nbd_trim(client, MIB, 3 * MIB, 0));
    client_close(client);
    assert_map("qemu:dirty-bitmap:monday", "base@tuesday",
               "0 1048576 0 clean\n1048576 1048576 1 dirty\n2097152 2097152 0 clean\n");
    assert_map("qemu:dirty-bitmap:tuesday", "base", "0 3145728 0 clean\n3145728 1048576 1 dirty\n");

    client = connect_to("base@monday");
    assert_int_equal(nbd_is_read_only(client), 1);
    assert_nbd_fails(nbd_pwrite(client, buffer, 512, 0, 0), EPERM);
    assert_nbd_fails(nbd_trim(client, MIB, 0, 0), EPERM);
    assert_reads_pattern(client, 0, 4 * MIB);
    client_close(client);
}

static void bad_requests_get_errors_and_the_connection_goes_on(void **state)
{
    (void)state;
    for (int structured = 0; structured < 2; structured++) {
        struct nbd_handle *client = client_create();
        assert_nbd(nbd_set_request_structured_replies(client, structured));
        assert_nbd(nbd_connect_uri(client, server->uri));
        assert_nbd(nbd_pwrite(client, pattern, MIB, 0, 0));
        assert_nbd_fails(nbd_pread(client, buffer, 512, VOLUME_BYTES - 511, 0), EINVAL);
        assert_nbd_fails(nbd_pread(client, buffer, 512, UINT64_MAX - 5, 0), EINVAL);
        assert_nbd_fails(nbd_pwrite(client, pattern, MIB, VOLUME_BYTES - 1, 0), ENOSPC);
        assert_nbd_fails(nbd_pwrite(client, buffer, 33 * MIB, 0, 0),
                         structured ? EOVERFLOW : EINVAL);
        assert_nbd_fails(nbd_pwrite(client, buffer, 512, 0, 1 << 9), EINVAL);
        assert_nbd(nbd_pread(client, buffer, 0, 0, 0));
        assert_reads_pattern(client, 0, MIB);
        client_close(client);
    }
}

static void an_old_client_gets_in_by_export_name(void **state)
{
    struct nbd_handle *client = client_create();

    (void)state;
    assert_nbd(nbd_set_handshake_flags(client, 0));
    assert_nbd(nbd_connect_uri(client, server->uri));
    assert_int_equal(nbd_get_size(client), VOLUME_BYTES);
    assert_nbd(nbd_flush(client, 0));
    client_close(client);
}

static void changes_to_a_volume_reach_open_clients(void **state)
{
    struct nbd_handle *client = create_and_connect("live", "1M");

    (void)state;
    server_ctl_ok(server, "volume resize live 2M");
    assert_nbd(nbd_pwrite(client, pattern + MIB, 512, MIB, 0));
    server_ctl_ok(server, "volume set live read-only=yes");
    assert_nbd_fails(nbd_pwrite(client, buffer, 512, MIB, 0), EPERM);
    assert_reads_pattern(client, MIB, 512);
    client_close(client);
}

static void allow_hides_a_volume_and_its_snapshots(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create private 1M allow=unix,127.0.0.2");
    server_ctl_ok(server, "volume snapshot private old");
    assert_lacks(program_ok("qemu-nbd --list -b 127.0.0.1 -p %u", server->nbd_port), "private");
    assert_true(program_run("nbdinfo nbd://127.0.0.1:%u/private@old", server->nbd_port)->status);
    server_await_log(server, "the allow setting of private@old");
    program_ok("nbdinfo nbd+unix:///private?socket=%s/nbd.sock", server->folder);
    server_ctl_ok(server, "volume set private allow=127.0.0.0/8");
    client_close(connect_to("private@old"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_feature_is_advertised),
        cmocka_unit_test(images_are_copied_in_and_out_with_and_without_tls),
        cmocka_unit_test(any_alignment_and_the_largest_size_work),
        cmocka_unit_test(block_status_follows_writes_zeroes_and_trims),
        cmocka_unit_test(snapshots_are_read_only_and_tell_what_changed),
        cmocka_unit_test(bad_requests_get_errors_and_the_connection_goes_on),
        cmocka_unit_test(an_old_client_gets_in_by_export_name),
        cmocka_unit_test(changes_to_a_volume_reach_open_clients),
        cmocka_unit_test(allow_hides_a_volume_and_its_snapshots),
    };
    return cmocka_run_group_tests(tests, launch, destroy);
}
