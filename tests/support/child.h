/* Runs a function in a process of its own, for what aborts or cannot be undone. */
#pragma once

struct child {
    int status;     /* the exit status, or 128 plus the signal */
    char err[4096]; /* the end of what it wrote to stderr */
};

/* Requires that `run` returns, with no cmocka assertion failed. The caller has no other thread. */
struct child child_succeeds(void (*run)(void));
/* Requires that it aborts with these words. */
struct child child_aborts(void (*run)(void), const char *words);
