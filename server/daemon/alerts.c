#include "server/daemon/alerts.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "server/control/health.h"
#include "server/control/record.h"

#define EVENTS_MAX 256
#define LOOK_INTERVAL_NS NS_PER_S
#define PROGRAM_TIMEOUT_S 60
#define REAP_INTERVAL_US 10000
/* How long a problem must be gone before its return is news. A fill level comes and goes. */
#define DEVICE_QUIET_NS (5 * NS_PER_S)
#define FILL_QUIET_NS (600 * NS_PER_S)

struct alerts {
    const struct config *config;
    struct storage *storage;
    struct thread thread;
    json_t *known; /* the thread's own: from "EVENT OBJECT" to when it is forgotten */

    struct mutex lock; /* guards the rest */
    struct condition changed;
    json_t *events;
    bool stopping;
};

static int spawn(const char *const *argv, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t none, all;

    sigemptyset(&none);
    sigfillset(&all);
    if (posix_spawn_file_actions_init(&actions))
        return ENOMEM;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF |
                                              POSIX_SPAWN_SETPGROUP);
    /* It must not inherit a device's lock, whatever a library left open. */
    int code = posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    if (!code)
        code = posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    if (!code)
        code = posix_spawn(pid, argv[0], &actions, &attributes, (char *const *)argv, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return code;
}

static bool is_stopping(struct alerts *alerts)
{
    SCOPED_LOCK(&alerts->lock);
    return alerts->stopping;
}

static void await_program(struct alerts *alerts, pid_t pid)
{
    const char *program = alerts->config->alert_program;
    uint64_t deadline_ns = clock_now_ns() + PROGRAM_TIMEOUT_S * NS_PER_S;
    int status = 0;

    while (waitpid(pid, &status, WNOHANG) == 0) {
        uint64_t now_ns = clock_now_ns();
        if (is_stopping(alerts))
            deadline_ns = min_u64(deadline_ns, now_ns + NS_PER_S);
        if (now_ns >= deadline_ns) {
            log_warning("the alert program %s did not finish in time and is killed", program);
            kill(-pid, SIGKILL);
            waitpid(pid, NULL, 0);
            return;
        }
        usleep(REAP_INTERVAL_US);
    }
    if (WIFSIGNALED(status))
        log_warning("the alert program %s died of signal %d", program, WTERMSIG(status));
    else if (WEXITSTATUS(status))
        log_warning("the alert program %s exited with %d", program, WEXITSTATUS(status));
}

static void announce(struct alerts *alerts, const json_t *problem)
{
    const char *argv[] = {alerts->config->alert_program, record_text(problem, "event"),
                          record_text(problem, "object"), record_text(problem, "message"), NULL};
    pid_t pid;

    if (strstr(argv[1], "nearly-full") || !strcmp(argv[1], "ram-too-large"))
        log_warning("%s", argv[3]); /* the pool logs its devices' troubles itself */
    if (!argv[0] || is_stopping(alerts))
        return;
    int code = spawn(argv, &pid);
    if (code)
        log_warning("cannot run the alert program %s: %s", argv[0], strerror(code));
    else
        await_program(alerts, pid);
}

/* Notes that the problem is present, and returns whether that is news. */
static bool is_news(struct alerts *alerts, const json_t *problem, uint64_t now_ns)
{
    const char *event = record_text(problem, "event");
    if (strstr(event, "finished"))
        return true;
    AUTO_FREE char *key = must_asprintf("%s %s", event, record_text(problem, "object"));
    bool known = json_object_get(alerts->known, key);
    record_put_number(alerts->known, key,
                      now_ns + (strstr(event, "nearly-full") ? FILL_QUIET_NS : DEVICE_QUIET_NS));
    return !known;
}

/* The pool's events catch what is over before the next look, as when a spare steps in. */
static void look(struct alerts *alerts, json_t *events)
{
    json_t *problems = json_array(), *item;
    uint64_t now_ns = clock_now_ns();
    const char *key;
    void *next;
    size_t i;

    health_examine(alerts->storage, alerts->config->nearly_full_percent, problems);
    json_array_extend(problems, events);
    json_array_foreach (problems, i, item)
        if (is_news(alerts, item, now_ns))
            announce(alerts, item);
    json_object_foreach_safe (alerts->known, next, key, item)
        if ((uint64_t)json_integer_value(item) < now_ns)
            json_object_del(alerts->known, key);
    json_decref(problems);
}

static void *watch(void *argument)
{
    struct alerts *alerts = argument;
    SCOPED_LOCK(&alerts->lock);
    while (!alerts->stopping) {
        json_t *events = alerts->events;
        alerts->events = json_array();
        mutex_unlock(&alerts->lock);
        look(alerts, events);
        json_decref(events);
        mutex_lock(&alerts->lock);
        if (!alerts->stopping && !json_array_size(alerts->events))
            condition_wait_until(&alerts->changed, &alerts->lock,
                                 clock_now_ns() + LOOK_INTERVAL_NS);
    }
    return NULL;
}

void alerts_take_event(void *context, enum pool_event event, const char *object)
{
    static const struct {
        const char *name, *before, *after;
    } kinds[] = {
        [POOL_EVENT_DEVICE_FAILED] = {"device-failed", "", " has failed; see `status`"},
        [POOL_EVENT_RANK_FAILED] = {"rank-failed", "rank ", " has failed; see `status`"},
        [POOL_EVENT_REBUILD_FINISHED] = {"rebuild-finished", "rank ", " is rebuilt"},
        [POOL_EVENT_SCRUB_FINISHED] = {"scrub-finished", "rank ", " is scrubbed; see `rank show`"},
    };
    struct alerts *alerts = context;
    AUTO_FREE char *message =
        must_asprintf("%s%s%s", kinds[event].before, object, kinds[event].after);

    SCOPED_LOCK(&alerts->lock);
    if (json_array_size(alerts->events) == EVENTS_MAX)
        return; /* what lasts is found by the next look */
    json_t *record = record_append(alerts->events);
    record_put_text(record, "event", kinds[event].name);
    record_put_text(record, "object", object);
    record_put_text(record, "message", message);
    condition_signal(&alerts->changed);
}

int alerts_create(const struct config *config, struct alerts **alerts, struct error *error)
{
    const char *program = config->alert_program;
    struct stat status;
    if (program && (access(program, X_OK) || stat(program, &status) || !S_ISREG(status.st_mode)))
        return error_set(error, ENOEXEC,
                         "alert-program: %s is not a program that this user can run; give the "
                         "path of one, with no arguments",
                         program);

    *alerts = must_calloc(1, sizeof **alerts);
    (*alerts)->config = config;
    (*alerts)->known = json_object();
    (*alerts)->events = json_array();
    mutex_init(&(*alerts)->lock);
    condition_init(&(*alerts)->changed);
    return 0;
}

void alerts_start(struct alerts *alerts, struct storage *storage)
{
    alerts->storage = storage;
    alerts->thread = thread_start("alerts", watch, alerts);
}

void alerts_stop(struct alerts *alerts)
{
    if (!alerts->storage)
        return;
    mutex_lock(&alerts->lock);
    alerts->stopping = true;
    condition_signal(&alerts->changed);
    mutex_unlock(&alerts->lock);
    thread_join(alerts->thread);
}

void alerts_destroy(struct alerts *alerts)
{
    condition_destroy(&alerts->changed);
    mutex_destroy(&alerts->lock);
    json_decref(alerts->events);
    json_decref(alerts->known);
    free(alerts);
}
