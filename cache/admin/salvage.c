#include "cache/admin/salvage.h"

#include "base/log.h"
#include "base/size.h"
#include "cache/admin/admin.h"

bool storage_is_salvaged(const struct storage *storage)
{
    return storage->salvage != NULL;
}

int salvage_review_maps(struct storage *storage, uint64_t wanted, struct error *error)
{
    struct salvage *salvage = storage->salvage;
    uint64_t sequence = catalog_get_saved(storage->catalog).sequence;
    bool has_journal = !pool_journal_is_blank(storage->pool);

    salvage->lacks_journal = pool_journal_was_given_up(storage->pool);
    salvage->has_partial_maps = !sequence && wanted;
    /* A journal that reaches back to this checkpoint has all that the later ones had. */
    if (has_journal && !salvage->has_partial_maps &&
        sequence >= journal_get_state(storage->journal).checkpoint)
        return 0;
    salvage->has_older_maps |= sequence < wanted || catalog_is_incomplete(storage->catalog);
    return has_journal ? error_set(error, EBADMSG, "the journal builds on maps that cannot be read")
                       : 0;
}

bool salvage_keeps_replayed(struct storage *storage)
{
    struct salvage *salvage = storage->salvage;
    if (!salvage || salvage->replay_failed)
        return false;
    salvage->lacks_journal_end = true;
    return true;
}

void salvage_examine(struct storage *storage, struct condition_list *list)
{
    const struct salvage *salvage = storage->salvage;
    if (!salvage)
        return;
    conditions_add(list, CONDITION_SALVAGING, "pool",
                   "the pool is served read-only, for salvage; copy its volumes elsewhere");
    if (salvage->has_partial_maps)
        conditions_add(
            list, CONDITION_SALVAGE_INCOMPLETE, "maps",
            "only part of an earlier state of the maps can be read, so volumes may be missing, and "
            "those that are there may show zeros or other data in any place; check what is copied");
    else if (salvage->has_older_maps)
        conditions_add(list, CONDITION_SALVAGE_INCOMPLETE, "maps",
                       "the last checkpoints cannot be read, so later changes to volumes and "
                       "snapshots are missing, and space that was freed since may show other "
                       "data; check what is copied");
    if (salvage->lacks_journal || salvage->lacks_journal_end)
        conditions_add(list, CONDITION_SALVAGE_INCOMPLETE, "journal",
                       "%s, so recent writes may be missing, flushed or not; check what is copied",
                       salvage->lacks_journal ? "the journal cannot be used"
                                              : "the journal is damaged part of the way");
    for (unsigned i = 0; i < pool_rank_count(storage->pool); i++) {
        const struct rank *rank = pool_rank(storage->pool, i);
        if (rank_is_failed(rank))
            conditions_add(list, CONDITION_SALVAGE_INCOMPLETE, rank_name(rank),
                           "rank %s has failed, so up to %s of data gives I/O errors; bring its "
                           "disks back and start again",
                           rank_name(rank),
                           size_format(catalog_rank_used_bytes(storage->catalog, i)).text);
    }
}

void salvage_log_findings(struct storage *storage)
{
    AUTO_FREE_CONDITIONS struct condition_list list = {0};
    salvage_examine(storage, &list);
    for (size_t i = 0; i < list.count; i++)
        log_warning("%s", list.items[i].message);
    if (list.count == 1)
        log_info("nothing is known to be missing");
}
