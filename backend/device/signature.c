/*
 * libblkid wants a file, and follows pointers from a superblock to anywhere in it. So it is given
 * the device itself where the driver can do that, and else a sparse copy of the two ends in memory.
 */
#include "backend/device/signature.h"

#include <blkid.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "backend/device/internal.h"
#include "base/bytes.h"
#include "base/memory.h"

#define PIECE_BYTES MIB

static int copy_span(struct device *device, uint64_t offset, uint64_t end, unsigned timeout_ms,
                     int file, bool *blank)
{
    AUTO_FREE void *data = must_alloc_aligned(PIECE_BYTES);
    for (; offset < end; offset += PIECE_BYTES) {
        size_t length = min_u64(PIECE_BYTES, end - offset);
        struct device_io io = {.kind = IO_READ,
                               .offset = offset,
                               .length = length,
                               .data = data,
                               .timeout_ms = timeout_ms};
        if (device_perform(device, &io))
            return io.completion.error;
        if (bytes_are_zero(data, length))
            continue;
        *blank = false;
        if (pwrite(file, data, length, (off_t)offset) != (ssize_t)length)
            return -ENOMEM;
    }
    return 0;
}

static void put_in_words(blkid_probe probe, char *text)
{
    const char *type, *usage = "";
    if (blkid_probe_lookup_value(probe, "TYPE", &type, NULL) == 0) {
        (void)blkid_probe_lookup_value(probe, "USAGE", &usage, NULL);
        snprintf(text, SIGNATURE_TEXT_BYTES, "%s (%s)",
                 strcmp(usage, "filesystem") == 0 ? "a file system"
                 : strcmp(usage, "raid") == 0     ? "part of an array or volume group"
                 : strcmp(usage, "crypto") == 0   ? "an encrypted volume"
                                                  : "another program's data",
                 type);
    } else if (blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL) == 0) {
        snprintf(text, SIGNATURE_TEXT_BYTES, "a partition table (%s)", type);
    }
}

static int probe_file(int file, unsigned sector_bytes, char *text)
{
    blkid_probe probe = blkid_new_probe();
    if (!probe)
        return -ENOMEM;
    int flags = BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE | BLKID_SUBLKS_BADCSUM;
    int result = -1;
    if (blkid_probe_set_device(probe, file, 0, 0) == 0 &&
        blkid_probe_set_sectorsize(probe, sector_bytes) == 0 &&
        blkid_probe_set_superblocks_flags(probe, flags) == 0 &&
        blkid_probe_enable_partitions(probe, true) == 0)
        result = blkid_do_fullprobe(probe);
    if (result == 0)
        put_in_words(probe, text);
    blkid_free_probe(probe);
    return result < 0 ? -EIO : 0;
}

/*
 * An image of a virtual machine is no device's signature, but is as easy to name by mistake. And
 * libblkid owns to the two file systems only if it can read their tables, which a copy may lack.
 */
static void recognise_magic(int file, char *text)
{
    static const struct {
        unsigned offset;
        const char *magic, *words;
    } kinds[] = {
        {0, "QFI\xfb", "a disk image (qcow2)"},   {0, "KDMV", "a disk image (vmdk)"},
        {0, "vhdx", "a disk image (vhdx)"},       {3, "NTFS    ", "a file system (ntfs)"},
        {3, "EXFAT   ", "a file system (exfat)"},
    };
    char head[16];
    if (pread(file, head, sizeof head, 0) != sizeof head)
        return;
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++)
        if (memcmp(head + kinds[i].offset, kinds[i].magic, strlen(kinds[i].magic)) == 0)
            snprintf(text, SIGNATURE_TEXT_BYTES, "%s", kinds[i].words);
}

static int examine(int file, const struct device *device, char *text)
{
    recognise_magic(file, text);
    return probe_file(file, device_sector_size(device), text);
}

static int examine_copy(struct device *device, unsigned timeout_ms, char *text)
{
    uint64_t size = device_size(device), head_end = min_u64(SIGNATURE_HEAD_BYTES, size);
    uint64_t tail = size - min_u64(SIGNATURE_TAIL_BYTES, size - head_end);
    int file = memfd_create("signatures", MFD_CLOEXEC);
    if (file < 0)
        return -errno;
    bool blank = true;
    int code = ftruncate(file, (off_t)size) ? -errno : 0;
    if (!code)
        code = copy_span(device, 0, head_end, timeout_ms, file, &blank);
    if (!code)
        code = copy_span(device, tail, size, timeout_ms, file, &blank);
    if (!code && !blank)
        code = examine(file, device, text);
    close(file);
    return code;
}

int signature_find(struct device *device, unsigned timeout_ms, char text[SIGNATURE_TEXT_BYTES])
{
    text[0] = '\0';
    if (device_size(device) == 0)
        return 0;
    /* libblkid has no timeout, and overlooks some errors, so the device must pass this first. */
    int code = examine_copy(device, timeout_ms, text);
    if (code || text[0] || !device->driver->open_view)
        return code;
    int view = device->driver->open_view(device->state);
    if (view < 0)
        return view == -ENOENT ? 0 : view; /* without /proc, the copy must do */
    code = examine(view, device, text);
    close(view);
    return code;
}
