/* Tells on stderr how far a long run has come. A short one stays silent. */
#pragma once

#include "base/util.h"

struct progress {
    bool enabled, on_terminal, line_open;
    uint64_t next_ns;
};

void progress_init(struct progress *progress, bool enabled);
/* Cheap enough to call every few thousand requests. `total` is 0 if it is not known. */
void progress_show(struct progress *progress, const char *what, uint64_t done, uint64_t total);
/* Wipes the line, before anything else is printed. */
void progress_end(struct progress *progress);
