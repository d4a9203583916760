/* The same text as an `allow` list and as a file of pre-shared keys. */
#include <assert.h>
#include <string.h>

#include "base/memory.h"
#include "server/net/access.h"
#include "server/net/psk.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length)
{
    AUTO_FREE char *text = must_calloc(length + 1, 1);
    struct peer stranger = {0}, known = {.address.any.sa_family = AF_INET6, .psk_identity = text};
    struct psk_table table;
    struct error error;

    memcpy(text, data, length);
    access_check(text, &error);
    access_admits(text, &known, text);
    assert(access_admits(text, &stranger, NULL) == !text[strspn(text, " \t")]);

    if (psk_table_parse(&table, text, &error) == 0)
        for (size_t i = 0; i < table.count; i++)
            assert(psk_table_find(&table, table.keys[i].identity) == &table.keys[i] &&
                   table.keys[i].key_bytes >= PSK_KEY_BYTES_MIN);
    psk_table_clear(&table);
    return 0;
}
