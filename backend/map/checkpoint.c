/* What checkpoints and images hold, and the order in which they come to count. */
#include "backend/map/checkpoint.h"

#include <assert.h>

#include "backend/map/image.h"

/* Of an image, in one write: each takes a streaming rank away from its work. */
#define IMAGE_BLOCK_BYTES (3 * MIB)

/* Fixes what the checkpoint holds, which is `unwritten`. */
static struct stamp cut(struct catalog *catalog, bool begins_image)
{
    assert_locked(&catalog->saving_lock);
    SCOPED_LOCK(&catalog->changing_lock);
    struct stamp stamp = {++catalog->last_sequence, journal_get_state(catalog->journal).head};

    if (!catalog->unwritten.length) {
        encoder_free(&catalog->unwritten);
        catalog->unwritten = catalog->unsaved;
        catalog->unsaved = (struct encoder){0};
    } else if (catalog->unsaved.length) {
        encode_bytes(&catalog->unwritten, catalog->unsaved.data, catalog->unsaved.length);
        encoder_free(&catalog->unsaved);
    }
    catalog->unsaved_from = UINT64_MAX;
    if (begins_image)
        image_begin(catalog);
    catalog_exclude_readers(catalog);
    slabs_begin_saving(catalog);
    room_review(catalog->room);
    catalog_admit_readers(catalog);
    return stamp;
}

static int append(struct catalog *catalog, struct stamp stamp, bool spares_image)
{
    /* Replay must never end before the checkpoint that it builds on. */
    int result = journal_sync(catalog->journal, stamp.position);
    if (!result)
        result = chain_append(catalog->chain, stamp, &catalog->unwritten, spares_image);
    if (result)
        return result;
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->checkpoint_bytes += catalog->unwritten.length;
    encoder_free(&catalog->unwritten);
    return 0;
}

static int publish(struct catalog *catalog, struct stamp stamp)
{
    int result = chain_commit(catalog->chain);
    if (result)
        return result;
    slabs_finish_saving(catalog);
    catalog_write_lock(catalog);
    room_settle(catalog->room);
    mutex_lock(&catalog->saved_lock);
    assert(stamp.sequence > catalog->saved.sequence);
    catalog->saved = (struct catalog_saved){stamp.sequence, stamp.position, catalog->unsaved_from};
    catalog->checkpoints++;
    mutex_unlock(&catalog->saved_lock);
    catalog_write_unlock(catalog);
    return 0;
}

void checkpoint_abandon_image(struct catalog *catalog)
{
    if (!catalog->chain->has_draft)
        return;
    image_end(catalog);
    chain_discard_draft(catalog->chain);
}

/* The image's memos may be newer than its maps, so it counts only with the changes until now. */
static int complete_image(struct catalog *catalog)
{
    chain_end_draft(catalog->chain);
    struct stamp stamp = cut(catalog, false);
    int result = append(catalog, stamp, false);
    if (result)
        return result;
    image_end(catalog);
    chain_adopt_draft(catalog->chain);
    result = publish(catalog, stamp);
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->images += !result;
    return result;
}

int checkpoint_advance_image(struct catalog *catalog)
{
    assert_locked(&catalog->saving_lock);
    struct encoder block = {0};
    bool has_more = true;

    while (has_more && block.length < IMAGE_BLOCK_BYTES)
        has_more = image_next(catalog, &block);
    int result = chain_extend_draft(catalog->chain, &block);
    mutex_lock(&catalog->saved_lock);
    catalog->checkpoint_bytes += result ? 0 : block.length;
    mutex_unlock(&catalog->saved_lock);
    encoder_free(&block);
    if (!result && !has_more)
        result = complete_image(catalog);
    if (result)
        checkpoint_abandon_image(catalog);
    return result;
}

/* Where the changes cannot be appended, an image that includes them takes their place. */
static int replace_chain(struct catalog *catalog)
{
    struct chain *chain = catalog->chain;
    checkpoint_abandon_image(catalog);
    /* An image whose root failed may be holding the room of the one before. */
    int result = chain->is_broken || !chain->retired.count ? 0 : chain_commit(chain);
    if (result)
        return result;

    chain_begin_draft(chain, cut(catalog, true));
    chain->is_broken = true;
    encoder_free(&catalog->unwritten);
    while (!result && chain->has_draft)
        result = checkpoint_advance_image(catalog);
    return result;
}

static bool has_usable_rank(struct catalog *catalog)
{
    SCOPED_CATALOG_READ(catalog);
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        if (room_rank_is_usable(catalog->room, rank))
            return true;
    return false;
}

static int extend_chain(struct catalog *catalog, bool begins_image)
{
    struct stamp stamp = cut(catalog, begins_image);
    int result = append(catalog, stamp, true);
    if (begins_image && result)
        image_end(catalog);
    else if (begins_image)
        chain_begin_draft(catalog->chain, stamp);
    return result ? result : publish(catalog, stamp);
}

int checkpoint_write(struct catalog *catalog, bool begins_image)
{
    assert_locked(&catalog->saving_lock);
    int result = -EIO;
    if (has_usable_rank(catalog))
        result = catalog->chain->is_broken
                     ? -ENOSPC
                     : extend_chain(catalog, begins_image && !catalog->chain->has_draft);
    if (result == -ENOSPC)
        result = replace_chain(catalog);
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->checkpoint_failures += result != 0;
    return result;
}
