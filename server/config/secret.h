/* The file that holds the control port's secret. */
#pragma once

#include "base/error.h"

/* Its one line, trimmed. The caller frees it. */
int secret_read(const char *path, char **secret, struct error *error);
/* Writes `prefix` and 256 random bits in hex to a new file that only its owner can read. */
int secret_create(const char *path, const char *prefix, struct error *error);
