#include "backend/device/unflushed.h"

#include <string.h>

#include "base/memory.h"
#include "base/scratch.h"

void unflushed_init(struct unflushed *unflushed)
{
    *unflushed = (struct unflushed){0};
    list_init(&unflushed->writes);
}

void unflushed_add(struct unflushed *unflushed, uint64_t offset, const void *data, size_t length)
{
    struct unflushed_write *write = must_calloc(1, sizeof *write);
    write->number = ++unflushed->last_number;
    write->offset = offset;
    write->length = length;
    write->data = memcpy(scratch_take(length), data, length);
    list_append(&unflushed->writes, &write->link);
    unflushed->bytes += length;
}

void unflushed_overlay(struct unflushed *unflushed, uint64_t offset, const void *data,
                       size_t length)
{
    list_for_each (link, &unflushed->writes) {
        struct unflushed_write *write = container_of(link, struct unflushed_write, link);
        uint64_t from = max_u64(offset, write->offset);
        uint64_t end = min_u64(offset + length, write->offset + write->length);
        if (from < end)
            memcpy(write->data + (from - write->offset), (const uint8_t *)data + (from - offset),
                   end - from);
    }
}

void unflushed_forget(struct unflushed *unflushed, uint64_t number)
{
    list_for_each_safe (link, &unflushed->writes) {
        struct unflushed_write *write = container_of(link, struct unflushed_write, link);
        if (write->number > number)
            return;
        list_remove(link);
        unflushed->bytes -= write->length;
        scratch_give(write->data, write->length);
        free(write);
    }
}
