/* The file's syntax: headings, keys with their values, quotes and comments. */
#include "server/config/reader.h"

#include <ctype.h>
#include <libgen.h>
#include <string.h>
#include <strings.h>

#include "base/duration.h"
#include "base/memory.h"
#include "base/size.h"
#include "base/text.h"
#include "server/config/values.h"

#define LINE_BYTES_MAX 32768

/* A heading or a key that has been given. */
struct sighting {
    const char *text;
    unsigned line;
};

struct parser {
    struct config_reader reader;
    const struct config_grammar *grammar;
    const struct config_section *section; /* NULL before the first, and in a skipped one */
    const char *heading;                  /* NULL before the first */
    unsigned line, heading_line;
    struct sighting *sightings;
    size_t sighting_count;
};

void *config_keep(struct config *config, void *memory)
{
    encode_bytes(&config->allocations, &memory, sizeof memory);
    return memory;
}

void config_free(struct config *config)
{
    if (!config)
        return;
    void **allocations = (void **)config->allocations.data;
    for (size_t i = 0; i < config->allocations.length / sizeof *allocations; i++)
        free(allocations[i]);
    encoder_free(&config->allocations);
    free(config);
}

int config_parse_size(struct config_reader *reader, const struct config_key *key, const char *value,
                      void *field)
{
    uint64_t *bytes = field;
    int result = size_parse(value, bytes, reader->error);
    if (!result && (*bytes < key->least || *bytes > key->most))
        return error_set(reader->error, ERANGE, "%s is out of range; it must be from %s to %s",
                         size_format(*bytes).text, size_format(key->least).text,
                         size_format(key->most).text);
    return result;
}

int config_parse_timeout(struct config_reader *reader, const struct config_key *key,
                         const char *value, void *field)
{
    uint64_t timeout_ms;
    int result = duration_parse(value, &timeout_ms, reader->error);
    if (result)
        return result;
    if (timeout_ms < key->least || timeout_ms > key->most)
        return error_set(reader->error, ERANGE, "%s is out of range; it must be from %ums to %s",
                         value, (unsigned)key->least, duration_format(key->most / 1000).text);
    *(unsigned *)field = (unsigned)timeout_ms;
    return 0;
}

/* Takes over `text`. Returns the line where it stood before, or 0. */
static unsigned note_sighting(struct parser *parser, char *text)
{
    config_keep(parser->reader.config, text);
    for (size_t i = 0; i < parser->sighting_count; i++)
        if (!strcmp(parser->sightings[i].text, text))
            return parser->sightings[i].line;
    parser->sightings =
        must_realloc(parser->sightings, parser->sighting_count + 1, sizeof *parser->sightings);
    parser->sightings[parser->sighting_count++] = (struct sighting){text, parser->line};
    return 0;
}

static const char *key_name_at(const struct config_section *section, size_t index)
{
    const struct config_key *key = section->keys;
    for (; key->name && index; key++)
        index--;
    return key->name ? key->name : section->more_key_at ? section->more_key_at(index) : NULL;
}

static struct suggestion nearest_key(const struct config_section *section, const char *name)
{
    struct suggestion suggestion = {.word = name};
    const char *known;
    for (size_t i = 0; (known = key_name_at(section, i)); i++)
        suggestion_offer(&suggestion, known);
    return suggestion;
}

static int refuse_key(struct parser *parser, const char *name)
{
    struct error *error = parser->reader.error;
    for (const struct config_section *const *other = parser->grammar->sections; *other; other++)
        if (nearest_key(*other, name).distance == 0)
            return error_set(error, EINVAL, "the key \"%s\" belongs in a [%s] section", name,
                             (*other)->type);
    if (!parser->section)
        return error_set(error, EINVAL, "\"%s\" stands before the first [section]", name);
    return error_set(error, EINVAL, "unknown key \"%s\" in [%s]; the nearest known key is \"%s\"",
                     name, parser->heading, nearest_key(parser->section, name).nearest);
}

static char *unquote(char *value)
{
    size_t length = strlen(value);
    if (length < 2 || (*value != '"' && *value != '\'') || value[length - 1] != *value)
        return value;
    value[length - 1] = '\0';
    return value + 1;
}

static int set_key(struct parser *parser, char *name, char *value)
{
    const struct config_section *section = parser->section;
    struct config_reader *reader = &parser->reader;

    for (char *at = name; *at; at++)
        *at = (char)(*at == '_' ? '-' : tolower((unsigned char)*at));
    if (!section || nearest_key(section, name).distance)
        return refuse_key(parser, name);
    unsigned earlier = note_sighting(parser, must_asprintf("%s]%s", parser->heading, name));
    if (earlier)
        return error_set(reader->error, EINVAL, "\"%s\" is set on line %u already; remove one",
                         name, earlier);

    const struct config_key *key = section->keys;
    while (key->name && strcmp(key->name, name) != 0)
        key++;
    if (!key->is_list)
        value = unquote(value);
    if (!*value && !key->is_list)
        return error_set(reader->error, EINVAL, "\"%s\" has no value; give one or remove the line",
                         name);
    if (!key->name)
        return section->set_more(reader, name, value);
    int result = key->parse(reader, key, value, (char *)reader->object + key->offset);
    return result ? error_prefix(reader->error, "%s", name) : 0;
}

static int end_section(struct parser *parser)
{
    if (!parser->section || !parser->section->end || !parser->section->end(&parser->reader))
        return 0;
    parser->line = parser->heading_line;
    return error_prefix(parser->reader.error, "[%s]", parser->heading);
}

