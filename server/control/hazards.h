/*
 * What a command would destroy or weaken: the slips of the hand that nothing can undo. `preview`
 * tells them beforehand, which lets stridectl ask, and the command's own reply repeats them.
 */
#pragma once

#include "server/control/call.h"

/*
 * A new list of sentences. It changes nothing and waits for no device. Arguments that make no sense
 * are left for the command to refuse.
 */
json_t *hazards_find(const struct call *call);
/* Adds them to the reply, as "warnings" and as lines of text. */
void hazards_tell(struct call *call, json_t *hazards);
