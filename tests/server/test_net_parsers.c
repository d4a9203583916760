/* Addresses, `allow` lists and key files. */
#include <string.h>

#include "server/net/access.h"
#include "server/net/psk.h"
#include "tests/support/testing.h"

#define KEY "000102030405060708090a0b0c0d0E0F"

static struct error error;

static struct peer peer_at(const char *address)
{
    struct peer peer = {0};

    assert_int_equal(address_parse(address, "/etc", &peer.address, &error), 0);
    return peer;
}

static void addresses_are_read_and_written(void **state)
{
    static const struct {
        const char *text, *canonical;
        bool loopback;
    } good[] = {
        {"127.0.0.2:10809", "127.0.0.2:10809", true},
        {"10809", "127.0.0.1:10809", true},
        {":1", "127.0.0.1:1", true},
        {"0.0.0.0:65535", "0.0.0.0:65535", false},
        {"[0::1]:5", "[::1]:5", true},
        {"[::]:5", "[::]:5", false},
        {"unix:a.sock", "unix:/etc/a.sock", true},
        {"UNIX:/a", "unix:/a", true},
    };
    static const char *const bad[] = {
        "",      "host",   "1.2.3.4:",    "1.2.3.4:65536", "::1:5",      "[::1]",
        "[x]:5", "10.1:5", "1.2.3.400:5", "unix:",         "1.2.3.4:-1", "nbd://127.0.0.1:5"};
    struct address address;

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(good); i++) {
        address = peer_at(good[i].text).address;
        assert_string_equal(address_format(&address).text, good[i].canonical);
        assert_int_equal(address_is_loopback(&address), good[i].loopback);
    }
    for (size_t i = 0; i < ARRAY_LENGTH(bad); i++)
        assert_int_equal(address_parse(bad[i], NULL, &address, &error), -EINVAL);
    assert_int_equal(address_parse("unix:" KEY KEY KEY KEY, NULL, &address, &error), -ENAMETOOLONG);
}

static void ranges_match_by_prefix_and_family(void **state)
{
    struct peer four = peer_at("10.1.130.7:1"), six = peer_at("[fd00::7]:1");
    struct peer local = peer_at("unix:s");

    (void)state;
    assert_true(access_admits(NULL, &four, NULL) && access_admits(" ", &four, NULL));
    assert_true(access_admits("a , 10.1.130.7", &four, NULL));
    assert_true(access_admits("10.1.128.0/17", &four, NULL));
    assert_false(access_admits("10.1.0.0/17,10.1.130.6,::/0,unix", &four, NULL));
    assert_true(access_admits("fc00::/7", &six, NULL) && access_admits("[fd00::7]", &six, NULL));
    assert_false(access_admits("fc00::/8,0.0.0.0/0", &six, NULL));
    assert_true(access_admits("unix", &local, NULL));
    assert_false(access_admits("0.0.0.0/0,::/0", &local, NULL));

    struct peer near[] = {local, peer_at("127.0.0.1:1"), peer_at("[::1]:1")};
    for (size_t i = 0; i < ARRAY_LENGTH(near); i++)
        assert_true(access_admits("LocalHost", &near[i], NULL));
    char name[] = "localhost";
    four.certificate_names = (char *[]){name, NULL};
    assert_false(access_admits("localhost", &four, NULL));
    assert_true(access_admits("cert:localhost", &four, NULL));
}

static void one_kind_of_name_cannot_pose_as_another(void **state)
{
    char names[][24] = {"host1", "10.9.9.9", "iqn.2020-01.a:b", "unix", "psk:host1"};
    char *list[] = {names[0], names[1], names[2], names[3], names[4], NULL};
    struct peer nobody = peer_at("10.0.0.1:1"), certified = nobody, keyed = nobody;

    (void)state;
    certified.certificate_names = list;
    keyed.psk_identity = names[0];
    assert_true(access_admits("host1", &certified, NULL) && access_admits("host1", &keyed, NULL));
    assert_true(access_admits("cert:10.9.9.9", &certified, NULL));
    assert_true(access_admits("psk:host1", &keyed, NULL));
    assert_false(access_admits("cert:host1,host,host11,HOST1", &keyed, NULL));
    assert_false(access_admits("psk:host1,10.9.9.9,iqn.2020-01.a:b,unix", &certified, NULL));
    assert_true(access_admits("iqn.2020-01.a:B", &nobody, "iqn.2020-01.a:b"));
    for (size_t i = 0; i < ARRAY_LENGTH(names); i++)
        assert_false(access_admits("host1,10.9.9.9,unix,psk:host1", &nobody, names[i]));
}

static void mistyped_entries_are_refused_and_admit_nobody(void **state)
{
    static const char *const bad[] = {"10.0.0.256", "10.0.0", "10.0.0.0/33", "10.0.0.0/", "a,,b",
                                      "a,",         "cert:",  "a b",         "*",         "tls:a",
                                      "10.0.0.1-9", "a;b",    "a\nb",        "10.0.0.1:1"};
    struct peer peer = peer_at("10.0.0.1:1");

    (void)state;
    assert_int_equal(access_check("a, cert:A Name,psk:b,::1,10.0.0.0/8,eui.0123", &error), 0);
    for (size_t i = 0; i < ARRAY_LENGTH(bad); i++) {
        assert_int_equal(access_check(bad[i], &error), -EINVAL);
        assert_false(access_admits(bad[i], &peer, NULL));
    }
}

static void key_files_are_read_as_people_type_them(void **state)
{
    static const char *const forms[] = {
        "me:" KEY,
        "# keys\n\n\tme :\t" KEY " \nother:" KEY KEY "\n",
        "me:" KEY " # since May: new\n",
        "\"me\":'" KEY "'\n",
        "\"me:" KEY "\"\n",
    };
    struct psk_table table;

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(forms); i++) {
        assert_int_equal(psk_table_parse(&table, forms[i], &error), 0);
        const struct psk *psk = psk_table_find(&table, "me");
        assert_non_null(psk);
        assert_int_equal(psk->key_bytes, 16);
        assert_memory_equal(psk->key, "\0\1\2\3\4\5\6\7\10\11\12\13\14\15\16\17", 16);
        assert_null(psk_table_find(&table, "m"));
        psk_table_clear(&table);
    }
}

static void bad_key_files_name_the_line_and_hide_the_key(void **state)
{
    static const char *const cases[][2] = {
        {"\n" KEY, "line 2: there is no colon"},
        {"me:" KEY "x0", "line 1: the key is not hexadecimal"},
        {"me:" KEY "0", "odd number"},
        {"me:0001", "has 4 digits"},
        {":" KEY, "identity"},
        {"me:" KEY "\nme:" KEY, "line 2: \"me\" already has a key"},
        {"# none\n", "no key"},
    };
    struct psk_table table;

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        assert_int_equal(psk_table_parse(&table, cases[i][0], &error), -EINVAL);
        assert_non_null(strstr(error.text, cases[i][1]));
        assert_null(strstr(error.text, "0001"));
        psk_table_clear(&table);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(addresses_are_read_and_written),
        cmocka_unit_test(ranges_match_by_prefix_and_family),
        cmocka_unit_test(one_kind_of_name_cannot_pose_as_another),
        cmocka_unit_test(mistyped_entries_are_refused_and_admit_nobody),
        cmocka_unit_test(key_files_are_read_as_people_type_them),
        cmocka_unit_test(bad_key_files_name_the_line_and_hide_the_key),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
