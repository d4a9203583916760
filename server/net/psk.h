/* A file of pre-shared keys, as QEMU, nbdkit and psktool keep it: IDENTITY:HEXKEY on each line. */
#pragma once

#include "base/error.h"

#define PSK_IDENTITY_MAX 128
#define PSK_KEY_BYTES_MIN 16
#define PSK_KEY_BYTES_MAX 256

struct psk {
    char identity[PSK_IDENTITY_MAX + 1];
    uint8_t key[PSK_KEY_BYTES_MAX];
    size_t key_bytes;
};

struct psk_table {
    struct psk *keys;
    size_t count;
};

/* Errors name the line, and never show a key. The table needs clearing after one too. */
int psk_table_parse(struct psk_table *table, const char *text, struct error *error);
const struct psk *psk_table_find(const struct psk_table *table, const char *identity);
void psk_table_clear(struct psk_table *table);
