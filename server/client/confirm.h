/* Asks the person at the terminal before a command destroys or weakens something. */
#pragma once

#include "server/client/link.h"

/* True if a question would be seen, and could be answered. */
bool confirm_is_possible(void);
/* 0 if the request may be sent: the server sees no hazard in it, or the answer was yes. */
int confirm_request(struct link *link, const char *line, struct error *error);
