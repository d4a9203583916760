/* Cuts a line of a trace into fields, and reads them. */
#pragma once

#include "base/error.h"

#define LINE_BYTES_MAX 4096
#define FIELDS_MAX 32

struct fields {
    const char *at[FIELDS_MAX]; /* trimmed and unquoted; "" from `count` on */
    unsigned count;             /* without empty ones at the end */
    char text[LINE_BYTES_MAX + 1];
};

/* At commas, semicolons, tabs or bars, whichever the line has first; failing that, at blanks. */
void fields_split_columns(struct fields *fields, const char *line);
void fields_split_words(struct fields *fields, const char *line);

bool field_is_number(const char *field);
/* `what` names the field in the error. A fraction of zeros is allowed. */
int field_integer(const char *field, const char *what, uint64_t *value, struct error *error);
/* A time in units of `unit_us`, with or without a fraction. */
int field_time_us(const char *field, double unit_us, uint64_t *time_us, struct error *error);
