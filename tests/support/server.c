#include "tests/support/server.h"

#include <dirent.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "server/daemon/pki.h"
#include "tests/support/testing.h"

#define PATIENCE_NS (120 * NS_PER_S)
#define POLL_US 3000
#define LABELS_BYTES (4 * MIB)

static struct sockaddr_in loopback(unsigned port)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

int loopback_connect(unsigned port)
{
    struct sockaddr_in address = loopback(port);
    struct timeval limit = {.tv_sec = 30};
    int client = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    assert_true(client >= 0);
    assert_int_equal(setsockopt(client, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit), 0);
    assert_int_equal(setsockopt(client, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit), 0);
    if (!connect(client, (struct sockaddr *)&address, sizeof address))
        return client;
    close(client);
    return -1;
}

/* Sockets with SO_REUSEADDR may share a port as long as only one of them listens. */
unsigned loopback_reserve(int *holder)
{
    struct sockaddr_in address = loopback(0);
    socklen_t length = sizeof address;

    *holder = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_true(*holder >= 0);
    assert_int_equal(setsockopt(*holder, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)), 0);
    assert_int_equal(bind(*holder, (struct sockaddr *)&address, length), 0);
    assert_int_equal(getsockname(*holder, (struct sockaddr *)&address, &length), 0);
    return ntohs(address.sin_port);
}

const char *server_path(const struct test_server *server, const char *name)
{
    static _Thread_local char paths[8][512];
    static _Thread_local size_t next;
    char *path = paths[next++ % ARRAY_LENGTH(paths)];
    snprintf(path, sizeof paths[0], "%s/%s", server->folder, name);
    return path;
}

static void make_devices(const struct test_server *server, const struct server_options *options,
                         FILE *config)
{
    uint64_t journal_bytes = options->journal_bytes ?: 32 * MIB;
    file_make_image(server_path(server, "ssd"), journal_bytes + options->log_bytes + LABELS_BYTES);
    fprintf(config, "[journal]\ndevices = ssd\nsize = %" PRIu64 "\n", journal_bytes);
    fprintf(config, "[cache default]\nram = %llu\n%s", options->ram_bytes ?: 16 * MIB,
            options->log_bytes ? "devices = ssd\n" : "");
    fprintf(config, "[rank r0]\nraid = %s\ndevices = %s", options->raid ?: "jbod",
            options->devices ?: "");
    for (unsigned i = 0; !options->devices && i < (options->members ?: 1); i++) {
        char name[16];
        snprintf(name, sizeof name, "d%u", i);
        file_make_image(server_path(server, name), options->member_bytes ?: 512 * MIB);
        fprintf(config, " %s", name);
    }
    fputc('\n', config);
}

static void make_files(const struct test_server *server, const struct server_options *options)
{
    FILE *config = fopen(server->config, "we");
    struct error error;

    assert_non_null(config);
    fprintf(config, "[server]\nnbd = 127.0.0.1:%u %s\ncontrol = 127.0.0.1:%u\n", server->nbd_port,
            options->nbd ?: "", server->control_port);
    if (options->iscsi)
        fprintf(config, "iscsi = 127.0.0.1:%u\n", server->iscsi_port);
    fprintf(config, "secret-file = admin.secret\nruntime-dir = %s\nthreads = %u\n%s\n",
            server->runtime_dir, options->threads ?: 2, options->server_lines ?: "");
    if (options->tls) {
        if (pki_create(server_path(server, "pki"), NULL, 0, &error))
            fail_msg("%s", error.text);
        fprintf(config, "[tls]\nmode = %s\ncertificates = pki\n%s\n", options->tls,
                options->tls_lines ?: "");
    }
    make_devices(server, options, config);
    if (!options->sections || !strstr(options->sections, "[pool]"))
        fputs("[pool]\ndevice-wait = 0\n", config);
    fprintf(config, "%s\n", options->sections ?: "");
    assert_int_equal(fclose(config), 0);
}

struct test_server *server_create(const struct server_options *options)
{
    struct test_server *server = must_calloc(1, sizeof *server);
    server->folder = folder_make();
    server->ram_folder = folder_make_in_ram();
    server->runtime_dir = must_asprintf("%s/run", server->ram_folder);
    server->config = must_strdup(server_path(server, "strided.conf"));
    server->log = must_strdup(server_path(server, "log"));
    server->nbd_port = loopback_reserve(&server->port_holders[0]);
    server->control_port = loopback_reserve(&server->port_holders[1]);
    server->iscsi_port = loopback_reserve(&server->port_holders[2]);
    server->uri = must_asprintf("nbd://127.0.0.1:%u/vol", server->nbd_port);

    make_files(server, options ?: &(struct server_options){0});
    file_put(server->log, "%s", "");
    program_ok("strided format -c '%s'", server->config);
    return server;
}

struct test_server *server_launch(const struct server_options *options)
{
    struct test_server *server = server_create(options);
    server_start(server);
    server_ctl_ok(server, "volume create vol %llu",
                  options && options->volume_bytes ? options->volume_bytes : 64 * MIB);
    return server;
}

