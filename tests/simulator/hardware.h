/* The machine's disks, and the configuration that lists them. */
#pragma once

#include "tests/simulator/world.h"

#define RANKS_MAX 3
#define DISK_NAME_BYTES 16

extern const char *const configured_caches[2];

/* Draws a pool's shape and settings, makes its disks, and fills in the configuration. */
void hardware_draw(const char *runtime_dir);
uint64_t hardware_member_bytes(void);
/* Each makes a new disk that is large enough for any place of its kind, and returns its name. */
const char *hardware_new_member(void);
const char *hardware_new_ssd(void);
struct rank_config hardware_new_rank(unsigned number);
struct log_config hardware_new_log(const char *cache);

/* Lists what the running pool has now, in a new order. It counts from the next start. */
void hardware_list_anew(void);
/* As on another machine: new SSDs, and the old ones are gone. */
void hardware_leave_ssds_behind(void);
/* Before each start. */
void hardware_load_config(void);
