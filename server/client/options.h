/* stridectl's command line, and how it decides where to connect. */
#pragma once

#include "server/client/link.h"

#define EXIT_USAGE 2

struct client_options {
    const char *config, *connect;
    struct link_options link;
    bool as_json, force, yes, wants_help, wants_version;
    unsigned interval_ms;
    uint64_t frames;    /* of `top`; 0 for no limit */
    const char **words; /* has room for two more; the caller frees it */
    size_t count;
};

extern const char client_options_help[];

int client_options_parse(int argc, char **argv, struct client_options *options,
                         struct error *error);
/* Takes what the options leave open from the config file, and connects. */
int client_connect(const struct client_options *options, struct link **link, struct error *error);
