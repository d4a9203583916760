#include "proto/iscsi/login.h"

#define TRANSIT ISCSI_FINAL
#define LOWEST_VERSION_AT 3
#define REQUEST_TEXT_BYTES_MAX (2 * ISCSI_TEXT_BYTES_MAX)

/* The keys of one request that are not operational parameters. */
struct offers {
    const char *initiator, *target, *session_type, *methods;
    struct chap_keys chap;
    bool has_chap_keys;
};

void iscsi_login_init(struct iscsi_login *login, void (*admit)(struct iscsi_login *login),
                      void *context, uint16_t tsih)
{
    *login = (struct iscsi_login){.admit = admit, .context = context, .tsih = tsih};
    iscsi_parameters_init(&login->parameters);
}

void iscsi_login_free(struct iscsi_login *login)
{
    chap_credentials_free(&login->credentials);
    encoder_free(&login->text);
}

void iscsi_login_refuse(struct iscsi_login *login, enum iscsi_login_status status,
                        const char *reason)
{
    if (login->status)
        return;
    login->status = status;
    login->reason = reason;
}

static enum iscsi_login_stage current_stage(const uint8_t *request)
{
    return request[ISCSI_FLAGS] >> 2 & 3;
}

static enum iscsi_login_stage next_stage(const uint8_t *request)
{
    return request[ISCSI_FLAGS] & 3;
}

static bool stages_are_valid(const struct iscsi_login *login, const uint8_t *request)
{
    enum iscsi_login_stage now = current_stage(request), next = next_stage(request);
    if (now != login->stage || now > LOGIN_STAGE_OPERATIONAL)
        return false;
    if (!(request[ISCSI_FLAGS] & TRANSIT))
        return true;
    return !(request[ISCSI_FLAGS] & ISCSI_CONTINUES) && next > now &&
           (next == LOGIN_STAGE_OPERATIONAL || next == LOGIN_STAGE_DONE);
}

static void check_header(struct iscsi_login *login, const uint8_t *request)
{
    if (!login->started) {
        login->started = true;
        login->stage = current_stage(request);
        login->connection_id = load_be16(request + ISCSI_CONNECTION_ID);
        memcpy(login->isid, request + ISCSI_ISID, ISCSI_ISID_BYTES);
    }
    size_t length = iscsi_data_length(request);
    if (iscsi_opcode_of(request) != ISCSI_LOGIN)
        iscsi_login_refuse(login, LOGIN_INVALID_REQUEST, "it sent something other than a login");
    else if (request[LOWEST_VERSION_AT] != 0)
        iscsi_login_refuse(login, LOGIN_BAD_VERSION, "it does not speak version 0 of iSCSI");
    else if (load_be16(request + ISCSI_TSIH))
        iscsi_login_refuse(login, LOGIN_NO_SUCH_SESSION, "a session takes only one connection");
    else if (length > ISCSI_TEXT_BYTES_MAX || login->text.length + length > REQUEST_TEXT_BYTES_MAX)
        iscsi_login_refuse(login, LOGIN_INITIATOR_ERROR, "its login text is too long");
    else if (!stages_are_valid(login, request) ||
             memcmp(login->isid, request + ISCSI_ISID, ISCSI_ISID_BYTES) != 0)
        iscsi_login_refuse(login, LOGIN_INITIATOR_ERROR, "its login requests are out of order");
}

static void read_offers(struct iscsi_login *login, struct offers *offers, struct encoder *reply)
{
    struct decoder text = {.data = login->text.data, .left = login->text.length};
    struct iscsi_pair pair;
    while (iscsi_text_next(&text, &pair)) {
        if (strcmp(pair.key, "InitiatorName") == 0)
            offers->initiator = pair.value;
        else if (strcmp(pair.key, "TargetName") == 0)
            offers->target = pair.value;
        else if (strcmp(pair.key, "SessionType") == 0)
            offers->session_type = pair.value;
        else if (strcmp(pair.key, "AuthMethod") == 0)
            offers->methods = pair.value;
        else if (chap_collect(&offers->chap, &pair))
            offers->has_chap_keys = true;
        else
            iscsi_negotiate(&login->parameters, &pair, reply);
    }
    if (text.failed)
        iscsi_login_refuse(login, LOGIN_INITIATOR_ERROR, "its login text is malformed");
}

/* Only the first request's names count. Some initiators repeat them in later ones. */
static void identify(struct iscsi_login *login, const struct offers *offers, struct encoder *reply)
{
    const char *type = offers->session_type ? offers->session_type : "Normal";
    login->admitted = true;
    login->is_discovery = strcmp(type, "Discovery") == 0;
    if (!login->is_discovery && strcmp(type, "Normal") != 0)
        iscsi_login_refuse(login, LOGIN_BAD_SESSION_TYPE, "its type of session is unknown");
    else if (!offers->initiator || (!login->is_discovery && !offers->target))
        iscsi_login_refuse(login, LOGIN_MISSING_PARAMETER, "it names no initiator or no target");
    else if (!iscsi_name_parse(offers->initiator, &login->initiator))
        iscsi_login_refuse(login, LOGIN_INITIATOR_ERROR, "its name is not an iSCSI name");
    else if (!login->is_discovery && !iscsi_name_parse(offers->target, &login->target))
        iscsi_login_refuse(login, LOGIN_NO_SUCH_TARGET, "the target's name is not an iSCSI name");
    else
        login->admit(login);

    if (!login->credentials.user != !login->credentials.secret)
        iscsi_login_refuse(login, LOGIN_NOT_AUTHENTICATED,
                           "the volume has only one of chap-user and chap-secret; set both");
    if (!login->is_discovery)
        iscsi_text_add(reply, "TargetPortalGroupTag", "%d", ISCSI_PORTAL_GROUP);
}

