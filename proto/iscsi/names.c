#include "proto/iscsi/names.h"

#include <stdio.h>
#include <string.h>

static char lower(char letter)
{
    return letter >= 'A' && letter <= 'Z' ? (char)(letter - 'A' + 'a') : letter;
}

static bool starts_with_date(const char *text)
{
    return strspn(text, "0123456789") == 4 && text[4] == '-' &&
           strspn(text + 5, "0123456789") == 2 && text[7] == '.';
}

int iscsi_check_prefix(const char *prefix, struct error *error)
{
    size_t length = strlen(prefix);
    if (length > ISCSI_PREFIX_MAX)
        return error_set(error, EINVAL,
                         "the prefix of iSCSI names has %zu characters; use at most %d", length,
                         ISCSI_PREFIX_MAX);
    if (strncmp(prefix, "iqn.", 4) != 0 || !starts_with_date(prefix + 4) || !prefix[12] ||
        strspn(prefix, "abcdefghijklmnopqrstuvwxyz0123456789.-:") != length)
        return error_set(error, EINVAL,
                         "'%s' cannot start an iSCSI name; write iqn.YYYY-MM.REVERSED-DOMAIN in "
                         "lower case, as in " ISCSI_DEFAULT_PREFIX,
                         prefix);
    return 0;
}

struct iscsi_name iscsi_target_name(const char *prefix, const char *volume)
{
    struct iscsi_name name;
    snprintf(name.text, sizeof name.text, "%s:%s", prefix, volume);
    for (char *at = name.text; *at; at++) {
        if (*at == '_')
            *at = '-';
        else if (*at == '@')
            *at = ':';
        else
            *at = lower(*at);
    }
    return name;
}

bool iscsi_name_parse(const char *text, struct iscsi_name *name)
{
    size_t length = strlen(text);
    if (length == 0 || length > ISCSI_NAME_MAX)
        return false;
    for (size_t i = 0; i < length; i++)
        if ((unsigned char)text[i] <= ' ' || text[i] == 0x7f)
            return false;
    for (size_t i = 0; i <= length; i++)
        name->text[i] = lower(text[i]);
    return true;
}
