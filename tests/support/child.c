#include "tests/support/child.h"

#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

#include "tests/support/program.h"
#include "tests/support/testing.h"

static _Noreturn void be_child(void (*run)(void), FILE *err)
{
    /* cmocka would catch these, and go on with the next test in the child. */
    static const int caught[] = {SIGFPE, SIGILL, SIGSEGV, SIGBUS, SIGSYS};
    for (size_t i = 0; i < ARRAY_LENGTH(caught); i++)
        if (signal(caught[i], SIG_DFL) == SIG_ERR)
            _exit(1);
    if (dup2(fileno(err), STDERR_FILENO) < 0 || setenv("CMOCKA_TEST_ABORT", "1", 1) ||
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}))
        _exit(1);
    run();
    _exit(0);
}

static struct child child_run(void (*run)(void))
{
    struct child child = {0};
    FILE *err = tmpfile();

    assert_non_null(err);
    assert_int_equal(fflush(NULL), 0);
    pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid == 0)
        be_child(run, err);
    child.status = program_wait(pid);

    off_t end = lseek(fileno(err), 0, SEEK_END);
    assert_true(end >= 0);
    size_t length = min_u64((uint64_t)end, sizeof child.err - 1);
    assert_int_equal(pread(fileno(err), child.err, length, end - (off_t)length), length);
    assert_int_equal(fclose(err), 0);
    return child;
}

struct child child_succeeds(void (*run)(void))
{
    struct child child = child_run(run);
    if (child.status)
        fail_msg("the child ended with %d: %s", child.status, child.err);
    return child;
}

struct child child_aborts(void (*run)(void), const char *words)
{
    struct child child = child_run(run);
    assert_contains(child.err, words);
    assert_int_equal(child.status, 128 + SIGABRT);
    return child;
}
