#pragma once

#include "server/client/link.h"

/* Draws a bar on the terminal at stderr until no rebuild, resync or scrub is running. */
int progress_follow(struct link *link, struct error *error);
/* Fills `bar`, which has room for `width` characters and a NUL, as in "[####....]". */
void progress_bar(char *bar, unsigned width, double percent);
