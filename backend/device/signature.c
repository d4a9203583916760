/* libblkid wants a file, so it is shown a sparse one in memory that has the device's two ends. */
#include "backend/device/signature.h"

#include <blkid.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/memory.h"

static int copy_span(struct device *device, uint64_t offset, unsigned timeout_ms, int file,
                     bool *blank)
{
    size_t length = min_u64(SIGNATURE_SPAN_BYTES, device_size(device));
    AUTO_FREE void *data = must_alloc_aligned(length);
    struct device_io io = {.kind = IO_READ,
                           .offset = offset,
                           .length = length,
                           .data = data,
                           .timeout_ms = timeout_ms};
    if (device_perform(device, &io) || bytes_are_zero(data, length))
        return io.completion.error;
    *blank = false;
    return pwrite(file, data, length, (off_t)offset) == (ssize_t)length ? 0 : -ENOMEM;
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

/* An image of a virtual machine is no device's signature, but is as easy to name by mistake. */
static void recognise_image(int file, char *text)
{
    static const struct {
        char magic[5];
        const char *format;
    } images[] = {{"QFI\xfb", "qcow2"}, {"KDMV", "vmdk"}, {"vhdx", "vhdx"}};
    char magic[4];
    if (pread(file, magic, sizeof magic, 0) != sizeof magic)
        return;
    for (size_t i = 0; i < ARRAY_LENGTH(images); i++)
        if (memcmp(magic, images[i].magic, sizeof magic) == 0)
            snprintf(text, SIGNATURE_TEXT_BYTES, "a disk image (%s)", images[i].format);
}

int signature_find(struct device *device, unsigned timeout_ms, char text[SIGNATURE_TEXT_BYTES])
{
    uint64_t size = device_size(device);
    text[0] = '\0';
    if (size == 0)
        return 0;
    int file = memfd_create("signatures", MFD_CLOEXEC);
    if (file < 0)
        return -errno;
    bool blank = true;
    int code = ftruncate(file, (off_t)size) ? -errno : 0;
    if (!code)
        code = copy_span(device, 0, timeout_ms, file, &blank);
    if (!code && size > SIGNATURE_SPAN_BYTES)
        code = copy_span(device, size - SIGNATURE_SPAN_BYTES, timeout_ms, file, &blank);
    if (!code && !blank) {
        recognise_image(file, text);
        code = probe_file(file, device_sector_size(device), text);
    }
    close(file);
    return code;
}
