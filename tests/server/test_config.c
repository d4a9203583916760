/* The config file: what it means, how it may be saved, and what each mistake is told. */
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "server/config/config.h"
#include "tests/support/program.h"
#include "tests/support/testing.h"

#define POOL "[journal]\ndevices = j\n[rank r0]\ndevices = d\n"

static struct error error;

/* NULL if it is refused. The file seems to lie in /dev, which is always there. */
static struct config *parse(const void *data, size_t length)
{
    AUTO_FREE char *text = NULL;
    struct config *config = NULL;
    if (!text_decode(data, length, &text, &error))
        config_parse("/dev/s.conf", text, &config, &error);
    return config;
}

static struct config *accepted(const char *text)
{
    struct config *config = parse(text, strlen(text));
    if (!config)
        fail_msg("%s", error.text);
    return config;
}

static void every_key_reaches_its_field(void **state)
{
    (void)state;
    struct config *config = accepted(
        "[server]\nnbd = 127.0.0.1:1 [::1]:2, unix:n.sock\ncontrol = 0.0.0.0:3\niscsi = :4\n"
        "iscsi-prefix = iqn.2020-01.org.example\nsecret-file = ./s\nruntime-dir = /run//x\n"
        "threads = 3\nmax-connections = 7\nbuffers = 32MiB\nhandshake-timeout = 500ms\n"
        "stall-timeout = 2m\nlog-level = debug\nalert-program = bin/alert\n"
        "nearly-full-percent = 80\n"
        "[tls]\nmode = on\ncertificates = pki\nverify-peer = yes\npsk-file = /k\n"
        "[pool]\nspares = s0 s1\nscrub-interval = 2w\ndevice-timeout = 7\ndevice-wait = 1m\n"
        "[cache fast]\nram = 64m\ndevices = j0 j1\nraid = raid1\n[cache plain]\n"
        "[journal]\ndevices = j0 j1\nsize = 2gb\nmodified-limit = 1G\n"
        "[rank a]\nraid = raid5\nspeed = ssd\ndevices = \"x ;y\" nbd://h:1/e rbd:p/i\n");
    const struct pool_config *pool = &config->storage.pool;

    assert_int_equal(config->nbd.count, 3);
    assert_string_equal(address_format(&config->nbd.addresses[2]).text, "unix:/dev/n.sock");
    assert_int_equal(address_port(&config->control.addresses[0]), 3);
    assert_int_equal(address_port(&config->iscsi.addresses[0]), 4);
    assert_string_equal(config->iscsi_prefix, "iqn.2020-01.org.example");
    assert_string_equal(config->secret_file, "/dev/s");
    assert_string_equal(config->storage.runtime_dir, "/run/x");
    assert_int_equal(config->net.threads, 3);
    assert_int_equal(config->net.max_connections, 7);
    assert_int_equal(config->net.buffer_bytes, 32 * MIB);
    assert_int_equal(config->net.handshake_timeout_ms, 500);
    assert_int_equal(config->net.stall_timeout_ms, 120000);
    assert_int_equal(config->log_level, LOG_LEVEL_DEBUG);
    assert_string_equal(config->alert_program, "/dev/bin/alert");
    assert_int_equal(config->nearly_full_percent, 80);
    assert_int_equal(config->net.tls.mode, TLS_MODE_ON);
    assert_string_equal(config->net.tls.certificates, "/dev/pki");
    assert_string_equal(config->net.tls.psk_file, "/k");
    assert_true(config->net.tls.verify_peer);

    assert_string_equal(pool->spares.paths[1], "/dev/s1");
    assert_int_equal(pool->scrub_interval_s, 14 * 86400);
    assert_int_equal(pool->device_timeout_ms, 7000);
    assert_int_equal(pool->device_wait_ms, 60000);
    assert_int_equal(pool->journal_devices.count, 2);
    assert_int_equal(pool->journal_bytes, 2 * GIB);
    assert_string_equal(config->storage.journal_settings.settings[0].key, "modified-limit");
    assert_int_equal(config->storage.cache_count, 2);
    assert_string_equal(config->storage.caches[0].settings.settings[0].value, "64m");
    assert_int_equal(pool->log_count, 1);
    assert_int_equal(pool->logs[0].level, RAID_1);
    assert_int_equal(pool->ranks[0].level, RAID_5);
    assert_int_equal(pool->ranks[0].speed, RANK_SPEED_SSD);
    assert_string_equal(pool->ranks[0].devices.paths[0], "/dev/x ;y");
    assert_string_equal(pool->ranks[0].devices.paths[1], "nbd://h:1/e");
    assert_string_equal(pool->ranks[0].devices.paths[2], "rbd:p/i");
    config_free(config);
}