void server_destroy(struct test_server *server)
{
    if (server->pid)
        server_stop(server);
    for (size_t i = 0; i < ARRAY_LENGTH(server->port_holders); i++)
        close(server->port_holders[i]);
    folder_remove(server->folder);
    folder_remove(server->ram_folder);
    free(server->folder);
    free(server->ram_folder);
    free(server->runtime_dir);
    free(server->config);
    free(server->log);
    free(server->uri);
    free(server);
}

static void show_log(const struct test_server *server)
{
    AUTO_FREE char *log = file_text(server->log);
    fprintf(stderr, "The server's log:\n%s", log);
}

static bool log_holds(const struct test_server *server, size_t from, const char *text)
{
    AUTO_FREE char *log = file_text(server->log);
    return strstr(log + min_u64(from, strlen(log)), text);
}

int server_try_start_under(struct test_server *server, const char *wrapper, const char *arguments)
{
    AUTO_FREE char *before = file_text(server->log);
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    siginfo_t ended = {0};

    assert_int_equal(server->pid, 0);
    server->pid = program_start(server->log, "%s '%s' serve -c '%s' %s", wrapper,
                                program_path("strided"), server->config, arguments ?: "");
    while (!log_holds(server, strlen(before), "strided: ready")) {
        if (clock_now_ns() > deadline_ns)
            kill(server->pid, SIGKILL);
        assert_int_equal(waitid(P_PID, (id_t)server->pid, &ended, WEXITED | WNOHANG | WNOWAIT), 0);
        if (ended.si_pid) {
            int status = program_wait(server->pid);
            server->pid = 0;
            assert_int_not_equal(status, 0);
            return status;
        }
        usleep(POLL_US);
    }
    return 0;
}

int server_try_start(struct test_server *server, const char *arguments)
{
    return server_try_start_under(server, "", arguments);
}

void server_start(struct test_server *server)
{
    int status = server_try_start(server, NULL);
    if (status) {
        show_log(server);
        fail_msg("the server exited with %d at its start", status);
    }
}

static void end(struct test_server *server, int signal_number, int expected)
{
    assert_true(server->pid > 0);
    assert_int_equal(kill(server->pid, signal_number), 0);
    int status = program_wait(server->pid);
    server->pid = 0;
    if (status != expected) {
        show_log(server);
        fail_msg("the server exited with %d, not %d", status, expected);
    }
}

void server_stop(struct test_server *server)
{
    end(server, SIGTERM, 0);
}

void server_kill(struct test_server *server)
{
    end(server, SIGKILL, 128 + SIGKILL);
}

void server_lose_memory(struct test_server *server)
{
    server_kill(server);
    folder_remove(server->runtime_dir);
}

const struct outcome *server_ctl(const struct test_server *server, const char *format, ...)
{
    AUTO_FREE char *words = FORMAT_ARGUMENTS(format);
    return program_run("stridectl -c '%s' --timeout 60s %s", server->config, words);
}

const char *server_ctl_ok(const struct test_server *server, const char *format, ...)
{
    AUTO_FREE char *words = FORMAT_ARGUMENTS(format);
    const struct outcome *outcome = server_ctl(server, "%s", words);
    if (outcome->status) {
        show_log(server);
        fail_msg("`%s` exited with %d:\n%s", words, outcome->status, outcome->err);
    }
    return outcome->out;
}

void server_ctl_fails(const struct test_server *server, int status, const char *part,
                      const char *format, ...)
{
    AUTO_FREE char *words = FORMAT_ARGUMENTS(format);
    const struct outcome *outcome = server_ctl(server, "%s", words);
    if (outcome->status != status || !strstr(outcome->err, part))
        fail_msg("`%s` should exit with %d and say \"%s\", but exited with %d:\n%s%s", words,
                 status, part, outcome->status, outcome->err, outcome->out);
}

uint64_t server_stat(const struct test_server *server, const char *name)
{
    AUTO_FREE char *lines = must_asprintf("\n%s", server_ctl_ok(server, "stats '%s'", name));
    AUTO_FREE char *start = must_asprintf("\n%s ", name);
    const char *found = strstr(lines, start);
    assert_contains(lines, start);
    return found ? strtoull(found + strlen(start), NULL, 10) : 0;
}

uint64_t server_memory_bytes(const struct test_server *server, const char *field)
{
    AUTO_FREE char *path = must_asprintf("/proc/%d/status", server->pid), *text = file_text(path);
    const char *line = strstr(text, field);

    assert_non_null(line);
    return line ? strtoull(line + strlen(field), NULL, 10) * KIB : 0;
}

unsigned server_descriptors(const struct test_server *server)
{
    AUTO_FREE char *path = must_asprintf("/proc/%d/fd", server->pid);
    DIR *folder = opendir(path);
    unsigned count = 0;

    for (const struct dirent *entry; folder && (entry = readdir(folder));)
        count += entry->d_name[0] != '.';
    assert_true(folder && closedir(folder) == 0);
    return count;
}

void server_await_log(const struct test_server *server, const char *text)
{
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    while (!log_holds(server, 0, text)) {
        if (clock_now_ns() > deadline_ns) {
            show_log(server);
            fail_msg("the log never said \"%s\"", text);
        }
        usleep(POLL_US);
    }
}
