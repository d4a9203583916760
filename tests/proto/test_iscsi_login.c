#include <openssl/evp.h>
#include <stdio.h>

#include "base/memory.h"
#include "proto/iscsi/login.h"
#include "tests/support/testing.h"

#define NAMES "InitiatorName=iqn.Host TargetName=iqn.disk "
/* The flags of a login request: transit, the current stage, and the next. */
enum {
    SECURITY = 0x00,
    LEAVE_SECURITY = 0x81,
    OPERATIONAL = 0x04,
    FINISH = 0x87
};

static struct iscsi_login login;
static struct encoder reply;
static uint8_t response[ISCSI_HEADER_BYTES];
static const char *user, *secret, *target_secret;

static void admit(struct iscsi_login *admitted)
{
    if (secret)
        admitted->credentials =
            (struct chap_credentials){must_strdup(user), must_strdup(secret), must_strdup("disk"),
                                      must_strdup(target_secret)};
}

static void restart(void)
{
    iscsi_login_free(&login);
    iscsi_login_init(&login, admit, NULL, 7);
}

static int set_up(void **state)
{
    (void)state;
    user = "user";
    secret = NULL;
    target_secret = "the target's";
    restart();
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    iscsi_login_free(&login);
    encoder_free(&reply);
    return 0;
}

/* Spaces stand for NULs. Returns the status. */
static unsigned step(uint8_t flags, const char *keys)
{
    uint8_t request[ISCSI_HEADER_BYTES] = {ISCSI_LOGIN | ISCSI_IMMEDIATE, flags};
    AUTO_FREE char *text = must_strdup(keys);
    for (size_t i = 0; keys[i]; i++)
        text[i] = keys[i] == ' ' ? '\0' : keys[i];
    store_be32(request + ISCSI_LENGTHS, strlen(keys));
    reply.length = 0;
    iscsi_login_step(&login, request, (const uint8_t *)text, response, &reply);
    return load_be16(response + ISCSI_LOGIN_STATUS);
}

static const char *answer(const char *key)
{
    struct decoder text = {.data = reply.data, .left = reply.length};
    for (struct iscsi_pair pair; iscsi_text_next(&text, &pair);)
        if (strcmp(pair.key, key) == 0)
            return pair.value;
    return "";
}

static void each_key_follows_its_rule(void **state)
{
    (void)state;
    assert_int_equal(step(FINISH,
                          NAMES "HeaderDigest=MD5,CRC32C,None DataDigest=Odd InitialR2T=No "
                                "ImmediateData=No MaxBurstLength=0x4000 FirstBurstLength=262144 "
                                "MaxRecvDataSegmentLength=512 DefaultTime2Wait=3 X-new=1 "
                                "ErrorRecoveryLevel=2 DataPDUInOrder=No MaxConnections=0 "),
                     LOGIN_OK);
    static const char *const answers[][2] = {
        {"HeaderDigest", "CRC32C"},
        {"DataDigest", "Reject"},
        {"InitialR2T", "No"},
        {"ImmediateData", "No"},
        {"MaxBurstLength", "16384"},
        {"FirstBurstLength", "16384"},
        {"DefaultTime2Wait", "3"},
        {"X-new", "NotUnderstood"},
        {"ErrorRecoveryLevel", "0"},
        {"DataPDUInOrder", "Yes"},
        {"MaxConnections", "Reject"},
        {"TargetPortalGroupTag", "1"},
        {"MaxRecvDataSegmentLength", "262144"},
        {"InitiatorName", ""},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(answers); i++)
        assert_string_equal(answer(answers[i][0]), answers[i][1]);
    assert_int_equal(login.parameters.peer_segment_bytes, 512);
    assert_string_equal(login.initiator.text, "iqn.host");
    assert_int_equal(response[ISCSI_FLAGS], FINISH);
    assert_int_equal(load_be16(response + ISCSI_TSIH), 7);
}

static void text_may_span_pdus(void **state)
{
    (void)state;
    assert_int_equal(step(OPERATIONAL | ISCSI_CONTINUES, "InitiatorName=iqn.a Session"), LOGIN_OK);
    assert_int_equal(reply.length, 0);
    assert_int_equal(step(FINISH, "Type=Discovery "), LOGIN_OK);
    assert_true(login.is_discovery);
    assert_int_equal(login.stage, LOGIN_STAGE_DONE);
}

static void bad_logins_get_their_status(void **state)
{
    (void)state;
    static const struct {
        uint8_t flags;
        const char *keys;
        unsigned status;
    } rows[] = {
        {FINISH, "TargetName=iqn.disk ", LOGIN_MISSING_PARAMETER},
        {FINISH, "InitiatorName=iqn.host ", LOGIN_MISSING_PARAMETER},
        {FINISH, NAMES "SessionType=Odd ", LOGIN_BAD_SESSION_TYPE},
        {FINISH, NAMES "InitiatorName=two\nlines ", LOGIN_INITIATOR_ERROR},
        {FINISH, NAMES "NoValue ", LOGIN_INITIATOR_ERROR},
        {FINISH, NAMES "NoEnd=1", LOGIN_INITIATOR_ERROR},
        {0x8f, NAMES, LOGIN_INITIATOR_ERROR},
        {0x84, NAMES, LOGIN_INITIATOR_ERROR},
        {LEAVE_SECURITY, NAMES "AuthMethod=KRB5 ", LOGIN_NOT_AUTHENTICATED},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(rows); i++, restart())
        assert_int_equal(step(rows[i].flags, rows[i].keys), rows[i].status);
}

