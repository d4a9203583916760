#include "tests/simulator/runner.h"

#include <ftw.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "tests/simulator/world.h"

#define SHOWN_BYTES 3000
#define FAILURES_MAX 20
#define SECONDS_PER_SEED_MAX 600 /* for code that spins, which virtual time cannot end */

struct slot {
    pid_t pid; /* 0 while it is free */
    uint64_t seed;
    int log;
    char runtime_dir[48];
    struct tally tally; /* the child fills it in */
};

static void check(bool worked, const char *action)
{
    if (!worked)
        log_fatal("cannot %s: %s", action, strerror(errno));
}

static void launch(struct slot *slot, uint64_t seed, bool is_verbose)
{
    *slot = (struct slot){.seed = seed, .runtime_dir = "/dev/shm/strided-simulator-XXXXXX"};
    check(mkdtemp(slot->runtime_dir), "make a folder in /dev/shm");
    check((slot->log = memfd_create("log", 0)) >= 0, "make a log");
    check(!fflush(NULL), "print");
    pid_t pid = fork();
    check(pid >= 0, "start a process");
    if (pid) {
        slot->pid = pid;
        return;
    }
    check(!prctl(PR_SET_PDEATHSIG, SIGKILL), "follow the parent");
    check(is_verbose || dup2(slot->log, STDERR_FILENO) >= 0, "redirect the log");
    /* A test framework may have caught these. */
    for (const int *number = (const int[]){SIGSEGV, SIGBUS, SIGFPE, SIGILL, 0}; *number; number++)
        signal(*number, SIG_DFL);
    alarm(SECONDS_PER_SEED_MAX);
    world_run(seed, slot->runtime_dir, &slot->tally);
    _exit(0); /* a killed life frees nothing, so a search for leaks has no meaning */
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static void show_failure(const struct slot *slot, int status)
{
    char text[SHOWN_BYTES + 1];
    off_t size = lseek(slot->log, 0, SEEK_END);
    ssize_t length =
        pread(slot->log, text, SHOWN_BYTES, size > SHOWN_BYTES ? size - SHOWN_BYTES : 0);

    check(size >= 0 && length >= 0, "read the log");
    text[length] = '\0';
    printf("%s", size > SHOWN_BYTES ? strchrnul(text, '\n') : text);
    printf("seed %" PRIu64 " failed (%s); `make simulate SEED=%" PRIu64 " VERBOSE=1` repeats it\n",
           slot->seed, WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "see above", slot->seed);
}

/* Waits for any of them. True if it passed. */
static bool reap(struct slot *slots, struct tally *sum)
{
    struct slot *slot = slots;
    int status;
    pid_t pid = wait(&status);

    check(pid > 0, "wait for a process");
    while (slot->pid != pid)
        slot++;
    if (status)
        show_failure(slot, status);
#define ADD(name, text) sum->name += slot->tally.name;
    TALLY_ROWS(ADD)
#undef ADD
    sum->digest = slot->tally.digest;
    check(!nftw(slot->runtime_dir, remove_entry, 4, FTW_DEPTH | FTW_PHYS), "remove a folder");
    close(slot->log);
    slot->pid = 0;
    return !status;
}

uint64_t run_seeds(struct seed_range range, struct tally *sum)
{
    size_t bytes = range.jobs * sizeof(struct slot);
    struct slot *slots =
        mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    uint64_t failures = 0, left = range.last - range.first + 1;
    unsigned running = 0;

    check(slots != MAP_FAILED, "map memory");
    while (running || (left && failures < FAILURES_MAX)) {
        if (left && failures < FAILURES_MAX && running < range.jobs) {
            struct slot *slot = slots;
            while (slot->pid)
                slot++;
            launch(slot, range.last - --left, range.is_verbose);
            running++;
        } else {
            failures += !reap(slots, sum);
            running--;
        }
    }
    munmap(slots, bytes);
    return failures;
}
