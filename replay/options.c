#include "replay/options.h"

#include <getopt.h>
#include <inttypes.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "base/size.h"

#define SIZE_MAX_BYTES (1024 * TIB)
#define RPM_MIN 1000U
#define RPM_MAX 100000U
#define RATE_BYTES_MIN (10 * MIB)
#define RATE_BYTES_MAX (10 * GIB)

enum option_code {
    OPTION_AXIS = 256, /* one for each axis from here on */
    OPTION_FORMAT = OPTION_AXIS + AXIS_COUNT,
    OPTION_WORKLOAD,
    OPTION_LIMIT,
    OPTION_SEED,
    OPTION_PACK,
    OPTION_DISK,
    OPTION_RAID,
    OPTION_RPM,
    OPTION_RATE,
    OPTION_DEPTH,
    OPTION_TIMED,
    OPTION_ADMIT_SEQUENTIAL,
    OPTION_BASELINES,
    OPTION_JSON,
    OPTION_SVG,
    OPTION_QUIET,
    OPTION_HELP,
};

static const struct size_axis {
    const char *name, *help;
    uint64_t fallback, least;
} size_axes[AXIS_POLICIES] = {
    [AXIS_RAM] = {"ram", "The cache's RAM", 256 * MIB, 4 * MIB},
    [AXIS_SSD] = {"ssd", "The stride log; 0 for none", 0, 0},
    [AXIS_JOURNAL] = {"journal", "The journal", GIB, 4 * MIB},
};

static const struct plain_option {
    const char *name, *value, *help;
    enum option_code code;
} plain_options[] = {
    {"baselines", NULL, "Also play each other variant of each policy", OPTION_BASELINES},
    {"admit-sequential", NULL, "Let sequential tracks into the stride log",
     OPTION_ADMIT_SEQUENTIAL},
    {"raid", "LEVEL:MEMBERS", "The rank, as in raid6:6 (one HDD)", OPTION_RAID},
    {"disk", "SIZE", "Each HDD, which sets the length of seeks (1T)", OPTION_DISK},
    {"rpm", "N", "Its revolutions a minute (7200)", OPTION_RPM},
    {"rate", "SIZE", "The bytes that it transfers a second (180M)", OPTION_RATE},
    {"depth", "N", "Requests in flight (8)", OPTION_DEPTH},
    {"timed", NULL, "Keep the trace's times; else play it flat out", OPTION_TIMED},
    {"pack", "SIZE", "Lay touched regions of this size side by side (16M)", OPTION_PACK},
    {"format", "NAME", TRACE_FORMATS_TEXT " (found by itself)", OPTION_FORMAT},
    {"limit", "N", "Play only the first N requests", OPTION_LIMIT},
    {"workload", "NAME", "Play a made-up load and no file", OPTION_WORKLOAD},
    {"seed", "N", "Vary the made-up load (1)", OPTION_SEED},
    {"json", NULL, "Print JSON and no table", OPTION_JSON},
    {"svg", "FILE", "Draw the HDD time of the runs", OPTION_SVG},
    {"quiet", NULL, "Show no progress", OPTION_QUIET},
    {"help", NULL, "Show this text", OPTION_HELP},
};

const char *axis_name(enum axis_kind kind)
{
    return kind < AXIS_POLICIES ? size_axes[kind].name : policy_infos[kind - AXIS_POLICIES].key;
}

static void print_option(FILE *to, const char *name, const char *value, const char *help)
{
    int width = fprintf(to, "  --%s %s", name, value ? value : "");
    fprintf(to, "%*s%s", width < 24 ? 24 - width : 1, "", help);
}

