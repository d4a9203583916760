/*
 * Copies of the writes that a remote server has answered and no flush has covered. The server may
 * lose them in a restart, and they can then be sent again. One thread uses it.
 */
#pragma once

#include "base/list.h"

struct unflushed_write {
    struct list link;
    uint64_t number, offset;
    size_t length;
    uint8_t *data;
};

struct unflushed {
    struct list writes; /* the oldest first */
    uint64_t last_number;
    size_t bytes;
};

void unflushed_init(struct unflushed *unflushed);
void unflushed_add(struct unflushed *unflushed, uint64_t offset, const void *data, size_t length);
/* For a newer write that is durable already, so that sending the copies again cannot undo it. */
void unflushed_overlay(struct unflushed *unflushed, uint64_t offset, const void *data,
                       size_t length);
/* Forgets the writes up to and with that number. */
void unflushed_forget(struct unflushed *unflushed, uint64_t number);
