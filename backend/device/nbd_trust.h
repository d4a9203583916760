/* Refuses an NBD URI that asks for TLS but would leave the server unverified. */
#pragma once

#include "base/error.h"

int nbd_trust_check(const char *uri, struct error *error);
