#include "tests/support/far_disk.h"

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/memory.h"
#include "tests/support/testing.h"

#define POLL_US 3000

void far_disk_create(struct far_disk *disk, uint64_t size_bytes)
{
    disk->folder = folder_make();
    disk->port = loopback_reserve(&disk->port_holder);
    disk->uri = must_asprintf("nbd://127.0.0.1:%u/", disk->port);
    AUTO_FREE char *image = must_asprintf("%s/image", disk->folder);
    file_make_image(image, size_bytes);
    far_disk_start(disk);
}

void far_disk_start(struct far_disk *disk)
{
    AUTO_FREE char *log = must_asprintf("%s/log", disk->folder);
    int client;

    disk->pid = program_start(log, "nbdkit -f -i 127.0.0.1 -p %u file '%s/image'", disk->port,
                              disk->folder);
    while ((client = loopback_connect(disk->port)) < 0) {
        if (waitpid(disk->pid, NULL, WNOHANG))
            fail_msg("nbdkit did not start: %s", file_text(log));
        usleep(POLL_US);
    }
    close(client);
}

void far_disk_kill(struct far_disk *disk)
{
    assert_int_equal(kill(disk->pid, SIGKILL), 0);
    program_wait(disk->pid);
    disk->pid = 0;
}

void far_disk_destroy(struct far_disk *disk)
{
    if (disk->pid)
        far_disk_kill(disk);
    close(disk->port_holder);
    folder_remove(disk->folder);
    free(disk->folder);
    free(disk->uri);
}