static int begin_section(struct parser *parser, const char *type, const char *name)
{
    struct config_reader *reader = &parser->reader;
    struct suggestion suggestion = {.word = type};
    const struct config_section *section = NULL;

    for (const struct config_section *const *at = parser->grammar->sections; *at; at++) {
        suggestion_offer(&suggestion, (*at)->type);
        if (!strcasecmp((*at)->type, type))
            section = *at;
    }
    parser->section = section;
    parser->heading = "";
    if (!section && parser->grammar->skips_other_sections)
        return 0;
    if (!section)
        return error_set(reader->error, EINVAL,
                         "unknown section [%s]; the nearest known section is [%s]", type,
                         suggestion.nearest);
    if (section->example_name && !*name)
        return error_set(reader->error, EINVAL, "this section needs a name, as in [%s %s]",
                         section->type, section->example_name);
    if (!section->example_name && *name)
        return error_set(reader->error, EINVAL, "[%s] takes no name", section->type);
    if (*name && value_check_name(name, reader->error))
        return -EINVAL;

    char *heading = must_asprintf("%s%s%s", section->type, *name ? " " : "", name);
    unsigned earlier = note_sighting(parser, heading);
    if (earlier)
        return error_set(reader->error, EINVAL, "[%s] began on line %u already; join the two",
                         heading, earlier);
    parser->heading = heading;
    parser->heading_line = parser->line;
    reader->object = reader->config;
    return section->begin ? section->begin(reader, name) : 0;
}

static int read_heading(struct parser *parser, char *line)
{
    int result = end_section(parser);
    if (result)
        return result;
    char *end = strchr(line, ']');
    if (!end || end[1])
        return error_set(parser->reader.error, EINVAL,
                         "a heading stands alone between brackets, as in [server]");
    *end = '\0';
    char *type = text_trim(line + 1), *name = type + strcspn(type, " \t");
    if (*name)
        *name++ = '\0';
    return begin_section(parser, type, unquote(text_trim(name)));
}

/* A comment begins with ';' or '#' where a word could begin, outside quotes. */
static void cut_comment(char *line)
{
    for (char *at = line; *at; at++) {
        bool after_space = at == line || strchr(" \t]", at[-1]);
        char *closing = *at == '"' || *at == '\'' ? strchr(at + 1, *at) : NULL;
        if (closing && (after_space || strchr("=,", at[-1]))) {
            at = closing;
        } else if (after_space && (*at == ';' || *at == '#')) {
            *at = '\0';
            return;
        }
    }
}

static int read_line(struct parser *parser, char *line)
{
    struct error *error = parser->reader.error;
    cut_comment(line);
    line = text_trim(line);
    if (!*line)
        return 0;
    if (*line == '[')
        return read_heading(parser, line);
    if (parser->heading && !parser->section)
        return 0;

    if (strlen(line) > LINE_BYTES_MAX)
        return error_set(error, EINVAL, "a line may be at most %d bytes long", LINE_BYTES_MAX);
    if (!text_is_utf8(line))
        return error_set(error, EINVAL, "this line is not in UTF-8; save the file as UTF-8");
    if (strstr(line, "\u201c") || strstr(line, "\u201d"))
        return error_set(error, EINVAL, "this line has curly quotes; use straight ones (\")");
    size_t key_length = strcspn(line, "=:");
    bool is_address = line[key_length] == ':' && !isspace((unsigned char)line[key_length + 1]);
    if (!key_length || !line[key_length] || is_address)
        return error_set(error, EINVAL,
                         "expected KEY = VALUE on one line, a [section], or a comment after ';'");
    line[key_length] = '\0';
    struct config *config = parser->reader.config;
    return set_key(parser, config_keep(config, must_strdup(text_trim(line))),
                   config_keep(config, must_strdup(text_trim(line + key_length + 1))));
}

static int read_lines(struct parser *parser, char *text)
{
    for (char *line; (line = strsep(&text, "\n"));) {
        parser->line++;
        int result = read_line(parser, line);
        if (result)
            return result;
    }
    return end_section(parser);
}

static int find_folder(struct config *config, struct error *error)
{
    AUTO_FREE char *copy = must_strdup(config->path);
    char *folder = realpath(dirname(copy), NULL);
    if (!folder)
        return error_set(error, errno, "cannot find the folder of %s: %s", config->path,
                         strerror(errno));
    config->folder = config_keep(config, folder);
    return 0;
}

int config_read(const struct config_grammar *grammar, const char *path, char *text,
                struct config **config, struct error *error)
{
    struct config *made = must_calloc(1, sizeof *made);
    struct parser parser = {.reader = {.config = made, .error = error}, .grammar = grammar};
    made->path = config_keep(made, must_strdup(path));
    made->log_level = LOG_LEVEL_INFO;

    int result = find_folder(made, error);
    if (!result && read_lines(&parser, text))
        result = error_prefix(error, "%s:%u", path, parser.line);
    if (!result && grammar->finish(&parser.reader))
        result = error_prefix(error, "%s", path);
    free(parser.sightings);
    if (result)
        config_free(made);
    else
        *config = made;
    return result;
}

int config_read_file(const struct config_grammar *grammar, const char *path, struct config **config,
                     struct error *error)
{
    AUTO_FREE char *text = NULL;
    int result = text_read_file(path, &text, error);
    return result ? result : config_read(grammar, path, text, config, error);
}
