/* NBD over the volume API. */
#pragma once

#include "server/net/connection.h"

/* For net_listen(), whose context is the `struct storage`. */
extern const struct net_protocol nbd_protocol;