static void chap_cannot_be_skipped(void **state)
{
    (void)state;
    secret = "the initiator's";
    assert_int_equal(step(FINISH, NAMES), LOGIN_NOT_AUTHENTICATED);
    restart();
    assert_int_equal(step(LEAVE_SECURITY, NAMES), LOGIN_NOT_AUTHENTICATED);
    restart();
    assert_int_equal(step(LEAVE_SECURITY, NAMES "AuthMethod=None "), LOGIN_NOT_AUTHENTICATED);
    restart();
    assert_int_equal(step(LEAVE_SECURITY, NAMES "AuthMethod=None,CHAP "), LOGIN_OK);
    assert_int_equal(response[ISCSI_FLAGS], SECURITY);
    assert_int_equal(step(FINISH, ""), LOGIN_INITIATOR_ERROR);
    restart();
    assert_int_equal(step(SECURITY, NAMES "AuthMethod=CHAP "), LOGIN_OK);
    assert_int_equal(step(LEAVE_SECURITY, "CHAP_A=5 "), LOGIN_OK);
    assert_int_equal(step(LEAVE_SECURITY, "AuthMethod=None "), LOGIN_NOT_AUTHENTICATED);
}

/* Answers the challenge in base 64. With no challenge of its own, it sends that one back. */
static unsigned log_in_with(const char *algorithms, const EVP_MD *hash, const char *own_secret,
                            const char *own_challenge)
{
    uint8_t input[128], digest[EVP_MAX_MD_SIZE], encoded[128];
    unsigned digest_bytes;
    restart();
    assert_int_equal(step(SECURITY, NAMES "AuthMethod=CHAP "), LOGIN_OK);
    assert_int_equal(step(SECURITY, algorithms), LOGIN_OK);

    input[0] = strtoul(answer("CHAP_I"), NULL, 10);
    size_t length = 1 + snprintf((char *)input + 1, 64, "%s", own_secret);
    length += iscsi_parse_binary(answer("CHAP_C"), input + length, 64);
    assert_true(EVP_Digest(input, length, digest, &digest_bytes, hash, NULL));
    EVP_EncodeBlock(encoded, digest, (int)digest_bytes);
    AUTO_FREE char *keys = must_asprintf("CHAP_N=user CHAP_R=0b%s CHAP_I=97 CHAP_C=%s ", encoded,
                                         own_challenge ? own_challenge : answer("CHAP_C"));
    return step(LEAVE_SECURITY, keys);
}

static void mutual_chap_proves_both_sides(void **state)
{
    (void)state;
    secret = "the initiator's";
    target_secret = "b";
    assert_int_equal(log_in_with("CHAP_A=7,5 ", EVP_sha256(), secret, "0x63"), LOGIN_OK);
    assert_int_equal(log_in_with("CHAP_A=5 ", EVP_md5(), secret, "0x63"), LOGIN_OK);
    assert_int_equal(response[ISCSI_FLAGS], LEAVE_SECURITY);
    assert_string_equal(answer("CHAP_N"), "disk");
    assert_string_equal(answer("CHAP_R"), "0x900150983cd24fb0d6963f7d28e17f72"); /* MD5 of "abc" */
}

static void chap_gives_nothing_away(void **state)
{
    (void)state;
    secret = "the initiator's";
    assert_int_equal(log_in_with("CHAP_A=5 ", EVP_md5(), "wrong", "0x63"), LOGIN_NOT_AUTHENTICATED);
    assert_int_equal(reply.length, 0);
    assert_int_equal(log_in_with("CHAP_A=5 ", EVP_md5(), secret, NULL), LOGIN_NOT_AUTHENTICATED);
    user = "another";
    assert_int_equal(log_in_with("CHAP_A=5 ", EVP_md5(), secret, "0x63"), LOGIN_NOT_AUTHENTICATED);
    user = "user";
    target_secret = secret;
    assert_int_equal(log_in_with("CHAP_A=5 ", EVP_md5(), secret, "0x63"), LOGIN_NOT_AUTHENTICATED);
}

static void volumes_get_valid_names(void **state)
{
    (void)state;
    struct error error;
    assert_string_equal(iscsi_target_name("iqn.p", "My_Disk@V1.0").text, "iqn.p:my-disk:v1.0");
    assert_int_equal(iscsi_check_prefix(ISCSI_DEFAULT_PREFIX, &error), 0);
    assert_int_equal(iscsi_check_prefix("iqn.2026-12.com.example:site", &error), 0);
    assert_int_equal(iscsi_check_prefix("iqn.2026-12.", &error), -EINVAL);
    assert_int_equal(iscsi_check_prefix("iqn.2026-12.Example", &error), -EINVAL);
    assert_int_equal(iscsi_check_prefix("iqn", &error), -EINVAL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(each_key_follows_its_rule, set_up, tear_down),
        cmocka_unit_test_setup_teardown(text_may_span_pdus, set_up, tear_down),
        cmocka_unit_test_setup_teardown(bad_logins_get_their_status, set_up, tear_down),
        cmocka_unit_test_setup_teardown(chap_cannot_be_skipped, set_up, tear_down),
        cmocka_unit_test_setup_teardown(mutual_chap_proves_both_sides, set_up, tear_down),
        cmocka_unit_test_setup_teardown(chap_gives_nothing_away, set_up, tear_down),
        cmocka_unit_test_setup_teardown(volumes_get_valid_names, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
