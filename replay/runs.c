#include "replay/runs.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/thread.h"
#include "replay/player.h"
#include "sim/scheduler.h"

#define AT_ONCE_MAX 8U
#define PROGRESS_PERIOD_MS 100
/* Fixed, so that the results do not depend on the machine that plays the trace. */
#define SIMULATED_CPUS 2

/* What a run's process tells its parent, in memory that they share. */
struct outcome {
    _Atomic uint64_t begun;
    struct play_result result;
    struct error error;
    bool is_complete, has_failed;
};

struct runs {
    const struct trace *trace;
    const struct play_setup *setups;
    struct outcome *outcomes;
    size_t count, started;

    unsigned running;
    struct child {
        pid_t pid;
        size_t run;
    } children[AT_ONCE_MAX];
    struct pollfd ends[AT_ONCE_MAX]; /* of each child: a pipe that closes when it ends */
};

static _Noreturn void play_as_child(const struct runs *runs, size_t run, pid_t parent)
{
    struct outcome *outcome = &runs->outcomes[run];

    if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent)
        _exit(1);
    log_set_level(LOG_LEVEL_ERROR);
    sim_begin(&(struct sim_options){.cpu_count = SIMULATED_CPUS});
    outcome->has_failed =
        play(runs->trace, &runs->setups[run], &outcome->begun, &outcome->result, &outcome->error);
    outcome->is_complete = true;
    _exit(0);
}

static int start_next(struct runs *runs, struct error *error)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC))
        return error_set(error, errno, "cannot start a run: %m");
    pid_t parent = getpid(), pid = fork();
    if (pid == 0)
        play_as_child(runs, runs->started, parent);
    int result = pid < 0 ? error_set(error, errno, "cannot start a run: %m") : 0;
    close(ends[1]);
    if (result) {
        close(ends[0]);
        return result;
    }
    runs->children[runs->running] = (struct child){pid, runs->started++};
    runs->ends[runs->running++] = (struct pollfd){.fd = ends[0], .events = POLLIN};
    return 0;
}

/* Waits for a child, and gives its place to the last one. */
static int reap(struct runs *runs, unsigned place, struct error *error)
{
    struct child child = runs->children[place];
    const struct outcome *outcome = &runs->outcomes[child.run];
    int status = 0; /* it stays so if SIGCHLD is ignored */

    while (waitpid(child.pid, &status, 0) < 0 && errno == EINTR)
        continue;
    close(runs->ends[place].fd);
    runs->children[place] = runs->children[--runs->running];
    runs->ends[place] = runs->ends[runs->running];

    if (status || !outcome->is_complete)
        return error_set(error, EIO, "run %zu ended early: %s", child.run + 1,
                         WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it failed");
    if (!outcome->has_failed)
        return 0;
    *error = outcome->error;
    return -error->code;
}

static void show_progress(const struct runs *runs, struct progress *progress)
{
    char label[64];
    uint64_t begun = 0;

    for (size_t run = 0; run < runs->started; run++)
        begun += runs->outcomes[run].begun;
    snprintf(label, sizeof label, "playing %zu runs", runs->count);
    progress_show(progress, label, begun, runs->count * runs->trace->count);
}

static int play_all(struct runs *runs, struct progress *progress, struct error *error)
{
    unsigned at_once = (unsigned)min_u64(cpu_count(), AT_ONCE_MAX);

    while (runs->started < runs->count || runs->running) {
        while (runs->started < runs->count && runs->running < at_once)
            if (start_next(runs, error))
                return -error->code;
        if (poll(runs->ends, runs->running, PROGRESS_PERIOD_MS) < 0 && errno != EINTR)
            return error_set(error, errno, "cannot wait for a run: %m");
        for (unsigned place = runs->running; place--;)
            if (runs->ends[place].revents && reap(runs, place, error))
                return -error->code;
        show_progress(runs, progress);
    }
    return 0;
}

int runs_play(const struct trace *trace, const struct play_setup *setups, size_t count,
              struct progress *progress, struct play_result *results, struct error *error)
{
    struct runs runs = {.trace = trace, .setups = setups, .count = count};
    size_t shared_bytes = count * sizeof *runs.outcomes;

    runs.outcomes =
        mmap(NULL, shared_bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (runs.outcomes == MAP_FAILED)
        return error_set(error, errno, "no memory for the results: %m");
    int result = play_all(&runs, progress, error);
    while (runs.running) {
        struct error ignored;
        kill(runs.children[0].pid, SIGKILL);
        (void)reap(&runs, 0, &ignored);
    }
    for (size_t run = 0; run < count; run++)
        results[run] = runs.outcomes[run].result;
    munmap(runs.outcomes, shared_bytes);
    return result;
}
