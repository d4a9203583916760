/*
 * Replies are built once, as JSON, and the text for people is drawn from that. A key's ending says
 * how its number is shown: _bytes, _unix_s, _s, _us or _percent.
 */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "base/util.h"

/* Makes Jansson abort when memory runs out, as must_calloc() does, so that none of these fail. */
void record_setup(void);

/* NULL becomes null, and bytes that are not UTF-8 become '?'. */
void record_put_text(json_t *record, const char *key, const char *text);
void record_put_number(json_t *record, const char *key, uint64_t number);
void record_put_flag(json_t *record, const char *key, bool flag);
/* `scale` * part / whole to two decimals, or null if `whole` is 0. */
void record_put_ratio(json_t *record, const char *key, uint64_t part, uint64_t whole, double scale);
/* These return the new, empty child, which the parent owns. */
json_t *record_put_list(json_t *record, const char *key);
json_t *record_put_record(json_t *record, const char *key);
json_t *record_append(json_t *list);

/* NULL, 0 or false where there is no such key. */
const char *record_text(const json_t *record, const char *key);
uint64_t record_number(const json_t *record, const char *key);

/* An aligned table. `columns` holds keys, separated by spaces. */
void record_write_table(FILE *to, const json_t *list, const char *columns);
/* Leaves out the columns on the right that do not fit. */
void record_write_table_within(FILE *to, const json_t *list, const char *columns, int width);
/* A line for each field, and a table for each list. */
void record_write(FILE *to, const json_t *record);
