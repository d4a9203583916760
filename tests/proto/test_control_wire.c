/* Requests, replies and the table of commands, with no server. */
#include <string.h>

#include "base/memory.h"
#include "proto/control/command.h"
#include "proto/control/request.h"
#include "tests/support/program.h"
#include "tests/support/testing.h"

static struct request request;
static struct error error;

static int parse(const char *line)
{
    return request_parse(&request, line, strlen(line), &error);
}

static void words_are_split_and_unquoted(void **state)
{
    (void)state;
    assert_int_equal(parse("  set\t\"a b\" k=\"x \\\" \\\\\" \"\" c:\\d \r"), 0);
    const char *expected[] = {"set", "a b", "k=x \" \\", "", "c:\\d"};
    assert_int_equal(request.count, ARRAY_LENGTH(expected));
    for (size_t i = 0; i < request.count; i++)
        assert_string_equal(request.words[i], expected[i]);

    AUTO_FREE char *line = NULL;
    assert_int_equal(request_format(expected, ARRAY_LENGTH(expected), &line, &error), 0);
    assert_string_equal(line, "set \"a b\" \"k=x \\\" \\\\\" \"\" c:\\d");
    assert_int_equal(parse(" \t\r"), 0);
    assert_int_equal(request.count, 0);
}

static void bad_lines_are_refused_without_an_echo(void **state)
{
    (void)state;
    const char *lines[] = {"auth \"hunter2",  "hunter2\033[2J",      "hunter2\xff",
                           "hunter2\xc0\x80", "hunter2\xed\xa0\x80", "hunter2\rquit"};
    for (size_t i = 0; i < ARRAY_LENGTH(lines); i++) {
        assert_int_equal(parse(lines[i]), -EINVAL);
        assert_lacks(error.text, "hunter2");
    }
    assert_int_equal(request_parse(&request, "a\0b", 3, &error), -EINVAL);
    char *line;
    assert_int_equal(request_format((const char *[]){"a\nvolume delete b"}, 1, &line, &error),
                     -EINVAL);
}

static void the_longest_line_holds_the_most_words(void **state)
{
    char line[REQUEST_BYTES_MAX + 1];
    (void)state;
    for (size_t i = 0; i < sizeof line; i++)
        line[i] = i % 2 ? ' ' : 'a';
    assert_int_equal(request_parse(&request, line, sizeof line, &error), -E2BIG);
    line[REQUEST_BYTES_MAX] = '\r';
    assert_int_equal(request_parse(&request, line, sizeof line, &error), 0);
    assert_int_equal(request.count, REQUEST_BYTES_MAX / 2);
}

static void no_body_line_passes_for_the_end(void **state)
{
    struct encoder reply = {0};
    (void)state;
    reply_put_body(&reply, "OK\nERR IO x\n\\y\n\033z \xff \xc2\x9b \xc3\xa9\n\nlast");
    reply_put_end(&reply, REPLY_NOT_FOUND, "no\nOK");
    encode_u8(&reply, 0);
    assert_string_equal(reply.data,
                        "\\OK\n\\ERR IO x\n\\\\y\n\\\\x1bz \\xff \\xc2\\x9b \xc3\xa9\n\n"
                        "last\nERR NOT_FOUND no\\x0aOK\n");
    encoder_free(&reply);

    assert_false(reply_parse_line("\\OK").is_end);
    assert_string_equal(reply_parse_line("\\OK").text, "OK");
    assert_true(reply_parse_line("OK").is_end);
    assert_int_equal(reply_parse_line("ERR BUSY in use").code, REPLY_BUSY);
    assert_string_equal(reply_parse_line("ERR BUSY in use").text, "in use");
    assert_int_equal(reply_parse_line("ERR OK x").code, REPLY_FAILED);
    assert_int_equal(reply_parse_line("ERR NEWER x").code, REPLY_FAILED);
}

static enum reply_code find(const char *line, struct command_match *match)
{
    assert_int_equal(parse(line), 0);
    return command_find(request.words, request.count, match, &error);
}

static void commands_are_found_or_explained(void **state)
{
    struct command_match match;
    (void)state;
    assert_int_equal(find("Volume CREATE a 1G sync=always", &match), REPLY_OK);
    assert_int_equal(match.command->id, COMMAND_volume_create);
    assert_int_equal(match.count, 3);
    assert_string_equal(match.arguments[0], "a");

    assert_int_equal(find("volume create a", &match), REPLY_USAGE);
    assert_string_equal(error.text, "usage: volume create NAME SIZE [KEY=VALUE...]");
    assert_int_equal(find("drain now", &match), REPLY_USAGE);
    assert_int_equal(find("spare", &match), REPLY_USAGE);
    assert_contains(error.text, "list, add, remove");
    assert_int_equal(find("spare steal", &match), REPLY_UNKNOWN_COMMAND);
    assert_int_equal(find("stauts", &match), REPLY_UNKNOWN_COMMAND);
    assert_contains(error.text, "did you mean \"status\"");
    assert_int_equal(find("xyzzyplugh", &match), REPLY_UNKNOWN_COMMAND);
    assert_lacks(error.text, "did you mean");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(words_are_split_and_unquoted),
        cmocka_unit_test(bad_lines_are_refused_without_an_echo),
        cmocka_unit_test(the_longest_line_holds_the_most_words),
        cmocka_unit_test(no_body_line_passes_for_the_end),
        cmocka_unit_test(commands_are_found_or_explained),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