static void defaults_are_safe(void **state)
{
    (void)state;
    struct config *config = accepted(POOL);
    assert_string_equal(address_format(&config->nbd.addresses[0]).text, "127.0.0.1:10809");
    assert_string_equal(address_format(&config->control.addresses[0]).text, "127.0.0.1:10810");
    assert_int_equal(config->iscsi.count, 0);
    assert_int_equal(config->net.tls.mode, TLS_MODE_OFF);
    assert_int_equal(config->storage.pool.ranks[0].level, RAID_JBOD);
    config_free(config);

    config = accepted(POOL "[tls]\npsk-file = k\n");
    assert_int_equal(config->net.tls.mode, TLS_MODE_REQUIRE);
    config_free(config);
}

static void require_the_mirror(struct config *config)
{
    if (!config) {
        fail_msg("%s", error.text);
        return;
    }
    const struct pool_config *pool = &config->storage.pool;
    assert_string_equal(config->secret_file, "/dev/s");
    assert_int_equal(pool->journal_bytes, 64 * MIB);
    assert_string_equal(pool->ranks[0].name, "Big");
    assert_int_equal(pool->ranks[0].level, RAID_1);
    assert_int_equal(pool->ranks[0].devices.count, 2);
    assert_string_equal(pool->ranks[0].devices.paths[1], "/dev/b");
    config_free(config);
}

static void files_as_people_save_them_mean_the_same(void **state)
{
    static const char *const texts[] = {
        "[server]\nsecret-file = s\n[journal]\ndevices = j\nsize = 64M\n[rank Big]\nraid = raid1\n"
        "devices = a b\n",
        "\xef\xbb\xbf[server]\r\nsecret-file = s\r\n[journal]\r\ndevices = j\r\nsize = 64M\r\n"
        "[rank Big]\r\nraid = raid1\r\ndevices = a b",
        "  [ Server ]\r\tSecret_File\t=\t's'\t\r[JOURNAL];c\r  DEVICES=j # c\r  Size: \"64 mib\"\r"
        "[Rank \"Big\"] # c\r\tRAID = RAID1 ; it's caf\xe9\r\tdevices = \"a\",\t'b' ;c\r",
        "[server]\nsecret-file\xc2\xa0=\xc2\xa0s\n\n\n#\n[journal]\ndevices = j\nsize = 67108864\n"
        "[rank\tBig]\ndevices = ./a,.//b\nraid = \"raid1\"\n",
    };
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
        require_the_mirror(parse(texts[i], strlen(texts[i])));

    for (unsigned big_endian = 0; big_endian < 2; big_endian++) {
        uint8_t wide[512] = {big_endian ? 0xfe : 0xff, big_endian ? 0xff : 0xfe};
        size_t length = strlen(texts[0]);
        for (size_t i = 0; i < length; i++)
            wide[2 + 2 * i + big_endian] = (uint8_t)texts[0][i];
        require_the_mirror(parse(wide, 2 + 2 * length));
        require_the_mirror(parse(wide + 2, 2 * length));
    }
}

static void long_lines_and_names_stay_whole(void **state)
{
    char text[16384];
    (void)state;
    int length = sprintf(text, POOL "[rank %063d]\nraid = raid6\ndevices =", 7);
    for (unsigned i = 0; i < RAID_MEMBERS_MAX; i++)
        length += sprintf(text + length, " /%0400u", i);

    struct config *config = accepted(text);
    const struct rank_config *rank = &config->storage.pool.ranks[1];
    assert_int_equal(strlen(rank->name), 63);
    assert_int_equal(rank->devices.count, RAID_MEMBERS_MAX);
    assert_string_equal(rank->devices.paths[RAID_MEMBERS_MAX - 1] + 399, "31");
    config_free(config);
}

