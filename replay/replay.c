#include "replay/replay.h"

#include <stdlib.h>

#include "replay/reader.h"
#include "replay/sweep.h"

#define EXIT_USAGE 2

static int load(const struct replay_options *options, struct trace *trace,
                struct progress *progress, struct error *error)
{
    int result = options->workload ? workload_generate(options->workload, options->limit,
                                                       options->seed, trace, error)
                                   : trace_read_file(trace, options->path, options->format,
                                                     options->limit, progress, error);
    if (result || (result = trace_pack(trace, options->region_bytes, error)))
        return result;
    if (options->common.timed && trace->count > 1 && trace->requests[trace->count - 1].time_us == 0)
        return error_set(error, EINVAL,
                         "the trace has no times; add a column time_us or leave out --timed");
    return 0;
}

static int save_chart(const struct sweep *sweep, const char *path, struct error *error)
{
    FILE *file = fopen(path, "we");
    if (!file)
        return error_set(error, errno, "cannot create %s: %m", path);
    chart_draw(sweep, file);
    bool failed = ferror(file);
    if (fclose(file) || failed)
        return error_set(error, errno, "cannot write %s: %m", path);
    return 0;
}

/* The figures come first, so that a long run is not lost to a bad path for the chart. */
static int report(const struct replay_options *options, const struct sweep *sweep,
                  struct error *error)
{
    (options->json ? report_json : report_table)(sweep, stdout);
    if (fflush(stdout) || ferror(stdout))
        return error_set(error, errno, "cannot write the report: %m");
    return options->svg_path ? save_chart(sweep, options->svg_path, error) : 0;
}

int replay_main(int argc, char **argv)
{
    struct replay_options options;
    struct error error;
    if (replay_options_parse(&options, argc, argv, &error)) {
        fprintf(stderr, "strided replay: %s\nSee `strided replay --help`.\n", error.text);
        return EXIT_USAGE;
    }
    if (options.help) {
        replay_options_print_help(stdout);
        return EXIT_SUCCESS;
    }

    struct progress progress;
    struct trace trace = {0};
    struct sweep sweep = {0};
    progress_init(&progress, !options.quiet);
    int result = load(&options, &trace, &progress, &error);
    if (result == 0)
        result = sweep_play(&sweep, &options, &trace, &progress, &error);
    progress_end(&progress);
    if (result == 0)
        result = report(&options, &sweep, &error);
    if (result)
        fprintf(stderr, "strided replay: %s\n", error.text);
    free(sweep.runs);
    trace_free(&trace);
    return result ? EXIT_FAILURE : EXIT_SUCCESS;
}
