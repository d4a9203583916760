/*
 * libnbd does not fail if it finds no authority in the folder that it is given, and some versions
 * then take any server. So the folder is examined here before each connection.
 */
#include "backend/device/nbd_trust.h"

#include <ctype.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"

static void undo_escapes(char *text)
{
    char *to = text;
    for (const char *from = text; *from; to++)
        if (from[0] == '%' && isxdigit((unsigned char)from[1]) &&
            isxdigit((unsigned char)from[2])) {
            *to = (char)strtoul((char[]){from[1], from[2], '\0'}, NULL, 16);
            from += 3;
        } else {
            *to = *from++;
        }
    *to = '\0';
}

static int check_authority(const char *uri, const char *folder, struct error *error)
{
    AUTO_FREE char *path = must_asprintf("%s/ca-cert.pem", folder);
    struct stat status;
    int file = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    int code = file < 0 || fstat(file, &status)            ? errno
               : S_ISREG(status.st_mode) && status.st_size ? 0
                                                           : ENODATA;
    if (file >= 0)
        close(file);
    return code ? error_set(error, ENOKEY,
                            "cannot verify the server of %s: cannot read %s: %s; correct "
                            "tls-certificates",
                            uri, path, strerror(code))
                : 0;
}

int nbd_trust_check(const char *uri, struct error *error)
{
    if (strncmp(uri, "nbds", 4) != 0)
        return 0;
    AUTO_FREE char *copy = must_strdup(uri);
    copy[strcspn(copy, "#")] = '\0';
    char *query = copy;
    strsep(&query, "?");

    bool has_key = false, has_folder = false;
    for (char *value; (value = strsep(&query, "&;"));) {
        char *name = strsep(&value, "=");
        if (!value || !value[0])
            continue;
        undo_escapes(name);
        undo_escapes(value);
        has_key |= strcmp(name, "tls-psk-file") == 0;
        if (strcmp(name, "tls-certificates") != 0)
            continue;
        if (check_authority(uri, value, error))
            return -ENOKEY;
        has_folder = true;
    }
    /* libnbd looks at a certificate only if it has a host's name to hold it against. */
    if (!has_key && (strncmp(uri, "nbds+unix:", 10) == 0 || strncmp(uri, "nbds+vsock:", 11) == 0))
        return error_set(error, ENOKEY,
                         "cannot verify the server of %s, since a certificate is checked only over "
                         "TCP; use tls-psk-file, or connect without TLS",
                         uri);
    if (!has_key && !has_folder)
        return error_set(error, ENOKEY,
                         "cannot verify the server of %s; add ?tls-certificates=/FOLDER, which "
                         "holds ca-cert.pem, or ?tls-psk-file=/FILE",
                         uri);
    return 0;
}
