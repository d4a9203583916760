/*
 * The benchmarks' NBD client. It speaks the protocol itself, and sends and receives in batches:
 * libnbd makes several system calls for each request, and would be the limit.
 */
#include <err.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/size.h"
#include "bench/load/load.h"

static struct workload workload = {
    .export = "vol",
    .port = 10809,
    .connections = 1,
    .depth = 1,
    .block_bytes = 4 * KIB,
    .duration_ms = 1000,
    .seed = 1,
};

static const struct {
    const char *key;
    uint64_t *value, least, most;
    const char *help;
} settings[] = {
    {"port", &workload.port, 1, UINT16_MAX, "on 127.0.0.1"},
    {"tls", &workload.tls, 0, 1, "TLS 1.3 with AES-128-GCM"},
    {"connections", &workload.connections, 1, 10000, ""},
    {"depth", &workload.depth, 1, 4096, "requests in flight on each"},
    {"block", &workload.block_bytes, 1, LOAD_BLOCK_BYTES_MAX, "bytes in a request"},
    {"span", &workload.span_bytes, 0, UINT64_MAX, "bytes to spread them over; 0 for all"},
    {"writes", &workload.write_percent, 0, 100, "percent"},
    {"zeros", &workload.zeros, 0, 1, "write zeros that take space, in place of data"},
    {"fua", &workload.fua, 0, 1, "on every write"},
    {"flush", &workload.flush_every, 0, UINT64_MAX, "after so many writes, and at the end"},
    {"sequential", &workload.sequential, 0, 1, "in place of uniformly random"},
    {"once", &workload.once, 0, 1, "go through the span in order, one time"},
    {"ms", &workload.duration_ms, 0, 86400000, "how long to run"},
    {"count", &workload.count, 0, UINT64_MAX, "requests on each connection, in place of ms"},
    {"hold-ms", &workload.hold_ms, 0, 600000, "stay connected afterwards"},
    {"seed", &workload.seed, 0, UINT64_MAX, ""},
    {"pid", &workload.server_pid, 0, INT32_MAX, "the server, for its CPU time"},
};

static int usage(void)
{
    fputs("usage: load [KEY=VALUE...]\n"
          "Prints requests/s, MiB/s, the latency in us at 50, 99 and 99.9%, and the server's\n"
          "CPU time in us for each request.\n\n"
          "  export       vol      a '#' at its end stands for the connection's number\n",
          stderr);
    for (size_t i = 0; i < ARRAY_LENGTH(settings); i++)
        fprintf(stderr, "  %-12s %-8llu %s\n", settings[i].key,
                (unsigned long long)*settings[i].value, settings[i].help);
    return 2;
}

static bool apply(char *word)
{
    const char *key = strsep(&word, "=");
    struct error error;

    if (word && strcmp(key, "export") == 0) {
        workload.export = word;
        return true;
    }
    for (size_t i = 0; word && i < ARRAY_LENGTH(settings); i++) {
        uint64_t *value = settings[i].value;
        if (strcmp(key, settings[i].key) != 0)
            continue;
        if (size_parse(word, value, &error))
            errx(2, "%s: %s", key, error.text);
        if (*value < settings[i].least || *value > settings[i].most)
            errx(2, "%s=%s is out of range", key, word);
        return true;
    }
    return false;
}

int main(int argc, char **argv)
{
    static struct measurement result;

    for (int i = 1; i < argc; i++)
        if (!apply(argv[i]))
            return usage();
    signal(SIGPIPE, SIG_IGN);
    load_run(&workload, &result);

    double rate = (double)result.requests * NS_PER_S / (double)result.elapsed_ns;
    printf("%.1f\t%.1f\t%.1f\t%.1f\t%.1f\t%.3f\n", rate, rate * (double)workload.block_bytes / MIB,
           measurement_percentile_us(&result, 0.5), measurement_percentile_us(&result, 0.99),
           measurement_percentile_us(&result, 0.999),
           (double)result.server_cpu_ns / NS_PER_US / (double)max_u64(result.requests, 1));
    return 0;
}
