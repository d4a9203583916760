/*
 * Named disks in memory that misbehave as real ones do. A write is volatile until a flush; at a
 * power cut each volatile write is kept, lost or torn by sector, as the seed decides. All calls are
 * safe from any thread, real or simulated. An unknown name aborts.
 */
#pragma once

#include "backend/device/device.h"
#include "sim/timing.h"

struct sim_disks;
struct sim_image;

enum sim_disk_flags {
    SIM_DISK_4K = 1,     /* 4096-byte sectors */
    SIM_DISK_USED = 2,   /* past its first MiB, what was never written reads as noise */
    SIM_DISK_SSD = 4,    /* says that it does not seek, and takes discards */
    SIM_DISK_NO_FUA = 8, /* only a flush makes a write durable */
    SIM_DISK_THIN = 16,  /* zeros cost no memory, and do not count as written; not with USED */
};

struct sim_disks *sim_disks_create(uint64_t seed);
/* Every device must have been closed. */
void sim_disks_destroy(struct sim_disks *disks);
/* Opens a disk by its name. A second open for writing gives -EBUSY. */
struct device_source *sim_disks_source(struct sim_disks *disks);
/* Costs memory only where it is written. */
void sim_disk_add(struct sim_disks *disks, const char *name, uint64_t size_bytes, unsigned flags);
bool sim_disk_exists(struct sim_disks *disks, const char *name);
/* Before it is opened. Without this, commands take no time and are done one by one, in order. */
void sim_disk_set_timing(struct sim_disks *disks, const char *name,
                         const struct sim_timing *timing);

/*
 * Crashes. After either kind, the devices that were open fail all I/O for ever and hold no lock,
 * and none can be opened until sim_disks_power_on(), which also disarms a crash that has not come.
 * If a simulated process is running, it is killed at its next step.
 */
void sim_disks_cut_power(struct sim_disks *disks);
/* As kill -9: volatile writes stay, and stay volatile. */
void sim_disks_kill(struct sim_disks *disks);
/* The crash comes during the Nth write from now, to any disk. 1 is the next. */
void sim_disks_cut_power_at(struct sim_disks *disks, uint64_t nth_write);
void sim_disks_kill_at(struct sim_disks *disks, uint64_t nth_write);
/* Until the power is next turned on, those two do not count the writes to SSDs. */
void sim_disks_aim_at_hdds(struct sim_disks *disks);
bool sim_disks_have_power(struct sim_disks *disks);
void sim_disks_power_on(struct sim_disks *disks);

enum sim_fault_span {
    SIM_ONCE,
    SIM_FOR_GOOD, /* the disk that meets the fault fails, as by sim_disk_fail() */
};

/*
 * Fails the Nth write or flush from now of one disk, or of any if `name` is NULL; 0 disarms. The
 * failed write may land in part. A failed flush settles the disk's volatile writes as a power cut
 * does. A durable write counts as a write only.
 */
void sim_disks_fail_write(struct sim_disks *disks, const char *name, uint64_t nth,
                          enum sim_fault_span span);
void sim_disks_fail_flush(struct sim_disks *disks, const char *name, uint64_t nth,
                          enum sim_fault_span span);
/* Whether a write or flush that was set to fail has yet to come. */
bool sim_disks_fault_is_pending(struct sim_disks *disks);

/* It opens, but every command gives -EIO. */
void sim_disk_fail(struct sim_disks *disks, const char *name);
/* Commands hang, and are carried out when it heals. */
void sim_disk_stall(struct sim_disks *disks, const char *name);
/* It loses power, cannot be opened, and a device that was open stays dead. */
void sim_disk_unplug(struct sim_disks *disks, const char *name);
/* As a sparse image on a full file system: a write to a page never written gives -ENOSPC. */
void sim_disk_fill_up(struct sim_disks *disks, const char *name);
/* Each command takes that much longer. */
void sim_disk_slow_down(struct sim_disks *disks, const char *name, uint64_t extra_ns);

enum sim_lie {
    SIM_LOSES_WRITE,
    SIM_MISPLACES_WRITE, /* it lands elsewhere in the range */
};

/* The next write inside the range reports success, but is not where it should be. */
void sim_disk_lie(struct sim_disks *disks, const char *name, enum sim_lie lie, uint64_t offset,
                  uint64_t length);
/* Undoes the six above. */
void sim_disk_heal(struct sim_disks *disks, const char *name);
/* Devices that are open keep the old size, and their commands past the new end fail. */
void sim_disk_resize(struct sim_disks *disks, const char *name, uint64_t size_bytes);
void sim_disk_rename(struct sim_disks *disks, const char *name, const char *new_name);
/* Makes it a blank disk, all zeros. */
void sim_disk_wipe(struct sim_disks *disks, const char *name);
/* Reads that touch the range fail until its sectors are written. */
void sim_disk_add_bad_sectors(struct sim_disks *disks, const char *name, uint64_t offset,
                              uint64_t length);
/* A 4 KiB page that one of its last transfers touched, to aim a fault at. */
uint64_t sim_disk_recent_place(struct sim_disks *disks, const char *name);
void sim_disk_clear_bad_sectors(struct sim_disks *disks, const char *name);
/* Silently flips a bit in that share of the written 4 KiB pages in the range. Returns how many. */
uint64_t sim_disk_rot(struct sim_disks *disks, const char *name, uint64_t offset, uint64_t length,
                      unsigned percent);

/* The medium itself, at any alignment, past all faults and counters. A poke is durable. */
void sim_disk_peek(struct sim_disks *disks, const char *name, uint64_t offset, void *data,
                   size_t length);
void sim_disk_poke(struct sim_disks *disks, const char *name, uint64_t offset, const void *data,
                   size_t length);

/* What the disk holds now. Images share their pages, so they are cheap. Any disk can take one. */
struct sim_image *sim_disk_save(struct sim_disks *disks, const char *name);
void sim_disk_restore(struct sim_disks *disks, const char *name, const struct sim_image *image);
void sim_image_free(struct sim_image *image);

struct sim_counters {
    uint64_t reads, writes, flushes, discards;
    uint64_t read_bytes, write_bytes, discard_bytes;
    uint64_t read_busy_ns, write_busy_ns; /* of a disk with timing */
    uint64_t stalled;                     /* commands that hang now */
};

/* Of one disk, or of all if `name` is NULL. */
struct sim_counters sim_disk_counters(struct sim_disks *disks, const char *name);
void sim_disks_reset_counters(struct sim_disks *disks);
