#include <stdio.h>

#include "base/bytes.h"
#include "proto/nbd/handshake.h"
#include "tests/support/testing.h"

#define SNAPSHOTS 600 /* of "vol", named s000 and so on: more than one step lists */
#define SIZE_BYTES 0x123400

static struct nbd_handshake handshake;
static struct nbd_contexts attached;
static uint8_t sent[64 * KIB], body[64 * KIB];
static size_t sent_bytes, taken_bytes, body_bytes;

static void record(void *context, const void *data, size_t length)
{
    (void)context;
    assert_in_range(sent_bytes + length, 0, sizeof sent);
    memcpy(sent + sent_bytes, data, length);
    sent_bytes += length;
}

static size_t list(void *context, const char *prefix, const char *after, struct nbd_name *names,
                   size_t most)
{
    size_t count = 0;

    (void)context;
    for (int i = -1; i < SNAPSHOTS && count < most; i++) {
        char *name = names[count].text;
        snprintf(name, NBD_NAME_BYTES, i < 0 ? "vol" : "vol@s%03d", i);
        count += strcmp(name, after) > 0 && strncmp(name, prefix, strlen(prefix)) == 0;
    }
    return count;
}

static bool find(void *context, const char *name, struct nbd_export *export)
{
    struct nbd_name first;

    *export = (struct nbd_export){SIZE_BYTES, strchr(name, '@')};
    return list(context, name, "", &first, 1) && strcmp(first.text, name) == 0;
}

static bool attach(void *context, const char *name, const struct nbd_contexts *contexts,
                   struct nbd_export *export)
{
    attached = *contexts;
    return find(context, name, export);
}

/* Offers the bytes as a slow network would: one more each time. */
static enum nbd_step feed(const uint8_t *data, size_t length)
{
    enum nbd_step step = NBD_STEP_NEED_BYTES;

    sent_bytes = taken_bytes = 0;
    for (size_t at = 0, arrived = 0, used; at < length && step != NBD_STEP_CLOSE; at += used) {
        arrived += arrived < length;
        step = nbd_handshake_step(&handshake, data + at, arrived - at, &used);
    }
    return step;
}

static enum nbd_step start(enum nbd_tls tls, uint32_t client_flags)
{
    static const struct nbd_host host = {record, find, attach, list};
    uint8_t flags[4];

    sent_bytes = 0;
    nbd_handshake_start(&handshake, &host, NULL, tls);
    assert_memory_equal(sent, "NBDMAGICIHAVEOPT\0\3", NBD_GREETING_BYTES);
    store_be32(flags, client_flags);
    return feed(flags, sizeof flags);
}

static void add_number(uint32_t value, size_t bytes)
{
    while (bytes--)
        body[body_bytes++] = (uint8_t)(value >> (8 * bytes));
}

static void add_bytes(const char *text)
{
    while (*text)
        body[body_bytes++] = (uint8_t)*text++;
}

static void add_text(const char *text)
{
    add_number((uint32_t)strlen(text), 4);
    add_bytes(text);
}

/* Sends what was added as the option's data. */
static enum nbd_step option(uint32_t number)
{
    static uint8_t message[NBD_OPTION_BYTES + sizeof body];
    size_t length = NBD_OPTION_BYTES + body_bytes;

    store_be64(message, NBD_OPTION_MAGIC);
    store_be32(message + 8, number);
    store_be32(message + 12, (uint32_t)body_bytes);
    memcpy(message + NBD_OPTION_BYTES, body, body_bytes);
    body_bytes = 0;
    return feed(message, length);
}

static enum nbd_step choose(uint32_t number, const char *name)
{
    add_text(name);
    add_number(0, 2);
    return option(number);
}

/* The queries end with NULL. */
static void ask_contexts(uint32_t number, const char *name, const char *const *queries)
{
    uint32_t count = 0;

    while (queries[count])
        count++;
    add_text(name);
    add_number(count, 4);
    while (*queries)
        add_text(*queries++);
    option(number);
}

#define QUERIES(...) ((const char *const[]){__VA_ARGS__, NULL})

/* Returns the body of the next reply. */
static const uint8_t *expect(uint32_t type)
{
    const uint8_t *reply = sent + taken_bytes;

    assert_true(taken_bytes < sent_bytes);
    assert_int_equal(load_be64(reply), NBD_OPTION_REPLY_MAGIC);
    assert_int_equal(load_be32(reply + 12), type);
    taken_bytes += NBD_OPTION_REPLY_BYTES + load_be32(reply + 16);
    if (type == NBD_REPLY_ACK || type >> 31)
        assert_int_equal(taken_bytes, sent_bytes);
    return reply + NBD_OPTION_REPLY_BYTES;
}

