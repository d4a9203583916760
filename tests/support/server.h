/*
 * The real server for tests: a pool in a temporary folder, served on free loopback ports. Whatever
 * goes wrong here fails the cmocka test and shows the server's log.
 *
 *     struct test_server *server = server_launch(&(struct server_options){.iscsi = true});
 *     program_ok("nbdinfo %s", server->uri);
 *     server_ctl_ok(server, "volume snapshot vol first");
 *     server_destroy(server);
 */
#pragma once

#include "tests/support/program.h"

/* Zero stands for the default in each field. The devices are "ssd", "d0", "d1" and so on. */
struct server_options {
    const char *raid;       /* jbod */
    unsigned members;       /* 1 */
    uint64_t member_bytes;  /* 512 MiB */
    const char *devices;    /* the rank's, in place of new images */
    uint64_t ram_bytes;     /* 16 MiB */
    uint64_t journal_bytes; /* 32 MiB */
    uint64_t log_bytes;     /* no stride log */
    uint64_t volume_bytes;  /* 64 MiB */
    unsigned threads;       /* 2 */
    bool iscsi;
    /*
     * "on" or "require": a [tls] section with `certificates = pki`. That folder gets ca-cert.pem,
     * ca-key.pem, server-{cert,key}.pem (localhost, 127.0.0.1, ::1), client-{cert,key}.pem (named
     * "client") and keys.psk (identity "client").
     */
    const char *tls;
    const char *tls_lines;    /* more lines for [tls], such as "psk-file = pki/keys.psk" */
    const char *nbd;          /* more NBD addresses, such as "unix:nbd.sock" */
    const char *server_lines; /* more lines for [server] */
    const char *sections;     /* more sections */
};

struct test_server {
    char *folder; /* holds the devices, strided.conf, admin.secret and the log */
    char *config, *log, *runtime_dir;
    char *uri; /* nbd://127.0.0.1:PORT/vol */
    unsigned nbd_port, control_port, iscsi_port;
    pid_t pid; /* 0 while it is stopped */

    int port_holders[3];
    char *ram_folder;
};

/* Makes and formats a pool, with no volume. `options` may be NULL. */
struct test_server *server_create(const struct server_options *options);
/* Also starts the server and creates the volume "vol". */
struct test_server *server_launch(const struct server_options *options);
/* Stops it as below if it runs, and removes everything. */
void server_destroy(struct test_server *server);

/* Returns once all its ports are open. */
void server_start(struct test_server *server);
/* With more arguments for `strided serve`. 0 once it serves, else its exit status. */
int server_try_start(struct test_server *server, const char *arguments);
/* The same, run by a command such as "prlimit --nofile=20". */
int server_try_start_under(struct test_server *server, const char *wrapper, const char *arguments);
/* SIGTERM. Requires exit status 0, so a sanitizer's finding fails the test. */
void server_stop(struct test_server *server);
/* SIGKILL. The runtime folder stays. */
void server_kill(struct test_server *server);
/* SIGKILL, and the runtime folder is lost as in a reboot. */
void server_lose_memory(struct test_server *server);

/* Runs stridectl, as program_run() and program_ok() do. */
PRINTF_LIKE(2, 3)
const struct outcome *server_ctl(const struct test_server *server, const char *format, ...);
PRINTF_LIKE(2, 3)
const char *server_ctl_ok(const struct test_server *server, const char *format, ...);
/* Requires that stridectl exits with `status` and that its complaint holds `part`. */
PRINTF_LIKE(4, 5)
void server_ctl_fails(const struct test_server *server, int status, const char *part,
                      const char *format, ...);
/* One figure of `stats`, such as "volume.vol.read_bytes" or "pool.used_bytes". */
uint64_t server_stat(const struct test_server *server, const char *name);
/* A figure of /proc/PID/status, such as "VmRSS:". */
uint64_t server_memory_bytes(const struct test_server *server, const char *field);
/* How many it has open. */
unsigned server_descriptors(const struct test_server *server);

/* A file in the pool's folder. The text lives until this thread's eighth call from now. */
const char *server_path(const struct test_server *server, const char *name);
/* Waits until the log holds `text`. */
void server_await_log(const struct test_server *server, const char *text);

/* A blocking socket to a loopback port, whose reads and writes give up after 30 s; or -1. */
int loopback_connect(unsigned port);
/* A free port that nobody else is given until `holder` is closed. Servers can still bind it. */
unsigned loopback_reserve(int *holder);
