/* The administrator's secret, and the limit on wrong guesses. Any thread may use it. */
#pragma once

#include "server/net/address.h"

#define LOGIN_FAILURES_MAX 10 /* from one host within a minute */

struct login;

int login_create(const char *secret_file, struct login **login, struct error *error);
/* After a failure the old secret stays in force. */
int login_reload(struct login *login, const char *secret_file, struct error *error);
void login_destroy(struct login *login);

/* The host has used up its guesses for now. */
bool login_is_limited(struct login *login, const struct address *from, uint64_t now_ns);
/* Takes the same time whatever the guess, and counts a wrong one against the host. */
bool login_try(struct login *login, const char *guess, const struct address *from, uint64_t now_ns);