static void expect_named(uint32_t type, uint32_t number, const char *name)
{
    const uint8_t *reply = expect(type);

    assert_int_equal(load_be32(reply - 4), 4 + strlen(name));
    assert_int_equal(load_be32(reply), number);
    assert_memory_equal(reply + 4, name, strlen(name));
}

static int set_up(void **state)
{
    (void)state;
    return start(NBD_TLS_OFFERED, NBD_FIXED_NEWSTYLE) != NBD_STEP_CONTINUE;
}

static void go_tells_size_flags_and_block_sizes(void **state)
{
    (void)state;
    assert_int_equal(choose(NBD_OPTION_INFO, "vol@s001"), NBD_STEP_CONTINUE);
    assert_memory_equal(expect(NBD_REPLY_INFO), "\0\0\0\0\0\0\0\x12\x34\0\x05\x0f", 12);
    option(NBD_OPTION_STRUCTURED_REPLY);
    add_text("vol");
    add_number(2, 2), add_number(999, 2), add_number(NBD_INFO_NAME, 2);
    assert_int_equal(option(NBD_OPTION_GO), NBD_STEP_TRANSMIT);
    assert_memory_equal(expect(NBD_REPLY_INFO), "\0\0\0\0\0\0\0\x12\x34\0\x0d\xed", 12);
    assert_memory_equal(expect(NBD_REPLY_INFO), "\0\3\0\0\0\1\0\0\x10\0\2\0\0\0", 14);
    assert_memory_equal(expect(NBD_REPLY_INFO), "\0\1vol", 5);
    expect(NBD_REPLY_ACK);
}

static void export_name_pads_unless_told_not_to(void **state)
{
    (void)state;
    for (uint32_t flags = 0; flags < 4; flags++) {
        start(NBD_TLS_OFF, flags);
        add_bytes("vol");
        assert_int_equal(option(NBD_OPTION_EXPORT_NAME), NBD_STEP_TRANSMIT);
        assert_int_equal(sent_bytes, flags & NBD_NO_ZEROES ? 10 : 134);
        assert_int_equal(load_be64(sent), SIZE_BYTES);
    }
    start(NBD_TLS_OFF, 0);
    assert_int_equal(option(NBD_OPTION_EXPORT_NAME), NBD_STEP_CLOSE);
    assert_int_equal(sent_bytes, 0);
}

static void bad_options_are_refused_and_the_next_one_works(void **state)
{
    (void)state;
    body_bytes = 40000;
    option(4711);
    expect(NBD_REPLY_UNSUPPORTED);
    body_bytes = 40000;
    option(NBD_OPTION_GO);
    expect(NBD_REPLY_TOO_BIG);
    add_bytes("x");
    option(NBD_OPTION_LIST);
    expect(NBD_REPLY_INVALID);
    add_number(UINT32_MAX, 4);
    option(NBD_OPTION_GO);
    expect(NBD_REPLY_INVALID);
    add_text("vol"), add_number(1, 2);
    option(NBD_OPTION_GO);
    expect(NBD_REPLY_INVALID);
    add_number(5, 4), add_bytes("vol"), add_number('x', 2), add_number(0, 2);
    option(NBD_OPTION_GO);
    expect(NBD_REPLY_UNKNOWN);
    choose(NBD_OPTION_GO, "");
    expect(NBD_REPLY_UNKNOWN);
    assert_int_equal(choose(NBD_OPTION_GO, "vol"), NBD_STEP_TRANSMIT);
}

static void garbage_closes_the_connection(void **state)
{
    (void)state;
    assert_int_equal(feed((const uint8_t *)"GET / HTTP/1.1\r\n", 16), NBD_STEP_CLOSE);
    assert_int_equal(start(NBD_TLS_OFF, 4), NBD_STEP_CLOSE);
    start(NBD_TLS_OFF, 0);
    assert_int_equal(option(NBD_OPTION_LIST), NBD_STEP_CLOSE);
}

static void a_long_list_is_whole_each_time(void **state)
{
    (void)state;
    for (unsigned round = 0; round < 2; round++) {
        option(NBD_OPTION_LIST);
        expect_named(NBD_REPLY_SERVER, 3, "vol");
        for (unsigned i = 0; i < SNAPSHOTS; i++) {
            char name[16];
            snprintf(name, sizeof name, "vol@s%03u", i);
            expect_named(NBD_REPLY_SERVER, 8, name);
        }
        expect(NBD_REPLY_ACK);
    }
}

