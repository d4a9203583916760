/* The kinds of device that device_source_system() opens. */
#pragma once

#include "backend/device/driver.h"

int local_open(const char *path, bool read_only, struct device **device, struct error *error);
int remote_nbd_open(const char *uri, bool read_only, struct device **device, struct error *error);
int remote_rbd_open(const char *path, bool read_only, struct device **device, struct error *error);
