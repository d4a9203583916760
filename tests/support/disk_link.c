#include "tests/support/disk_link.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <libnbd.h>
#include <string.h>

#include "base/memory.h"
#include "base/thread.h"
#include "proto/iscsi/names.h"

#define TIMEOUT_S 120

struct disk_link {
    struct nbd_handle *nbd;
    struct iscsi_context *iscsi;
};

static bool connect_iscsi(struct disk_link *link, unsigned port, const char *volume)
{
    static struct mutex lock = MUTEX_INITIALIZER; /* libiscsi sets up global state */
    AUTO_FREE char *portal = must_asprintf("127.0.0.1:%u", port);

    SCOPED_LOCK(&lock);
    link->iscsi = iscsi_create_context("iqn.2026-12.example:host");
    if (!link->iscsi)
        return false;
    iscsi_set_noautoreconnect(link->iscsi, 1);
    iscsi_set_timeout(link->iscsi, TIMEOUT_S);
    iscsi_set_session_type(link->iscsi, ISCSI_SESSION_NORMAL);
    iscsi_set_targetname(link->iscsi, iscsi_target_name(ISCSI_DEFAULT_PREFIX, volume).text);
    return iscsi_full_connect_sync(link->iscsi, portal, 0) == 0;
}

static bool connect_nbd(struct disk_link *link, unsigned port, const char *volume)
{
    AUTO_FREE char *uri = must_asprintf("nbd://127.0.0.1:%u/%s", port, volume);
    link->nbd = nbd_create();
    return link->nbd && nbd_connect_uri(link->nbd, uri) == 0;
}

struct disk_link *disk_link_open(const struct test_server *server, const char *volume, bool iscsi)
{
    struct disk_link *link = must_calloc(1, sizeof *link);
    if (iscsi ? connect_iscsi(link, server->iscsi_port, volume)
              : connect_nbd(link, server->nbd_port, volume))
        return link;
    disk_link_close(link);
    return NULL;
}

/* With no goodbye, as a host that vanishes. */
void disk_link_close(struct disk_link *link)
{
    if (link->iscsi)
        iscsi_destroy_context(link->iscsi);
    if (link->nbd)
        nbd_close(link->nbd);
    free(link);
}

static bool ended_well(struct scsi_task *task, uint8_t *data, uint32_t length)
{
    if (!task)
        return false;
    bool good = task->status == SCSI_STATUS_GOOD && (!data || task->datain.size == (int)length);
    if (good && data)
        memcpy(data, task->datain.data, length);
    scsi_free_scsi_task(task);
    return good;
}

bool disk_link_read(struct disk_link *link, uint64_t offset, uint32_t length, uint8_t *data)
{
    if (link->nbd)
        return nbd_pread(link->nbd, data, length, offset, 0) == 0;
    return ended_well(iscsi_read16_sync(link->iscsi, 0, offset / SECTOR_BYTES, length, SECTOR_BYTES,
                                        0, 0, 0, 0, 0),
                      data, length);
}

bool disk_link_write(struct disk_link *link, uint64_t offset, uint32_t length, uint8_t *data,
                     bool fua)
{
    if (link->nbd)
        return nbd_pwrite(link->nbd, data, length, offset, fua ? LIBNBD_CMD_FLAG_FUA : 0) == 0;
    return ended_well(iscsi_write16_sync(link->iscsi, 0, offset / SECTOR_BYTES, data, length,
                                         SECTOR_BYTES, 0, 0, fua, 0, 0),
                      NULL, 0);
}

bool disk_link_trim(struct disk_link *link, uint64_t offset, uint32_t length)
{
    struct unmap_list range = {offset / SECTOR_BYTES, length / SECTOR_BYTES};
    if (link->nbd)
        return nbd_trim(link->nbd, length, offset, 0) == 0;
    return ended_well(iscsi_unmap_sync(link->iscsi, 0, 0, 0, &range, 1), NULL, 0);
}

bool disk_link_flush(struct disk_link *link)
{
    if (link->nbd)
        return nbd_flush(link->nbd, 0) == 0;
    return ended_well(iscsi_synchronizecache16_sync(link->iscsi, 0, 0, 0, 0, 0), NULL, 0);
}
