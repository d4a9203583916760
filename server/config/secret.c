#include "server/config/secret.h"

#include <stdio.h>
#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/text.h"

#define RANDOM_BYTES 32
#define SECRET_BYTES_MAX 1024

int secret_read(const char *path, char **secret, struct error *error)
{
    AUTO_FREE char *text = NULL;
    int result = text_read_file(path, &text, error);
    if (result == -ENOENT)
        return error_set(error, ENOENT,
                         "the secret file %s does not exist; `strided format` makes it for a new "
                         "pool, or write a line of random text there with mode 0600",
                         path);
    if (result == -EACCES)
        return error_set(error, EACCES,
                         "this user may not read the secret file %s; run as its owner", path);
    if (result)
        return result;

    const char *line = text_trim(text);
    if (!*line || strchr(line, '\n') || strlen(line) > SECRET_BYTES_MAX || !text_is_utf8(line))
        return error_set(error, EINVAL, "%s must hold the secret as one line of 1 to %d characters",
                         path, SECRET_BYTES_MAX);
    *secret = must_strdup(line);
    return 0;
}

int secret_create(const char *path, const char *prefix, struct error *error)
{
    uint8_t bytes[RANDOM_BYTES];
    char hex[2 * RANDOM_BYTES + 1];
    random_bytes(bytes, sizeof bytes);
    for (size_t i = 0; i < sizeof bytes; i++)
        snprintf(hex + 2 * i, 3, "%02x", bytes[i]);
    AUTO_FREE char *line = must_asprintf("%s%s\n", prefix, hex);
    return file_create(path, 0600, line, strlen(line), strlen(line), error);
}