static void mistakes_are_named_with_their_line(void **state)
{
    static const struct {
        const char *text, *place, *complaint;
    } cases[] = {
        {"[server]\n\nthraeds = 2", ":3: ", "nearest known key is \"threads\""},
        {"[cache c]\nrma = 1G", ":2: ", "nearest known key is \"ram\""},
        {"[journal]\nram = 1G", ":2: ", "belongs in a [cache] section"},
        {"x = 1", ":1: ", "before the first [section]"},
        {POOL "[jurnal]", ":5: ", "nearest known section is [journal]"},
        {"[rank]", ":1: ", "needs a name"},
        {"[server x]", ":1: ", "takes no name"},
        {"[rank a/b]", ":1: ", "is not a name"},
        {"[server", ":1: ", "between brackets"},
        {POOL "[rank r0]", ":5: ", "began on line 3"},
        {"[server]\nthreads = 1\nThreads = 2", ":3: ", "set on line 2"},
        {"[server]\nthreads", ":2: ", "KEY = VALUE"},
        {"[server]\nnbd = :1\n  127.0.0.1:2", ":3: ", "on one line"},
        {"[server]\nthreads =", ":2: ", "has no value"},
        {"[server]\nthreads = 0", ":2: ", "from 1 to 256"},
        {"[server]\nthreads = -1", ":2: ", "not a whole number"},
        {"[server]\nstall-timeout = soon", ":2: ", "not a length of time"},
        {"[server]\nlog-level = loud", ":2: ", "error|warning|info|debug"},
        {"[server]\nnbd = 127.0.0.1:99999", ":2: ", "99999"},
        {"[server]\nnbd = :5\ncontrol = 127.0.0.1:5", ":3: ", "listed twice"},
        {"[server]\nsecret-file = caf\xe9", ":2: ", "save the file as UTF-8"},
        {"[server]\nsecret-file = \u201cs\u201d", ":2: ", "curly quotes"},
        {"[tls]\nmode = on\n", ":1: ", "\"certificates\" or \"psk-file\""},
        {"[tls]\nverify-peer = maybe", ":2: ", "neither yes nor no"},
        {"[journal]\nsize = 1M", ":2: ", "from 16 MiB"},
        {"[journal]\nsize = 1,5G", ":2: ", "not a size"},
        {"[journal]\nsize = 99999999999999999999T", ":2: ", "too large"},
        {"[journal]\ndevices = a b c d e", ":2: ", "the limit is 4"},
        {"[journal]\ndevices = \"a", ":2: ", "quote is not closed"},
        {"[journal]\ndevices = \"null zero\"", ":2: ", "quote each device"},
        {"[journal]\n[rank a]", ":1: ", "devices = PATH"},
        {"[cache c]\nram = 1K", ":2: ", "out of range"},
        {"[cache c]\nraid = raid5\ndevices = a", ":1: ", "at least 3"},
        {"[rank a]\nraid = raid7", ":2: ", "not a RAID level"},
        {"\n[rank a]\ndevices = a b\n", ":2: ", "set \"raid\""},
        {"[rank a]\ndevices = a ./a", ":2: ", "/dev/a is listed twice"},
        {POOL "[pool]\nspares = d", ":6: ", "in [rank r0] already"},
        {POOL "[rank b]\ndevices = j", ":6: ", "in [journal] already"},
        {POOL "[cache a]\ndevices = j\n[cache b]\ndevices = j", ":8: ", "in [cache a] already"},
        {"", ": ", "no [journal] section"},
        {"[journal]\ndevices = j", ": ", "no [rank NAME] section"},
        {POOL "[server]\ncontrol = 192.0.2.1:1", ": ", "speaks only TLS"},
    };
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        AUTO_FREE char *place = must_asprintf("/dev/s.conf%s", cases[i].place);
        if (parse(cases[i].text, strlen(cases[i].text)))
            fail_msg("this was accepted:\n%s", cases[i].text);
        assert_contains(error.text, place);
        assert_contains(error.text, cases[i].complaint);
    }
}

static void the_client_ignores_mistakes_in_the_pool(void **state)
{
    AUTO_FREE char *folder = folder_make(), *path = must_asprintf("%s/s.conf", folder);
    struct config *config;
    (void)state;
    file_put(path, "[rank]\nnonsense\n[server]\ncontrol = :77\n");
    assert_int_equal(config_load(path, &config, &error), -EINVAL);
    assert_int_equal(config_load_for_client(path, &config, &error), 0);
    assert_int_equal(address_port(&config->control.addresses[0]), 77);
    config_free(config);
    assert_int_equal(config_load(folder, &config, &error), -EISDIR);
}

/* Tests run from the project's root. */
static void the_example_is_valid(void **state)
{
    struct config *config;
    (void)state;
    if (config_load("etc/strided.conf", &config, &error))
        fail_msg("%s", error.text);
    assert_int_equal(config->storage.pool.ranks[0].level, RAID_5);
    config_free(config);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_key_reaches_its_field),
        cmocka_unit_test(defaults_are_safe),
        cmocka_unit_test(files_as_people_save_them_mean_the_same),
        cmocka_unit_test(long_lines_and_names_stay_whole),
        cmocka_unit_test(mistakes_are_named_with_their_line),
        cmocka_unit_test(the_client_ignores_mistakes_in_the_pool),
        cmocka_unit_test(the_example_is_valid),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