static void contexts_are_listed_by_name_and_by_wildcard(void **state)
{
    (void)state;
    ask_contexts(NBD_OPTION_LIST_META_CONTEXT, "vol@s001",
                 QUERIES("base:", "base:other", "other:", "", "qemu:dirty-bitmap:s599"));
    expect_named(NBD_REPLY_META_CONTEXT, 0, "base:allocation");
    expect_named(NBD_REPLY_META_CONTEXT, 0, "qemu:dirty-bitmap:s599");
    expect(NBD_REPLY_ACK);
    for (unsigned all = 0; all < 2; all++) {
        ask_contexts(NBD_OPTION_LIST_META_CONTEXT, "vol", QUERIES(all ? NULL : "qemu:"));
        for (unsigned i = 0; i < SNAPSHOTS + all; i++)
            expect(NBD_REPLY_META_CONTEXT);
        expect(NBD_REPLY_ACK);
    }
}

static void select_two_contexts(void)
{
    option(NBD_OPTION_STRUCTURED_REPLY);
    ask_contexts(NBD_OPTION_SET_META_CONTEXT, "vol",
                 QUERIES("base:", "qemu:dirty-bitmap:s007", "qemu:dirty-bitmap:none",
                         "base:allocation", "base:allocation"));
    expect_named(NBD_REPLY_META_CONTEXT, 0, "qemu:dirty-bitmap:s007");
    expect_named(NBD_REPLY_META_CONTEXT, 1, "base:allocation");
    expect(NBD_REPLY_ACK);
}

static void a_selection_holds_for_one_export_until_the_next_attempt(void **state)
{
    ask_contexts(NBD_OPTION_SET_META_CONTEXT, "vol", QUERIES("base:allocation"));
    expect(NBD_REPLY_INVALID);
    select_two_contexts();
    choose(NBD_OPTION_GO, "vol");
    assert_int_equal(attached.count, 2);
    assert_string_equal(attached.snapshots[0].text, "vol@s007");

    set_up(state);
    select_two_contexts();
    choose(NBD_OPTION_GO, "vol@s001");
    assert_int_equal(attached.count, 0);

    set_up(state);
    select_two_contexts();
    option(NBD_OPTION_SET_META_CONTEXT);
    expect(NBD_REPLY_INVALID);
    choose(NBD_OPTION_GO, "vol");
    assert_int_equal(attached.count, 0);
}

static void starting_tls_forgets_what_was_agreed(void **state)
{
    (void)state;
    select_two_contexts();
    assert_int_equal(option(NBD_OPTION_STARTTLS), NBD_STEP_START_TLS);
    option(NBD_OPTION_STARTTLS);
    expect(NBD_REPLY_INVALID);
    choose(NBD_OPTION_GO, "vol");
    assert_false(handshake.structured);
    assert_int_equal(attached.count, 0);
}

static void each_tls_mode_refuses_what_it_must(void **state)
{
    (void)state;
    start(NBD_TLS_OFF, NBD_FIXED_NEWSTYLE);
    option(NBD_OPTION_STARTTLS);
    expect(NBD_REPLY_POLICY);
    start(NBD_TLS_REQUIRED, NBD_FIXED_NEWSTYLE);
    for (uint32_t number = NBD_OPTION_LIST; number < 20; number++) {
        if (number == NBD_OPTION_STARTTLS)
            continue;
        choose(number, "vol");
        expect(NBD_REPLY_TLS_REQUIRED);
    }
    add_bytes("vol");
    assert_int_equal(option(NBD_OPTION_EXPORT_NAME), NBD_STEP_CLOSE);
    assert_int_equal(sent_bytes, 0);
}

static void a_refusal_answers_all_but_abort(void **state)
{
    (void)state;
    nbd_handshake_refuse(&handshake, NBD_REPLY_SHUTDOWN, "stopping");
    choose(NBD_OPTION_GO, "vol");
    assert_memory_equal(expect(NBD_REPLY_SHUTDOWN), "stopping", 8);
    assert_int_equal(option(NBD_OPTION_ABORT), NBD_STEP_CLOSE);
    expect(NBD_REPLY_ACK);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(go_tells_size_flags_and_block_sizes, set_up),
        cmocka_unit_test_setup(export_name_pads_unless_told_not_to, set_up),
        cmocka_unit_test_setup(bad_options_are_refused_and_the_next_one_works, set_up),
        cmocka_unit_test_setup(garbage_closes_the_connection, set_up),
        cmocka_unit_test_setup(a_long_list_is_whole_each_time, set_up),
        cmocka_unit_test_setup(contexts_are_listed_by_name_and_by_wildcard, set_up),
        cmocka_unit_test_setup(a_selection_holds_for_one_export_until_the_next_attempt, set_up),
        cmocka_unit_test_setup(starting_tls_forgets_what_was_agreed, set_up),
        cmocka_unit_test_setup(each_tls_mode_refuses_what_it_must, set_up),
        cmocka_unit_test_setup(a_refusal_answers_all_but_abort, set_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
