#include "base/random.h"

#include <openssl/rand.h>

#include "base/log.h"

void random_bytes(void *to, size_t length)
{
    if (RAND_bytes(to, (int)length) != 1)
        log_fatal("OpenSSL cannot supply random numbers");
}
