/* What the reader of the file's syntax shares with the sections, which give the keys meaning. */
#pragma once

#include "server/config/config.h"

struct config_reader;

struct config_key {
    const char *name;
    /* `field` lies `offset` bytes into the section's object. */
    int (*parse)(struct config_reader *reader, const struct config_key *key, const char *value,
                 void *field);
    size_t offset;
    uint64_t least, most;
    bool is_list; /* its quotes are left for the parser */
};

struct config_section {
    const char *type;
    const char *example_name;      /* NULL if it takes no name */
    const struct config_key *keys; /* ends with a NULL name */
    /* Optional: points the reader's `object` elsewhere than at the config. */
    int (*begin)(struct config_reader *reader, const char *name);
    /* Optional: checks the section as a whole. Errors get the line of its heading. */
    int (*end)(struct config_reader *reader);
    /* Optional: the keys that the storage defines, and what takes their values. */
    const char *(*more_key_at)(size_t index);
    int (*set_more)(struct config_reader *reader, const char *key, const char *value);
};

struct config_reader {
    struct config *config;
    struct error *error;
    void *object;
};

struct config_grammar {
    const struct config_section *const *sections; /* ends with NULL */
    bool skips_other_sections;
    /* Fills in defaults and checks the whole. */
    int (*finish)(struct config_reader *reader);
};

int config_read(const struct config_grammar *grammar, const char *path, char *text,
                struct config **config, struct error *error);
int config_read_file(const struct config_grammar *grammar, const char *path, struct config **config,
                     struct error *error);

/* Hands `memory` over to config_free(), and returns it. */
void *config_keep(struct config *config, void *memory);
/* Into a `uint64_t`, between the key's bounds. */
int config_parse_size(struct config_reader *reader, const struct config_key *key, const char *value,
                      void *field);
/* Into an `unsigned` of milliseconds, between the key's bounds. */
int config_parse_timeout(struct config_reader *reader, const struct config_key *key,
                         const char *value, void *field);

extern const struct config_grammar config_whole_grammar;
extern const struct config_section config_server_section, config_tls_section;
int config_finish_server(struct config_reader *reader);
