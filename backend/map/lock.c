/* The catalog's lock: a reader takes one that belongs to its thread, and a writer takes all. */
#include "backend/map/internal.h"

/* A mutex goes to whoever asks next, and a thread that was woken needs this long to ask. */
#define GIVE_WAY_NS 30000

void catalog_read_lock(struct catalog *catalog)
{
    rwlock_lock_shared(catalog_own_lock(catalog));
}

void catalog_read_unlock(struct catalog *catalog)
{
    rwlock_unlock(catalog_own_lock(catalog));
}

void catalog_exclude_readers(struct catalog *catalog)
{
    assert_locked(&catalog->changing_lock);
    for (unsigned i = 0; i < catalog->reader_count; i++)
        rwlock_lock_alone(&catalog->readers[i].lock);
}

void catalog_admit_readers(struct catalog *catalog)
{
    assert_locked(&catalog->changing_lock);
    for (unsigned i = 0; i < catalog->reader_count; i++)
        rwlock_unlock(&catalog->readers[i].lock);
}

void catalog_write_lock(struct catalog *catalog)
{
    mutex_lock(&catalog->changing_lock);
    catalog_exclude_readers(catalog);
}

void catalog_write_unlock(struct catalog *catalog)
{
    catalog_admit_readers(catalog);
    mutex_unlock(&catalog->changing_lock);
}

void catalog_give_way(const struct catalog *catalog)
{
    if (catalog->journal)
        thread_sleep(GIVE_WAY_NS);
}

void catalog_check_readable(const struct catalog *catalog, const char *file, int line)
{
    CATALOG_CLAIM(catalog, lock_claim_check(CLAIM_HELD, catalog_own_lock(catalog), file, line));
}
