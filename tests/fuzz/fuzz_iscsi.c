/* The input is a byte of options, then what an initiator sends: its login and its transfers. */
#include <assert.h>

#include "base/memory.h"
#include "proto/iscsi/login.h"
#include "proto/iscsi/transfer.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The first two let the fuzzer start past steps that would take it long to find. */
enum options {
    SKIP_LOGIN = 1,
    SKIP_TO_RESPONSE = 2,
    WANT_CHAP = 4,
    DATA_DIGESTS = 8,
};

static void admit(struct iscsi_login *login)
{
    if (*(const uint8_t *)login->context & (WANT_CHAP | SKIP_TO_RESPONSE))
        login->credentials = (struct chap_credentials){must_strdup("a"), must_strdup("b"),
                                                       must_strdup("c"), must_strdup("d")};
}

static void take_login(struct iscsi_login *login, const uint8_t *header, const uint8_t *data)
{
    uint8_t response[ISCSI_HEADER_BYTES];
    struct encoder reply = {0};
    iscsi_login_step(login, header, data, response, &reply);
    assert(reply.length <= ISCSI_TEXT_BYTES_MAX);
    /* The fuzzer cannot know the answer to a random challenge. */
    assert(login->status || !login->credentials.secret || login->stage == LOGIN_STAGE_SECURITY);
    encoder_free(&reply);
}

static void take_text(struct iscsi_parameters *parameters, const uint8_t *data, size_t length)
{
    struct decoder text = {.data = data, .left = length};
    struct encoder reply = {0};
    uint8_t binary[16];
    for (struct iscsi_pair pair; iscsi_text_next(&text, &pair);) {
        iscsi_renegotiate(parameters, &pair, &reply);
        iscsi_parse_binary(pair.value, binary, sizeof binary);
    }
    encoder_free(&reply);
}

static void take_transfer(struct iscsi_data_out *out, const struct iscsi_parameters *parameters,
                          const uint8_t *header)
{
    uint8_t made[ISCSI_HEADER_BYTES];
    scsi_outcome outcome;
    if (out->in_burst) {
        outcome = iscsi_data_out_accept(out, header);
    } else {
        struct iscsi_data_in in = {.produced = load_be16(header + ISCSI_CDB)};
        while (iscsi_data_in_next(&in, parameters, header, made))
            assert(in.sent <= in.produced);
        outcome = iscsi_data_out_begin(out, parameters, header);
        if (!outcome && !out->in_burst && out->received < in.produced)
            iscsi_data_out_solicit(out, parameters, header, in.produced, 0, made);
    }
    assert(outcome || out->received <= out->burst_end);
    out->in_burst &= !outcome;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0)
        return 0;
    uint8_t options = *data++;
    struct iscsi_login login;
    struct iscsi_data_out out = {0};
    struct iscsi_digests digests = {.data = options & DATA_DIGESTS};
    struct iscsi_frame frame;
    iscsi_login_init(&login, admit, &options, 1);
    if (options & SKIP_LOGIN) {
        login.stage = LOGIN_STAGE_DONE;
        login.parameters.initial_r2t = false;
    } else if (options & SKIP_TO_RESPONSE) {
        admit(&login);
        login.started = login.admitted = true;
        login.authentication = AUTHENTICATION_AWAITS_ALGORITHM;
    }

    for (size--; !login.status && !iscsi_frame_parse(data, size, digests, &frame);) {
        const uint8_t *payload = data + frame.head_bytes;
        size_t whole_bytes = frame.head_bytes + frame.data_bytes + frame.tail_bytes;
        if (whole_bytes > size ||
            !iscsi_data_is_intact(&frame, payload, payload + frame.data_bytes))
            break;
        if (login.stage != LOGIN_STAGE_DONE)
            take_login(&login, data, payload);
        else if (iscsi_opcode_of(data) == ISCSI_TEXT)
            take_text(&login.parameters, payload, frame.data_bytes);
        else
            take_transfer(&out, &login.parameters, data);
        data += whole_bytes;
        size -= whole_bytes;
    }
    iscsi_login_free(&login);
    return 0;
}
