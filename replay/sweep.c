#include "replay/sweep.h"

#include <string.h>

#include "base/memory.h"
#include "base/size.h"
#include "replay/runs.h"

static void list_combinations(struct sweep *sweep, const struct axis *axes)
{
    sweep->count = 1;
    for (unsigned kind = 0; kind < AXIS_COUNT; kind++) {
        sweep->count *= axes[kind].count;
        sweep->varies[kind] = axes[kind].count > 1;
    }
    sweep->runs = must_calloc(sweep->count, sizeof *sweep->runs);
    for (size_t i = 0; i < sweep->count; i++) {
        size_t rest = i;
        for (unsigned kind = AXIS_COUNT; kind-- > 0; rest /= axes[kind].count)
            sweep->runs[i].values[kind] = axes[kind].values[rest % axes[kind].count];
    }
}

static void list_baselines(struct sweep *sweep)
{
    sweep->runs =
        must_realloc(sweep->runs, POLICY_KIND_COUNT * POLICY_VARIANTS_MAX, sizeof *sweep->runs);
    for (unsigned kind = AXIS_POLICIES; kind < AXIS_COUNT; kind++) {
        sweep->varies[kind] = true;
        for (unsigned variant = 0; policy_infos[kind - AXIS_POLICIES].names[variant]; variant++) {
            if (variant == sweep->runs[0].values[kind])
                continue;
            sweep->runs[sweep->count] = sweep->runs[0];
            sweep->runs[sweep->count++].values[kind] = variant;
        }
    }
}

static struct play_setup setup_of(const struct sweep_run *run, struct play_setup setup)
{
    setup.ram_bytes = run->values[AXIS_RAM];
    setup.log_bytes = run->values[AXIS_SSD];
    setup.journal_bytes = run->values[AXIS_JOURNAL];
    for (unsigned kind = 0; kind < POLICY_KIND_COUNT; kind++)
        setup.policies.variants[kind] = run->values[AXIS_POLICIES + kind];
    return setup;
}

int sweep_play(struct sweep *sweep, const struct replay_options *options, const struct trace *trace,
               struct progress *progress, struct error *error)
{
    *sweep = (struct sweep){
        .name = options->path ? options->path : options->workload->name,
        .trace = trace,
        .common = &options->common,
        .baselines = options->baselines,
    };
    list_combinations(sweep, options->axes);
    if (sweep->baselines)
        list_baselines(sweep);

    /* The run with no cache comes last. */
    size_t count = sweep->count;
    AUTO_FREE struct play_setup *setups = must_calloc(count + 1, sizeof *setups);
    AUTO_FREE struct play_result *results = must_calloc(count + 1, sizeof *results);
    for (size_t i = 0; i < count; i++)
        setups[i] = setup_of(&sweep->runs[i], options->common);
    setups[count] = options->common;
    setups[count].uncached = true;

    int result = runs_play(trace, setups, count + 1, progress, results, error);
    for (size_t i = 0; i < count; i++)
        sweep->runs[i].result = results[i];
    sweep->uncached = results[count];
    return result;
}

struct run_text sweep_value_text(const struct sweep_run *run, enum axis_kind kind)
{
    struct run_text value;
    struct size_text size = size_format(run->values[kind]);
    const char *text = run->values[kind] ? size.text : "none";
    if (kind >= AXIS_POLICIES)
        text = policy_infos[kind - AXIS_POLICIES].names[run->values[kind]];
    snprintf(value.text, sizeof value.text, "%s", text);
    return value;
}

struct run_text sweep_label(const struct sweep *sweep, const struct sweep_run *run,
                            enum axis_kind except)
{
    struct run_text label = {""};
    for (unsigned kind = 0; kind < AXIS_COUNT; kind++) {
        if (kind == except || !sweep->varies[kind] ||
            (sweep->baselines && run->values[kind] == sweep->runs[0].values[kind]))
            continue;
        size_t used = strlen(label.text);
        snprintf(label.text + used, sizeof label.text - used, "%s%s %.20s", used ? ", " : "",
                 axis_name(kind), sweep_value_text(run, kind).text);
    }
    if (!label.text[0])
        snprintf(label.text, sizeof label.text, sweep->baselines ? "as given" : "cached");
    return label;
}
