/* A blocking client of one volume, over NBD or iSCSI. Any thread may use one; none fails a test. */
#pragma once

#include "tests/support/server.h"

struct disk_link;

/* NULL if it cannot connect. */
struct disk_link *disk_link_open(const struct test_server *server, const char *volume, bool iscsi);
void disk_link_close(struct disk_link *link);

/* Whole sectors. False on any error. */
bool disk_link_read(struct disk_link *link, uint64_t offset, uint32_t length, uint8_t *data);
bool disk_link_write(struct disk_link *link, uint64_t offset, uint32_t length, uint8_t *data,
                     bool fua);
bool disk_link_trim(struct disk_link *link, uint64_t offset, uint32_t length);
bool disk_link_flush(struct disk_link *link);
