/* Metadata contexts: allocation, and for each snapshot of the export's volume a dirty bitmap. */
#include <stdio.h>

#include "base/bytes.h"
#include "proto/nbd/option.h"

#define CONTEXT_NAME_BYTES (sizeof NBD_BITMAP_CONTEXT + NBD_NAME_BYTES)

struct queries {
    struct option_reader reader; /* at the first one; all are whole */
    uint32_t count;
    struct nbd_name family; /* "VOLUME@", which its snapshots' names begin with */
};

static bool begins(struct option_text whole, const char *start, size_t length)
{
    return whole.length >= length && memcmp(whole.bytes, start, length) == 0;
}

/* In a listing no query means all, and one that ends in a colon stands for all that it begins. */
static bool is_listed(struct queries queries, const char *name)
{
    struct option_text whole = {name, strlen(name)};

    for (uint32_t i = 0; i < queries.count; i++) {
        struct option_text query = option_read_text(&queries.reader);
        if (query.length && begins(whole, query.bytes, query.length) &&
            (query.length == whole.length || query.bytes[query.length - 1] == ':'))
            return true;
    }
    return queries.count == 0;
}

static void name_context(const char *snapshot, char name[CONTEXT_NAME_BYTES])
{
    const char *separator = strchr(snapshot, '@');

    snprintf(name, CONTEXT_NAME_BYTES, "%s%s",
             separator ? NBD_BITMAP_CONTEXT : NBD_ALLOCATION_CONTEXT,
             separator ? separator + 1 : "");
}

static void reply_context(struct nbd_handshake *handshake, uint32_t id, const char *name)
{
    uint8_t head[4];

    store_be32(head, id);
    option_reply(handshake, NBD_REPLY_META_CONTEXT, head, sizeof head, name);
}

static enum nbd_step list_contexts(struct nbd_handshake *handshake, struct queries queries)
{
    struct nbd_name snapshots[NAMES_PER_STEP];
    size_t count = handshake->host->list(handshake->context, queries.family.text,
                                         handshake->listed.text, snapshots, NAMES_PER_STEP);

    if (!handshake->listed.text[0] && is_listed(queries, NBD_ALLOCATION_CONTEXT))
        reply_context(handshake, 0, NBD_ALLOCATION_CONTEXT);
    for (size_t i = 0; i < count; i++) {
        char name[CONTEXT_NAME_BYTES];
        name_context(snapshots[i].text, name);
        if (is_listed(queries, name))
            reply_context(handshake, 0, name);
    }
    return option_end_listing(handshake, snapshots, count);
}

/* False if the query names no context of this export. */
static bool resolve(struct nbd_handshake *handshake, const char *family, struct option_text query,
                    struct nbd_name *snapshot)
{
    size_t skipped = strlen(NBD_BITMAP_CONTEXT);
    struct nbd_export unused;

    *snapshot = (struct nbd_name){""};
    if (strcmp(option_text_to_name(query).text, NBD_ALLOCATION_CONTEXT) == 0)
        return true;
    if (!begins(query, NBD_BITMAP_CONTEXT, skipped))
        return false;
    struct nbd_name leaf =
        option_text_to_name((struct option_text){query.bytes + skipped, query.length - skipped});
    return snprintf(snapshot->text, NBD_NAME_BYTES, "%s%s", family, leaf.text) < NBD_NAME_BYTES &&
           handshake->host->find(handshake->context, snapshot->text, &unused);
}

static bool is_selected(const struct nbd_contexts *contexts, const struct nbd_name *snapshot)
{
    for (unsigned id = 0; id < contexts->count; id++)
        if (strcmp(contexts->snapshots[id].text, snapshot->text) == 0)
            return true;
    return false;
}

static enum nbd_step select_contexts(struct nbd_handshake *handshake, struct queries queries)
{
    struct nbd_contexts chosen = {0};

    for (uint32_t i = 0; i < queries.count; i++) {
        struct nbd_name snapshot;
        struct option_text query = option_read_text(&queries.reader);
        if (!resolve(handshake, queries.family.text, query, &snapshot) ||
            is_selected(&chosen, &snapshot))
            continue;
        if (chosen.count == NBD_CONTEXTS_MAX)
            return option_end(handshake, NBD_REPLY_TOO_BIG, "select at most 8 contexts");
        chosen.snapshots[chosen.count++] = snapshot;
    }
    for (unsigned id = 0; id < chosen.count; id++) {
        char name[CONTEXT_NAME_BYTES];
        name_context(chosen.snapshots[id].text, name);
        reply_context(handshake, id, name);
    }
    handshake->contexts = chosen;
    return option_end(handshake, NBD_REPLY_ACK, NULL);
}

enum nbd_step option_meta_context(struct nbd_handshake *handshake, struct option_reader reader)
{
    bool selecting = handshake->option == NBD_OPTION_SET_META_CONTEXT;
    struct option_text text = option_read_text(&reader);
    struct nbd_name name = option_text_to_name(text);
    struct queries queries = {.count = option_read_u32(&reader)};
    struct nbd_export unused;

    queries.reader = reader;
    for (uint32_t i = 0; i < queries.count && !reader.failed; i++)
        option_read_text(&reader);
    if (reader.failed || reader.left)
        return option_end(handshake, NBD_REPLY_INVALID, "the option's lengths do not add up");
    if (selecting && !handshake->structured)
        return option_end(handshake, NBD_REPLY_INVALID, "ask for structured replies first");
    if (!handshake->host->find(handshake->context, name.text, &unused))
        return option_unknown_export(handshake, text);

    size_t volume_length = min_u64(strcspn(name.text, "@"), NBD_NAME_BYTES - 2);
    memcpy(queries.family.text, name.text, volume_length);
    queries.family.text[volume_length] = '@';
    if (!selecting)
        return list_contexts(handshake, queries);
    handshake->contexts_export = name;
    return select_contexts(handshake, queries);
}