void replay_options_print_help(FILE *to)
{
    fputs("Usage: strided replay [OPTION...] TRACE\n"
          "       strided replay [OPTION...] --workload NAME\n\n"
          "Plays a block trace through the server's engine, on simulated disks in virtual time.\n"
          "TRACE is a file, or - for standard input, plain or gzipped: CSV lines of\n"
          "time_us,op,offset,length, MSR Cambridge, SPC, Alibaba, Tencent, SYSTOR,\n"
          "a fio iolog, or blkparse text.\n\n"
          "These take lists, as in --ram 64M,256M,1G, and every combination is played:\n",
          to);
    for (unsigned kind = 0; kind < AXIS_POLICIES; kind++) {
        print_option(to, size_axes[kind].name, "SIZES", size_axes[kind].help);
        fprintf(to, " (%s)\n", size_format(size_axes[kind].fallback).text);
    }
    for (unsigned kind = 0; kind < POLICY_KIND_COUNT; kind++) {
        print_option(to, policy_infos[kind].key, "NAMES", policy_infos[kind].help);
        fprintf(to, ":\n%24s%s (%s)\n", "", policy_syntax(kind).text, policy_infos[kind].names[0]);
    }
    fputs("\nOther options:\n", to);
    for (size_t i = 0; i < ARRAY_LENGTH(plain_options); i++) {
        print_option(to, plain_options[i].name, plain_options[i].value, plain_options[i].help);
        fputc('\n', to);
    }
    fputs("\nWorkloads:\n", to);
    for (size_t i = 0; workload_at(i); i++)
        fprintf(to, "  %-22s%s\n", workload_at(i)->name, workload_at(i)->help);
}

static int parse_size(const char *text, uint64_t least, uint64_t most, uint64_t *bytes,
                      struct error *error)
{
    int result = size_parse(text, bytes, error);
    if (result == 0 && (*bytes < least || *bytes > most))
        return error_set(error, EINVAL, "'%s' is not between %s and %s", text,
                         size_format(least).text, size_format(most).text);
    return result;
}

static int parse_count(const char *text, uint64_t least, uint64_t most, uint64_t *count,
                       struct error *error)
{
    int result = count_parse(text, count, error);
    if (result == 0 && (*count < least || *count > most))
        return error_set(error, EINVAL, "'%s' is not between %" PRIu64 " and %" PRIu64, text, least,
                         most);
    return result;
}

static int parse_small_count(const char *text, unsigned least, unsigned most, unsigned *count,
                             struct error *error)
{
    uint64_t value = 0;
    int result = parse_count(text, least, most, &value, error);
    *count = (unsigned)value;
    return result;
}

static int parse_raid(struct play_setup *setup, const char *text, struct error *error)
{
    AUTO_FREE char *copy = must_strdup(text);
    char *members = copy, *level = strsep(&members, ":");
    if (!members)
        return error_set(error, EINVAL, "'%s' is not LEVEL:MEMBERS, such as raid6:6", text);
    if (raid_parse(level, &setup->level, error) ||
        parse_small_count(members, 1, RAID_MEMBERS_MAX, &setup->members, error))
        return -error->code;
    return raid_check_members(setup->level, setup->members, error);
}

static int parse_axis(struct axis *axis, enum axis_kind kind, const char *text, struct error *error)
{
    AUTO_FREE char *copy = must_strdup(text);
    axis->count = 0;
    for (char *rest = copy, *word; (word = strsep(&rest, ","));) {
        uint64_t value = 0;
        unsigned variant = 0;
        int result = kind < AXIS_POLICIES
                         ? parse_size(word, size_axes[kind].least, SIZE_MAX_BYTES, &value, error)
                         : policy_parse(kind - AXIS_POLICIES, word, &variant, error);
        if (result)
            return result;
        if (axis->count == SWEEP_VALUES_MAX)
            return error_set(error, EINVAL, "give at most %u values", SWEEP_VALUES_MAX);
        axis->values[axis->count++] = kind < AXIS_POLICIES ? value : variant;
    }
    return 0;
}

static int parse_format(struct replay_options *options, const char *name, struct error *error)
{
    for (options->format = 0; options->format < FORMAT_COUNT; options->format++)
        if (strcasecmp(trace_format_names[options->format], name) == 0)
            return 0;
    return error_set(error, EINVAL, "'%s' is unknown; use " TRACE_FORMATS_TEXT, name);
}

static int parse_workload(struct replay_options *options, const char *name, struct error *error)
{
    for (size_t i = 0; (options->workload = workload_at(i)); i++)
        if (strcasecmp(options->workload->name, name) == 0)
            return 0;
    return error_set(error, EINVAL, "'%s' is unknown", name);
}

