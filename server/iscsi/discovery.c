/*
 * Text requests, and SendTargets above all. A long list goes out a PDU at a time, and only the last
 * name sent is kept in between, so a session costs the same whatever the number of volumes.
 */
#include "base/memory.h"
#include "server/iscsi/session.h"

#define REPLY_BYTES_MAX (256 * KIB)

static void add_target(struct iscsi_session *session, const char *name, const char *portal,
                       struct encoder *reply)
{
    struct iscsi_name target = iscsi_name_of_volume(session->service, name);
    const char *only = session->exchange.only.text;
    struct volume *volume;
    if ((*only && strcmp(only, target.text) != 0) ||
        volume_open(session->service->storage, name, &volume))
        return;
    if (iscsi_volume_admits(session, volume)) {
        iscsi_text_add(reply, "TargetName", "%s", target.text);
        if (portal)
            iscsi_text_add(reply, "TargetAddress", "%s,%d", portal, ISCSI_PORTAL_GROUP);
    }
    volume_close(volume);
}

static void list_targets(struct iscsi_session *session, size_t most_bytes, struct encoder *reply)
{
    struct iscsi_exchange *exchange = &session->exchange;
    /* The address that the initiator reached, since a listener's may be a wildcard. */
    struct address local;
    bool has_portal =
        !connection_local_address(session->connection, &local) && address_port(&local);
    struct address_text portal = has_portal ? address_format(&local) : (struct address_text){""};

    AUTO_FREE struct export_name *names = NULL;
    size_t count = volume_list_names(session->service->storage, &names);
    for (size_t i = 0; i < count; i++) {
        if (strcmp(names[i].text, exchange->last_listed.text) <= 0)
            continue;
        size_t before = reply->length;
        add_target(session, names[i].text, has_portal ? portal.text : NULL, reply);
        if (reply->length > most_bytes) {
            reply->length = before;
            return;
        }
        exchange->last_listed = names[i];
    }
    exchange->listing = false;
}

/* A normal session may ask only about its own target. */
static void start_listing(struct iscsi_session *session, const char *which, struct encoder *reply)
{
    struct iscsi_exchange *exchange = &session->exchange;
    const struct iscsi_login *login = &session->login;
    bool all = strcmp(which, "All") == 0;
    exchange->last_listed.text[0] = '\0';
    exchange->only = login->target;

    if (all ? !login->is_discovery : login->is_discovery && !*which)
        iscsi_text_add(reply, "SendTargets", "Reject");
    else if (all || !*which)
        exchange->listing = true;
    else if (iscsi_name_parse(which, &exchange->only))
        exchange->listing = login->is_discovery || !strcmp(exchange->only.text, login->target.text);
}

static bool answer_keys(struct iscsi_session *session, struct encoder *reply)
{
    struct encoder *request = &session->exchange.request;
    struct decoder text = {.data = request->data, .left = request->length};
    struct iscsi_pair pair;
    while (iscsi_text_next(&text, &pair)) {
        if (strcmp(pair.key, "SendTargets") == 0)
            start_listing(session, pair.value, reply);
        else
            iscsi_renegotiate(&session->login.parameters, &pair, reply);
    }
    encoder_free(request);
    return !text.failed;
}

/* Returns a reason to reject the request, or 0. */
static enum iscsi_reject_reason answer(struct iscsi_session *session, const uint8_t *request,
                                       const uint8_t *data, struct encoder *reply)
{
    struct iscsi_exchange *exchange = &session->exchange;
    uint32_t tag = load_be32(request + ISCSI_TRANSFER_TAG), length = iscsi_data_length(request);
    if (tag == ISCSI_NO_TAG) {
        exchange->request.length = 0;
        exchange->listing = false;
    } else if (tag != exchange->transfer_tag) {
        return ISCSI_REJECT_BAD_FIELD;
    }
    if (exchange->request.length + length > ISCSI_TEXT_BYTES_MAX)
        return ISCSI_REJECT_OUT_OF_RESOURCES;
    if (length)
        encode_bytes(&exchange->request, data, length);
    if (request[ISCSI_FLAGS] & ISCSI_CONTINUES)
        return request[ISCSI_FLAGS] & ISCSI_FINAL ? ISCSI_REJECT_PROTOCOL_ERROR : 0;
    if (!answer_keys(session, reply))
        return ISCSI_REJECT_PROTOCOL_ERROR;

    size_t most_bytes = min_u64(session->login.parameters.peer_segment_bytes, REPLY_BYTES_MAX);
    if (reply->length > most_bytes)
        return ISCSI_REJECT_OUT_OF_RESOURCES;
    if (exchange->listing)
        list_targets(session, most_bytes, reply);
    return 0;
}

void iscsi_take_text(struct iscsi_session *session, const uint8_t *request, const uint8_t *data)
{
    struct iscsi_exchange *exchange = &session->exchange;
    struct encoder reply = {0};
    enum iscsi_reject_reason reason = answer(session, request, data, &reply);
    bool goes_on = !reason && (exchange->listing || !(request[ISCSI_FLAGS] & ISCSI_FINAL));
    exchange->transfer_tag = goes_on ? iscsi_new_transfer_tag(session) : ISCSI_NO_TAG;
    session->progressed |= session->login.is_discovery;

    if (reason) {
        iscsi_send_reject(session, request, reason);
    } else {
        uint8_t header[ISCSI_HEADER_BYTES];
        iscsi_header_answer(header, ISCSI_TEXT_RESPONSE, request);
        header[ISCSI_FLAGS] = goes_on ? 0 : ISCSI_FINAL;
        store_be32(header + ISCSI_TRANSFER_TAG, exchange->transfer_tag);
        iscsi_send(session, header, reply.data, reply.length);
    }
    encoder_free(&reply);
}
