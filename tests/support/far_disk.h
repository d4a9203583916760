/* A disk on an NBD server of its own, which a test can hang (SIGSTOP), kill and bring back. */
#pragma once

#include "tests/support/server.h"

struct far_disk {
    char *uri;
    pid_t pid; /* 0 while it is away */

    char *folder;
    unsigned port;
    int port_holder;
};

void far_disk_create(struct far_disk *disk, uint64_t size_bytes);
void far_disk_kill(struct far_disk *disk);
/* With the data that it had. */
void far_disk_start(struct far_disk *disk);
void far_disk_destroy(struct far_disk *disk);
