/* `strided replay`: the cache's policies over a trace, in virtual time. */
#pragma once

/* `argv[0]` is the word "replay". Handles --help itself, and returns the exit status. */
int replay_main(int argc, char **argv);
