/* Warns, at start, of what the configuration leaves open to strangers. */
#pragma once

#include "server/config/config.h"

void warn_of_exposure(const struct config *config);
