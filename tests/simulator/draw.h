/* Random settings, within what the manual allows. */
#pragma once

#include "tests/simulator/world.h"

struct drawn_settings {
    struct setting items[16];
    size_t count;
};

/* Each key of the scope is there with that chance. A key that lists its choices joins by itself. */
struct drawn_settings settings_draw(enum setting_scope scope, unsigned percent);
/* " key=value" for each. It lives until the next call. */
const char *settings_text(struct setting_list list);

static inline struct setting_list settings_of(const struct drawn_settings *drawn)
{
    return (struct setting_list){drawn->items, drawn->count};
}
