/* Decides who may log in to what, and makes a session of a finished login. */
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "server/iscsi/session.h"

bool iscsi_volume_admits(const struct iscsi_session *session, struct volume *volume)
{
    AUTO_FREE char *allow = volume_get_property(volume, "allow");
    return access_admits(allow, connection_peer(session->connection),
                         session->login.initiator.text);
}

static struct volume *open_target(struct iscsi *service, const char *target)
{
    struct volume *volume = NULL;
    AUTO_FREE struct export_name *names = NULL;
    size_t count = volume_list_names(service->storage, &names);
    for (size_t i = 0; i < count; i++)
        if (strcmp(iscsi_name_of_volume(service, names[i].text).text, target) == 0)
            return volume_open(service->storage, names[i].text, &volume) ? NULL : volume;
    return NULL;
}

static char *get_setting(struct volume *volume, const char *key)
{
    char *value = volume_get_property(volume, key);
    if (value && *value)
        return value;
    free(value);
    return NULL;
}

static const struct address *host_of(const struct iscsi_session *session)
{
    return &connection_peer(session->connection)->address;
}

static void check_lockout(struct iscsi_session *session)
{
    if (session->login.credentials.secret &&
        lockout_bars(session->service->lockout, host_of(session), session->login.target.text,
                     clock_now_ns()))
        iscsi_login_refuse(&session->login, LOGIN_UNAVAILABLE,
                           "CHAP has failed too often from there; try again in a minute");
}

static void admit(struct iscsi_login *login)
{
    struct iscsi_session *session = login->context;
    if (connection_is_surplus(session->connection)) {
        iscsi_login_refuse(login, LOGIN_OUT_OF_RESOURCES, "there are too many connections");
        return;
    }
    if (login->is_discovery)
        return;

    struct volume *volume = session->nexus.volume =
        open_target(session->service, login->target.text);
    if (!volume) {
        iscsi_login_refuse(login, LOGIN_NO_SUCH_TARGET, "there is no such target");
    } else if (!iscsi_volume_admits(session, volume)) {
        iscsi_login_refuse(login, LOGIN_NOT_AUTHORIZED, "the volume's 'allow' does not list it");
    } else {
        login->credentials = (struct chap_credentials){
            .user = get_setting(volume, "chap-user"),
            .secret = get_setting(volume, "chap-secret"),
            .target_user = get_setting(volume, "chap-target-user"),
            .target_secret = get_setting(volume, "chap-target-secret"),
        };
        check_lockout(session);
    }
}

void iscsi_begin_login(struct iscsi_session *session)
{
    /* Nothing looks a session up by its handle, so it need not be unique. */
    uint16_t handle = connection_id(session->connection) % UINT16_MAX + 1;
    iscsi_login_init(&session->login, admit, session, handle);
}

static void respond(struct iscsi_session *session)
{
    iscsi_send(session, session->login_response, session->login_reply.data,
               session->login_reply.length);
    encoder_free(&session->login_reply);
}

static void refuse(struct iscsi_session *session)
{
    const struct iscsi_login *login = &session->login;
    counter_add(&session->service->refused_logins, 1);
    log_limited(LOG_LEVEL_WARNING, "iscsi: refused the login of '%s' at %s to '%s': %s",
                login->initiator.text, address_format(host_of(session)).text, login->target.text,
                login->reason);
    respond(session);
    connection_finish(session->connection);
}

static void enter_full_feature_phase(struct iscsi_session *session)
{
    respond(session);
    session->phase = PHASE_ACTIVE;
    session->digests.header = session->login.parameters.header_digest;
    session->digests.data = session->login.parameters.data_digest;
    iscsi_login_free(&session->login);
    counter_add(&session->service->logins, 1);
}

static void finish_joining(struct iscsi_purge *purge)
{
    struct iscsi_session *session = container_of(purge, struct iscsi_session, joining);
    iscsi_unit_note_login(&session->nexus);
    enter_full_feature_phase(session);
    connection_release(session->connection);
}

static void on_elders_caught_up(struct completion *completion)
{
    struct iscsi_session *session = completion->context;
    iscsi_purge_seal(&session->joining);
}

/*
 * An initiator that logs in again sends its unanswered writes anew, so the old ones must not land
 * after them. Under the same ISID they are aborted. Under another, they reach the volume first.
 */
static void join(struct iscsi_session *session)
{
    struct iscsi_nexus *nexus = &session->nexus;
    struct iscsi_login *login = &session->login;
    nexus->loop = connection_loop(session->connection);
    nexus->id = connection_id(session->connection);
    snprintf(nexus->port, sizeof nexus->port, "%s,i,0x%08x%04x", login->initiator.text,
             load_be32(login->isid), load_be16(login->isid + 4));
    session->disk = (struct scsi_disk){
        .read_only = volume_is_read_only(nexus->volume),
        .blocks = volume_size(nexus->volume) / SECTOR_BYTES,
        .uuid = volume_uuid(nexus->volume),
        .target_name = login->target.text,
    };

    iscsi_purge_init(&session->joining, PURGE_END, nexus->loop, finish_joining);
    if (!iscsi_unit_attach(session->service, nexus, &session->joining)) {
        iscsi_login_refuse(login, LOGIN_TARGET_ERROR, "the volume's reservations cannot be read");
        iscsi_login_make_refusal(login, session->login_response, &session->login_reply);
        refuse(session);
        return;
    }
    session->phase = PHASE_JOINING;
    connection_established(session->connection, volume_name(nexus->volume), login->initiator.text);
    connection_hold(session->connection);
    session->elders_caught_up =
        (struct completion){.done = on_elders_caught_up, .context = session};
    connection_await_elders(session->connection, &session->elders_caught_up);
}

void iscsi_take_login(struct iscsi_session *session, const uint8_t *request, const uint8_t *data)
{
    struct iscsi_login *login = &session->login;
    bool is_a_guess = login->authentication == AUTHENTICATION_AWAITS_RESPONSE;
    if (!login->started)
        iscsi_sequence_init(&session->sequence, request);
    if (is_a_guess)
        check_lockout(session);
    iscsi_login_step(login, request, data, session->login_response, &session->login_reply);
    if (is_a_guess && login->status == LOGIN_NOT_AUTHENTICATED)
        lockout_count_failure(session->service->lockout, host_of(session), login->target.text,
                              clock_now_ns());

    if (login->status) {
        refuse(session);
    } else if (login->stage != LOGIN_STAGE_DONE) {
        connection_note_progress(session->connection, 0);
        respond(session);
    } else if (login->is_discovery) {
        connection_established(session->connection, NULL, login->initiator.text);
        iscsi_watch_for_stall(session);
        enter_full_feature_phase(session);
    } else {
        join(session);
    }
}
