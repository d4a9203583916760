/* The login phase (RFC 7143, section 6.3): requests in, responses out. */
#pragma once

#include "proto/iscsi/chap.h"
#include "proto/iscsi/names.h"
#include "proto/iscsi/parameters.h"
#include "proto/iscsi/pdu.h"

#define ISCSI_ISID_BYTES 6
#define ISCSI_PORTAL_GROUP 1

enum iscsi_login_status {
    LOGIN_OK = 0,
    LOGIN_INITIATOR_ERROR = 0x0200,
    LOGIN_NOT_AUTHENTICATED = 0x0201,
    LOGIN_NOT_AUTHORIZED = 0x0202,
    LOGIN_NO_SUCH_TARGET = 0x0203,
    LOGIN_BAD_VERSION = 0x0205,
    LOGIN_MISSING_PARAMETER = 0x0207,
    LOGIN_BAD_SESSION_TYPE = 0x0209,
    LOGIN_NO_SUCH_SESSION = 0x020a,
    LOGIN_INVALID_REQUEST = 0x020b,
    LOGIN_TARGET_ERROR = 0x0300,
    LOGIN_UNAVAILABLE = 0x0301,
    LOGIN_OUT_OF_RESOURCES = 0x0302,
};

enum iscsi_login_stage {
    LOGIN_STAGE_SECURITY = 0,
    LOGIN_STAGE_OPERATIONAL = 1,
    LOGIN_STAGE_DONE = 3,
};

enum iscsi_authentication {
    AUTHENTICATION_AWAITS_METHOD,
    AUTHENTICATION_AWAITS_ALGORITHM,
    AUTHENTICATION_AWAITS_RESPONSE,
    AUTHENTICATION_DONE,
};

struct iscsi_login {
    /*
     * Called once, when the names are known. It sets `credentials` if the target wants CHAP, or
     * refuses the initiator with iscsi_login_refuse().
     */
    void (*admit)(struct iscsi_login *login);
    void *context;
    uint16_t tsih; /* the handle that the new session gets; not 0 */
    struct chap_credentials credentials;

    /* The results. The login has failed once `status` is set, and else ends in LOGIN_STAGE_DONE. */
    enum iscsi_login_status status;
    const char *reason;
    enum iscsi_login_stage stage;
    bool is_discovery;
    struct iscsi_name initiator, target;
    uint8_t isid[ISCSI_ISID_BYTES];
    uint16_t connection_id;
    struct iscsi_parameters parameters;

    bool started, admitted, declared;
    enum iscsi_authentication authentication;
    struct chap chap;
    struct encoder text; /* of a request that spans PDUs */
};

void iscsi_login_init(struct iscsi_login *login, void (*admit)(struct iscsi_login *login),
                      void *context, uint16_t tsih);
void iscsi_login_free(struct iscsi_login *login);
/* The first refusal stands. `reason` must outlive the login. */
void iscsi_login_refuse(struct iscsi_login *login, enum iscsi_login_status status,
                        const char *reason);

/*
 * Takes one PDU of any kind. Makes the response's header, bar its numbers and length, and its text
 * in `reply`, which starts empty. `data` is not read if it is longer than a login allows.
 */
void iscsi_login_step(struct iscsi_login *login, const uint8_t *request, const uint8_t *data,
                      uint8_t *response, struct encoder *reply);
/* Replaces a step's response with the refusal that has come since. */
void iscsi_login_make_refusal(const struct iscsi_login *login, uint8_t *response,
                              struct encoder *reply);
