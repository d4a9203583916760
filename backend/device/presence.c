#include "backend/device/presence.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#ifndef BLKGETDISKSEQ
#define BLKGETDISKSEQ _IOR(0x12, 128, uint64_t) /* Linux 5.15 */
#endif

/* Returns a descriptor or a negative errno. */
static int open_in_sys(dev_t number, const char *folder, const char *name)
{
    char path[128];
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/%s/%s", major(number), minor(number), folder,
             name);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    return file < 0 ? -errno : file;
}

void presence_attribute(const struct presence *presence, const char *name,
                        char text[ATTRIBUTE_BYTES])
{
    text[0] = '\0';
    int file = open_in_sys(presence->number, ".", name);
    if (file < 0 && (file = open_in_sys(presence->number, "..", name)) < 0)
        return;
    ssize_t length = read(file, text, ATTRIBUTE_BYTES - 1);
    close(file);
    text[length > 0 ? length : 0] = '\0';
    text[strcspn(text, "\n")] = '\0';
}

/* 0 if the block device is in /sys, else a negative errno. */
static int find_in_sys(dev_t number)
{
    int file = open_in_sys(number, ".", "dev");
    if (file < 0)
        return file;
    close(file);
    return 0;
}

/* From what the kernel has cached, so that a file server that hangs cannot hold it up. */
static int look_at(int file, unsigned fields, struct statx *status)
{
    return statx(file, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, fields, status) ? -errno : 0;
}

static uint64_t sequence_of(int file)
{
    uint64_t sequence = 0;
    return ioctl(file, BLKGETDISKSEQ, &sequence) ? 0 : sequence;
}

int presence_init(struct presence *presence, int file)
{
    struct statx status;
    if (statx(file, "", AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_BTIME, &status))
        return -errno;
    *presence = (struct presence){.file = file, .is_block = S_ISBLK(status.stx_mode)};
    if (presence->is_block) {
        presence->number = makedev(status.stx_rdev_major, status.stx_rdev_minor);
        presence->is_listed = find_in_sys(presence->number) == 0;
        presence->sequence = sequence_of(file);
        presence->identity = hash_u64(hash_u64(presence->number) + presence->sequence) | 1;
        return ioctl(file, BLKGETSIZE64, &presence->size_bytes) ? -errno : 0;
    }
    presence->size_bytes = status.stx_size;
    presence->is_listed = status.stx_nlink > 0;
    /* The number of an inode is used again, but not with the same time of birth. */
    uint64_t birth = status.stx_mask & STATX_BTIME
                         ? hash_u64((uint64_t)status.stx_btime.tv_sec) + status.stx_btime.tv_nsec
                         : 0;
    uint64_t system = hash_u64(makedev(status.stx_dev_major, status.stx_dev_minor));
    presence->identity = hash_u64(hash_u64(system + status.stx_ino) + birth) | 1;
    return 0;
}

static enum device_fault check_file(const struct presence *presence)
{
    struct statx status;
    if (look_at(presence->file, STATX_SIZE | STATX_NLINK, &status))
        return DEVICE_UNREADABLE;
    if (presence->is_listed && status.stx_nlink == 0)
        return DEVICE_UNPLUGGED;
    return status.stx_size < presence->size_bytes ? DEVICE_SHRUNK : DEVICE_SOUND;
}

/* Linux gives a disk that is gone the size 0. Its partitions may only vanish from /sys. */
static enum device_fault check_block_device(const struct presence *presence)
{
    uint64_t size_bytes;
    if (ioctl(presence->file, BLKGETSIZE64, &size_bytes))
        return DEVICE_UNREADABLE;
    if (size_bytes < presence->size_bytes)
        return size_bytes ? DEVICE_SHRUNK : DEVICE_UNPLUGGED;
    if (presence->is_listed && find_in_sys(presence->number) == -ENOENT)
        return DEVICE_UNPLUGGED;
    if (sequence_of(presence->file) != presence->sequence)
        return DEVICE_CHANGED;
    char state[ATTRIBUTE_BYTES];
    presence_attribute(presence, "device/state", state);
    return strstr(state, "offline") || strcmp(state, "dead") == 0 ? DEVICE_UNREADABLE
                                                                  : DEVICE_SOUND;
}

enum device_fault presence_check(const struct presence *presence)
{
    return presence->is_block ? check_block_device(presence) : check_file(presence);
}

int presence_guard(const struct presence *presence)
{
    return presence->is_block || check_file(presence) == DEVICE_SOUND ? 0 : -EIO;
}
