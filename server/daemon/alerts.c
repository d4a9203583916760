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

#define EVENTS_MAX 256
#define LOOK_INTERVAL_NS NS_PER_S
#define PROGRAM_TIMEOUT_S 60
#define REAP_INTERVAL_US 10000
/* How long a condition must be gone before its return is news. A level comes and goes. */
#define QUIET_NS (5 * NS_PER_S)
#define LEVEL_QUIET_NS (600 * NS_PER_S)

/* An event has a name of its own, or is the beginning of a condition. */
struct event_kind {
    const char *before, *after; /* the object, in the message */
    const char *name;
    enum condition_kind condition;
};

static const struct event_kind event_kinds[] = {
    [POOL_EVENT_DEVICE_FAILED] = {"", " has failed; see `status`", NULL, CONDITION_DEVICE_FAILED},
    [POOL_EVENT_RANK_FAILED] = {"rank ", " has failed; see `status`", NULL, CONDITION_RANK_FAILED},
    [POOL_EVENT_REBUILD_FINISHED] = {"rank ", " is rebuilt", .name = "rebuild-finished"},
    [POOL_EVENT_SCRUB_FINISHED] = {"rank ", " is scrubbed; see `rank show`",
                                   .name = "scrub-finished"},
};

struct event {
    enum pool_event kind;
    char object[PATH_BYTES];
};

struct alerts {
    const struct config *config;
    struct storage *storage;
    struct thread thread;
    json_t *known; /* the thread's own: from "SEVERITY EVENT OBJECT" to when it is forgotten */

    struct mutex lock; /* guards the rest */
    struct condition changed;
    struct event *events;
    size_t event_count;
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

static void announce(struct alerts *alerts, const char *event, const char *object,
                     const char *message)
{
    const char *argv[] = {alerts->config->alert_program, event, object, message, NULL};
    pid_t pid;

    if (!argv[0] || is_stopping(alerts))
        return;
    int code = spawn(argv, &pid);
    if (code)
        log_warning("cannot run the alert program %s: %s", argv[0], strerror(code));
    else
        await_program(alerts, pid);
}

/* Notes that the condition holds, and returns whether that is news. It is when it gets worse. */
static bool is_news(struct alerts *alerts, enum condition_kind kind, enum health severity,
                    const char *object, uint64_t now_ns)
{
    const struct condition_info *info = condition_info(kind);
    bool known = true;
    for (enum health level = HEALTH_WARNING; level <= severity; level++) {
        AUTO_FREE char *key = must_asprintf("%s %s %s", health_name(level), info->event, object);
        known &= json_object_get(alerts->known, key) != NULL;
        json_object_set_new_nocheck(
            alerts->known, key,
            json_integer((json_int_t)(now_ns + (info->is_level ? LEVEL_QUIET_NS : QUIET_NS))));
    }
    return !known;
}

/* The pool's events catch what is over before the next look, as when a spare steps in. */
static void announce_event(struct alerts *alerts, const struct event *event, uint64_t now_ns)
{
    const struct event_kind *kind = &event_kinds[event->kind];
    AUTO_FREE char *message = must_asprintf("%s%s%s", kind->before, event->object, kind->after);
    const struct condition_info *info = kind->name ? NULL : condition_info(kind->condition);

    if (!info || is_news(alerts, kind->condition, info->severity, event->object, now_ns))
        announce(alerts, info ? info->event : kind->name, event->object, message);
}

static void look(struct alerts *alerts, const struct event *events, size_t event_count)
{
    AUTO_FREE_CONDITIONS struct condition_list list =
        health_examine(alerts->storage, alerts->config);
    uint64_t now_ns = clock_now_ns();
    const char *key;
    json_t *until;
    void *next;

    for (size_t i = 0; i < list.count; i++) {
        const struct health_condition *item = &list.items[i];
        if (!is_news(alerts, item->kind, item->severity, item->object, now_ns))
            continue;
        log_warning("health: %s", item->message);
        announce(alerts, condition_info(item->kind)->event, item->object, item->message);
    }
    for (size_t i = 0; i < event_count; i++)
        announce_event(alerts, &events[i], now_ns);
    json_object_foreach_safe (alerts->known, next, key, until)
        if ((uint64_t)json_integer_value(until) < now_ns)
            json_object_del(alerts->known, key);
}

static void *watch(void *argument)
{
    struct alerts *alerts = argument;
    SCOPED_LOCK(&alerts->lock);
    while (!alerts->stopping) {
        struct event *events = alerts->events;
        size_t event_count = alerts->event_count;
        alerts->events = NULL;
        alerts->event_count = 0;
        mutex_unlock(&alerts->lock);
        look(alerts, events, event_count);
        free(events);
        mutex_lock(&alerts->lock);
        if (!alerts->stopping && !alerts->event_count)
            condition_wait_until(&alerts->changed, &alerts->lock,
                                 clock_now_ns() + LOOK_INTERVAL_NS);
    }
    return NULL;
}

void alerts_take_event(void *context, enum pool_event event, const char *object)
{
    struct alerts *alerts = context;

    SCOPED_LOCK(&alerts->lock);
    if (alerts->event_count == EVENTS_MAX)
        return; /* what lasts is found by the next look */
    alerts->events = must_realloc(alerts->events, alerts->event_count + 1, sizeof *alerts->events);
    struct event *kept = &alerts->events[alerts->event_count++];
    kept->kind = event;
    snprintf(kept->object, sizeof kept->object, "%s", object);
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
    free(alerts->events);
    json_decref(alerts->known);
    free(alerts);
}