static int apply(struct replay_options *options, int code, const char *value, struct error *error)
{
    int result = 0;
    switch (code) {
    case OPTION_FORMAT:
        return parse_format(options, value, error);
    case OPTION_WORKLOAD:
        return parse_workload(options, value, error);
    case OPTION_LIMIT:
        return parse_count(value, 1, UINT64_MAX, &options->limit, error);
    case OPTION_SEED:
        return count_parse(value, &options->seed, error);
    case OPTION_DISK:
        return parse_size(value, MIB, SIZE_MAX_BYTES, &options->common.disk_bytes, error);
    case OPTION_RAID:
        return parse_raid(&options->common, value, error);
    case OPTION_RPM:
        return parse_small_count(value, RPM_MIN, RPM_MAX, &options->common.hdd.rpm, error);
    case OPTION_RATE:
        return parse_size(value, RATE_BYTES_MIN, RATE_BYTES_MAX, &options->common.hdd.bytes_per_s,
                          error);
    case OPTION_PACK:
        result = parse_size(value, TRACK_BYTES, SIZE_MAX_BYTES, &options->region_bytes, error);
        if (result == 0 && options->region_bytes & (options->region_bytes - 1))
            return error_set(error, EINVAL, "'%s' is not a power of two", value);
        return result;
    case OPTION_DEPTH:
        return parse_small_count(value, 1, PLAY_DEPTH_MAX, &options->common.depth, error);
    default:
        break;
    }
    if (code < OPTION_FORMAT)
        return parse_axis(&options->axes[code - OPTION_AXIS], code - OPTION_AXIS, value, error);
    if (code == OPTION_SVG)
        options->svg_path = value;
    options->common.timed |= code == OPTION_TIMED;
    options->common.admit_sequential |= code == OPTION_ADMIT_SEQUENTIAL;
    options->baselines |= code == OPTION_BASELINES;
    options->json |= code == OPTION_JSON;
    options->quiet |= code == OPTION_QUIET;
    options->help |= code == OPTION_HELP;
    return 0;
}

static int finish(struct replay_options *options, int count, char **paths, struct error *error)
{
    if (count != (options->workload ? 0 : 1))
        return error_set(error, EINVAL, "name either one trace or a --workload");
    options->path = count ? paths[0] : NULL;
    if (!options->common.depth)
        options->common.depth = options->workload ? options->workload->depth : 8;
    if (!options->limit)
        options->limit = options->workload ? options->workload->requests : UINT64_MAX;

    uint64_t runs = 1;
    for (unsigned kind = 0; kind < AXIS_COUNT; kind++)
        runs *= options->axes[kind].count;
    if (runs > SWEEP_RUNS_MAX)
        return error_set(error, EINVAL, "the lists make %" PRIu64 " runs; keep them to %u", runs,
                         SWEEP_RUNS_MAX);
    if (runs > 1 && options->baselines)
        return error_set(error, EINVAL, "--baselines takes no lists; give one value for each");
    return 0;
}

int replay_options_parse(struct replay_options *options, int argc, char **argv, struct error *error)
{
    *options =
        (struct replay_options){.seed = 1, .region_bytes = 16 * MIB, .common = PLAY_ON_ONE_HDD};
    struct option known[AXIS_COUNT + ARRAY_LENGTH(plain_options) + 1] = {0};
    for (unsigned kind = 0; kind < AXIS_COUNT; kind++) {
        known[kind] = (struct option){axis_name(kind), required_argument, NULL, OPTION_AXIS + kind};
        options->axes[kind] =
            (struct axis){{kind < AXIS_POLICIES ? size_axes[kind].fallback : 0}, .count = 1};
    }
    for (size_t i = 0; i < ARRAY_LENGTH(plain_options); i++) {
        const struct plain_option *plain = &plain_options[i];
        known[AXIS_COUNT + i] = (struct option){
            plain->name, plain->value ? required_argument : no_argument, NULL, plain->code};
    }

    optind = 0;
    for (int code, index = 0; (code = getopt_long(argc, argv, ":h", known, &index)) != -1;) {
        if (code == ':')
            return error_set(error, EINVAL, "%s needs a value", argv[optind - 1]);
        if (code == '?' && optopt && optopt < OPTION_AXIS)
            return error_set(error, EINVAL, "-%c is not an option", optopt);
        if (code == '?')
            return error_set(error, EINVAL, "%s is not an option", argv[optind - 1]);
        if (apply(options, code == 'h' ? OPTION_HELP : code, optarg, error))
            return error_prefix(error, "--%s", known[index].name);
    }
    return options->help ? 0 : finish(options, argc - optind, argv + optind, error);
}
