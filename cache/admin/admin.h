/* What the administrative calls share. All of these need `admin_lock`, unless they say otherwise.
 */
#pragma once

#include "cache/admin/settings.h"

/* A snapshot's property: the number of the volume that it was taken of. */
#define PROPERTY_ORIGIN ".origin"

/*
 * Ends a transaction. True if the journal had no room just then, and the
 * caller should begin it again:
 *
 *     do {
 *         catalog_begin(storage->catalog);
 *         ...
 *     } while (admin_commit(storage, &result, error));
 */
bool admin_commit(struct storage *storage, int *result, struct error *error);
/* Makes the transactions so far durable. Even if that fails, they have taken effect. */
int admin_sync(struct storage *storage, struct error *error);
/* For changes that the ranks should know of at once. If they cannot, the journal still does. */
void admin_checkpoint(struct storage *storage);
/* Before a volume grows: waits until the tracks that a shrink left past its end are gone. */
int admin_await_shrink(struct volume *volume, struct error *error);
/*
 * Ends a deletion, rollback or shrink: makes it durable, and waits until its space can be used.
 * Call it without `admin_lock`, so that other commands go on.
 */
int admin_finish_freeing(struct storage *storage, struct error *error);

/* roster.c */
struct volume *roster_find(struct storage *storage, const char *name);
/* The same, with an error that names it. */
int roster_get(struct storage *storage, const char *name, struct volume **volume,
               struct error *error);
/* Brings a volume of the catalog into service. */
void roster_add(struct storage *storage, uint32_t number);
/* Takes it out of service and frees it. It is closed off, and its map may be gone already. */
void roster_remove(struct volume *volume);
/* Makes the volumes follow the catalog's names again. Those that changed are closed off. */
void roster_rename(struct storage *storage);
/* Makes the volume follow its size and properties. */
void roster_refresh(struct volume *volume);
/* Keeps clients out, once those that are leaving have left. `action` is for the message. */
int roster_close_off(struct volume *volume, const char *action, struct error *error);
void roster_reopen(struct volume *volume);
/* Keeps a volume from going away while its figures are read. These need no `admin_lock`. */
struct volume *roster_look(struct storage *storage, const char *name);
void roster_end_look(struct volume *volume);
void roster_destroy(struct storage *storage);

static inline bool volume_is_snapshot(const struct volume *volume)
{
    return strchr(volume->name, '@');
}

/* These need the catalog's lock and no `admin_lock`. */
/* NULL for a volume, and for a snapshot whose volume is gone. */
const struct catalog_volume *origin_of(const struct storage *storage,
                                       const struct catalog_volume *map);
/* Whether a snapshot follows its volume in that setting. */
bool setting_is_inherited(const char *key);
const char *property_in_force(const struct storage *storage, const struct catalog_volume *map,
                              const char *key);

/* report.c: all figures but those of volumes and cache instances. It needs no `admin_lock`. */
void report_pool_and_ranks(struct storage *storage, struct stats_sink *sink);

/* site.c: needs no `admin_lock`, and waits for no device. */
void site_describe(struct pool *pool, struct journal_site *site);

/* volumes.c */
int volume_check_new_name(struct storage *storage, const char *name, const struct volume *renamed,
                          struct error *error);
int volume_check_settings(struct storage *storage, struct setting_list settings,
                          struct error *error);
void volume_note_settings(struct storage *storage, uint32_t number, struct setting_list settings);

/* caches.c */
struct instance *caches_find(struct storage *storage, const char *name);
/* Makes the instances that the configuration and the catalog name, and opens their logs. */
void caches_load(struct storage *storage, bool logs_start_empty);
/* Makes the write cache and every instance follow their settings. */
void caches_refresh(struct storage *storage);
/* Removes the live changes that the configuration has overtaken since they were made. */
int caches_forget_overtaken(struct storage *storage, struct error *error);
