/* Values that the config file and the control port read alike. */
#pragma once

#include "cache/storage.h"

/*
 * Splits at spaces and commas. Single or double quotes hold an item together. The list is released
 * with path_list_free(), also after a failure.
 */
int value_split_list(const char *text, struct path_list *list, struct error *error);

int value_parse_switch(const char *text, bool *on, struct error *error);
/* `choices` reads "off|on|require". Letter case does not matter. */
int value_parse_choice(const char *text, const char *choices, unsigned *index, struct error *error);
int value_parse_speed(const char *text, enum rank_speed *speed, struct error *error);
/* Of a rank or a cache instance. */
int value_check_name(const char *name, struct error *error);

/* `path` from `folder`, without "." and doubled slashes. Links stay. The caller frees it. */
char *value_join_path(const char *folder, const char *path);
