/* cmocka, after the headers that it needs. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

/* SEED from the environment, or 1. The first call prints it, so that a failure can be repeated. */
uint64_t test_seed(void);