static const char *choose_method(struct iscsi_login *login, const struct offers *offers,
                                 struct encoder *reply)
{
    static const char *const chap_wanted = "the volume wants CHAP, and it offers none";
    bool wants_chap = login->credentials.secret;
    const char *method = wants_chap ? "CHAP" : "None";
    if (!offers->methods)
        return NULL;
    if (iscsi_choose(offers->methods, &method, 1) < 0)
        return wants_chap ? chap_wanted : "it insists on authentication, and none is set up";
    iscsi_text_add(reply, "AuthMethod", "%s", method);
    login->authentication = wants_chap ? AUTHENTICATION_AWAITS_ALGORITHM : AUTHENTICATION_DONE;
    return NULL;
}

/* Returns why it fails, or NULL. */
static const char *authenticate(struct iscsi_login *login, const struct offers *offers,
                                bool wants_transit, struct encoder *reply)
{
    bool in_security_stage = login->stage == LOGIN_STAGE_SECURITY;
    switch (login->authentication) {
    case AUTHENTICATION_AWAITS_METHOD:
        if (in_security_stage && (offers->methods || !wants_transit))
            return choose_method(login, offers, reply);
        if (login->credentials.secret)
            return "the volume wants CHAP, and it skipped authentication";
        login->authentication = AUTHENTICATION_DONE;
        return NULL;
    case AUTHENTICATION_AWAITS_ALGORITHM:
        login->authentication = AUTHENTICATION_AWAITS_RESPONSE;
        return chap_challenge(&login->chap, &offers->chap, reply);
    case AUTHENTICATION_AWAITS_RESPONSE:
        login->authentication = AUTHENTICATION_DONE;
        return chap_verify(&login->chap, &login->credentials, &offers->chap, reply);
    default:
        return offers->has_chap_keys ? "it sent CHAP keys out of order" : NULL;
    }
}

static void answer(struct iscsi_login *login, bool wants_transit, struct encoder *reply)
{
    struct offers offers = {0};
    read_offers(login, &offers, reply);
    if (!login->status && !login->admitted)
        identify(login, &offers, reply);
    if (login->status)
        return;

    const char *failure = authenticate(login, &offers, wants_transit, reply);
    if (failure)
        iscsi_login_refuse(login, LOGIN_NOT_AUTHENTICATED, failure);
    if (login->stage == LOGIN_STAGE_OPERATIONAL && !login->declared) {
        login->declared = true;
        iscsi_text_add(reply, "MaxRecvDataSegmentLength", "%llu", ISCSI_SEGMENT_BYTES_MAX);
    }
    if (reply->length > ISCSI_TEXT_BYTES_MAX)
        iscsi_login_refuse(login, LOGIN_INITIATOR_ERROR, "it offers too many keys");
    login->text.length = 0;
}

void iscsi_login_make_refusal(const struct iscsi_login *login, uint8_t *response,
                              struct encoder *reply)
{
    response[ISCSI_FLAGS] = 0;
    store_be16(response + ISCSI_TSIH, 0);
    store_be16(response + ISCSI_LOGIN_STATUS, login->status);
    reply->length = 0;
}

void iscsi_login_step(struct iscsi_login *login, const uint8_t *request, const uint8_t *data,
                      uint8_t *response, struct encoder *reply)
{
    bool wants_transit = request[ISCSI_FLAGS] & TRANSIT;
    check_header(login, request);
    if (!login->status && iscsi_data_length(request))
        encode_bytes(&login->text, data, iscsi_data_length(request));
    if (!login->status && !(request[ISCSI_FLAGS] & ISCSI_CONTINUES))
        answer(login, wants_transit, reply);

    iscsi_header_answer(response, ISCSI_LOGIN_RESPONSE, request);
    memcpy(response + ISCSI_ISID, request + ISCSI_ISID, ISCSI_ISID_BYTES);
    response[ISCSI_FLAGS] = login->stage << 2;
    if (login->status) {
        iscsi_login_make_refusal(login, response, reply);
    } else if (wants_transit && login->authentication == AUTHENTICATION_DONE) {
        login->stage = next_stage(request);
        response[ISCSI_FLAGS] |= TRANSIT | login->stage;
        if (login->stage == LOGIN_STAGE_DONE)
            store_be16(response + ISCSI_TSIH, login->tsih);
    }
}
