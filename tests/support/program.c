#include "tests/support/program.h"

#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/codec.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/testing.h"

#define WORDS_MAX 512
#define TIMEOUT_NS (120 * NS_PER_S)
#define POLL_US 2000

/* The test program lies in BUILD/tests/. */
const char *program_path(const char *name)
{
    static _Thread_local char path[PATH_MAX];
    AUTO_FREE char *own = realpath("/proc/self/exe", NULL);
    char *last = NULL;
    for (char *at = own; at && (at = strstr(at, "/tests/")); at++)
        last = at;
    if (!last || *name == '/')
        return name;
    snprintf(path, sizeof path, "%.*s/%s", (int)(last - own), own, name);
    return access(path, X_OK) ? name : path;
}

static void split(char *line, char **words)
{
    size_t count = 0;
    for (char *from = line; *(from += strspn(from, " "));) {
        char *to = words[count++] = from;
        bool quoted = false;
        assert_true(count < WORDS_MAX);
        for (; *from && (quoted || *from != ' '); from++) {
            if (*from == '\'')
                quoted = !quoted;
            else
                *to++ = *from;
        }
        from += *from != '\0';
        *to = '\0';
    }
    words[count] = NULL;
}

static pid_t spawn(const char *line, int out, int err)
{
    AUTO_FREE char *copy = must_strdup(line);
    char *words[WORDS_MAX];
    split(copy, words);
    const char *program = program_path(words[0] ? words[0] : "");
    AUTO_FREE char *complaint = must_asprintf("cannot run %s; is it installed?\n", program);
    sigset_t none;
    sigemptyset(&none);

    pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid)
        return pid;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    sigprocmask(SIG_SETMASK, &none, NULL);
    close_range(3, ~0U, CLOSE_RANGE_CLOEXEC); /* libiscsi's sockets would stay open in it */
    if (dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), 0) == 0 && dup2(out, 1) == 1 &&
        dup2(err, 2) == 2)
        execvp(program, words);
    _exit(write(err, complaint, strlen(complaint)) < 0 ? 126 : 127);
}

int program_wait(pid_t pid)
{
    uint64_t deadline_ns = clock_now_ns() + TIMEOUT_NS;
    int status;
    pid_t ended;

    while (!(ended = waitpid(pid, &status, WNOHANG))) {
        if (clock_now_ns() > deadline_ns)
            kill(pid, SIGKILL);
        usleep(POLL_US);
    }
    assert_int_equal(ended, pid);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

/* Closes the descriptor. */
static char *read_all(int descriptor)
{
    struct encoder text = {0};
    char buffer[16384];
    for (ssize_t got; (got = pread(descriptor, buffer, sizeof buffer, (off_t)text.length)) > 0;)
        encode_bytes(&text, buffer, (size_t)got);
    encode_u8(&text, 0);
    close(descriptor);
    return (char *)text.data;
}

static pthread_key_t outcome_key;

static void free_outcome(void *pointer)
{
    struct outcome *outcome = pointer;
    if (!outcome)
        return;
    free(outcome->out);
    free(outcome->err);
    free(outcome);
}

__attribute__((constructor)) static void make_outcome_key(void)
{
    pthread_key_create(&outcome_key, free_outcome);
}

static const struct outcome *run_line(const char *line)
{
    int out = memfd_create("out", MFD_CLOEXEC), err = memfd_create("err", MFD_CLOEXEC);
    assert_true(out >= 0 && err >= 0);
    int status = program_wait(spawn(line, out, err));

    struct outcome *outcome = must_calloc(1, sizeof *outcome);
    *outcome = (struct outcome){status, read_all(out), read_all(err)};
    free_outcome(pthread_getspecific(outcome_key));
    pthread_setspecific(outcome_key, outcome);
    return outcome;
}

const struct outcome *program_run(const char *format, ...)
{
    AUTO_FREE char *line = FORMAT_ARGUMENTS(format);
    return run_line(line);
}

const char *program_ok(const char *format, ...)
{
    AUTO_FREE char *line = FORMAT_ARGUMENTS(format);
    const struct outcome *outcome = run_line(line);
    if (outcome->status)
        fail_msg("`%s` exited with %d:\n%s%s", line, outcome->status, outcome->err, outcome->out);
    return outcome->out;
}

pid_t program_start(const char *log, const char *format, ...)
{
    AUTO_FREE char *line = FORMAT_ARGUMENTS(format);
    int output = open(log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    assert_true(output >= 0);
    pid_t pid = spawn(line, output, output);
    close(output);
    return pid;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    remove(path);
    return 0;
}

void folder_remove(const char *path)
{
    nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

/* A failed test leaves by a long jump, so its folders are removed at exit. */
static struct mutex folders_lock = MUTEX_INITIALIZER;
static struct encoder folders; /* paths, each with its NUL */
static pid_t folders_owner;

__attribute__((destructor)) static void remove_folders(void)
{
    for (size_t at = 0; at < folders.length && folders_owner == getpid();) {
        const char *path = (char *)folders.data + at;
        folder_remove(path);
        at += strlen(path) + 1;
    }
}

static char *make_folder_in(const char *parent)
{
    AUTO_FREE char *pattern = must_asprintf("%s/strided-test-XXXXXX", parent);
    assert_non_null(mkdtemp(pattern));
    SCOPED_LOCK(&folders_lock);
    folders_owner = getpid();
    encode_bytes(&folders, pattern, strlen(pattern) + 1);
    return realpath(pattern, NULL);
}

char *folder_make(void)
{
    const char *parent = getenv("TMPDIR");
    return make_folder_in(parent && *parent ? parent : "/tmp");
}

char *folder_make_in_ram(void)
{
    return make_folder_in("/dev/shm");
}

char *file_text(const char *path)
{
    int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        fail_msg("cannot open %s", path);
    return read_all(descriptor);
}

void file_put(const char *path, const char *format, ...)
{
    AUTO_FREE char *text = FORMAT_ARGUMENTS(format);
    int descriptor = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    assert_true(descriptor >= 0);
    assert_int_equal(write(descriptor, text, strlen(text)), strlen(text));
    close(descriptor);
}

void file_make_image(const char *path, uint64_t size_bytes)
{
    unlink(path);
    file_put(path, "%s", "");
    assert_int_equal(truncate(path, (off_t)size_bytes), 0);
}

void check_text(const char *text, const char *part, bool wanted, const char *file, int line)
{
    if (text && (strstr(text, part) != NULL) == wanted)
        return;
    fprintf(stderr, "\"%s\" is %s:\n%s\n", part, wanted ? "missing from" : "in",
            text ? text : "(null)");
    _fail(file, line);
}
