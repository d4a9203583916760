#include "tests/simulator/draw.h"

#include <stdio.h>
#include <string.h>

#include "base/memory.h"

/* For keys whose syntax is no list, or whose choices should not be equally likely. */
static const struct setting samples[] = {
    {"cache", "default|default|other|extra"},
    {"read-only", "no|no|no|no|no|yes"},
    {"sync", "flush|flush|always"},
    {"caching", "write-back|write-back|write-back|write-through|no-ssd"},
    {"max-iops", "off|off|100|5000"},
    {"max-rate", "off|off|2M|50M"},
    {"ram", "4M|4M|4M|5M|8M"},
    {"ssd-write-rate", "off|off|64K|8M"},
    {"modified-limit", "off|off|1M|3M"},
};

static const char *choices_of(const struct setting_info *info)
{
    for (size_t i = 0; i < ARRAY_LENGTH(samples); i++)
        if (!strcmp(samples[i].key, info->key))
            return samples[i].value;
    return strchr(info->syntax, '|') ? info->syntax : NULL;
}

static char *pick_word(const char *words)
{
    const char *picked = words;
    for (uint64_t seen = 1; (words = strchr(words, '|'));)
        if (words++, below(++seen) == 0)
            picked = words;
    return must_asprintf("%.*s", (int)strcspn(picked, "|"), picked);
}

struct drawn_settings settings_draw(enum setting_scope scope, unsigned percent)
{
    struct drawn_settings drawn = {0};
    const struct setting_info *info;

    for (size_t i = 0; (info = setting_info_at(scope, i)); i++)
        if (choices_of(info) && chance(percent))
            drawn.items[drawn.count++] = (struct setting){info->key, pick_word(choices_of(info))};
    return drawn;
}

const char *settings_text(struct setting_list list)
{
    static char text[1024];
    text[0] = '\0';
    for (size_t i = 0, used = 0; i < list.count; i++, used = strlen(text))
        snprintf(text + used, sizeof text - used, " %s=%s", list.settings[i].key,
                 list.settings[i].value);
    return text;
}
