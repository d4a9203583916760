/* Draws HDD time: lines over a size that was swept, or else a bar for each run. */
#include <math.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "replay/sweep.h"

#define PLOT_WIDTH 520
#define PLOT_HEIGHT 300
#define TOP 56
#define MARGIN 72
#define ROW_HEIGHT 22
#define CHARACTER_WIDTH 7
#define INK "#222"
#define GREY "#888"

/* They stay apart for colour-blind readers too. */
static const char *const colours[] = {"#0072b2", "#d55e00", "#009e73",
                                      "#cc79a7", "#e69f00", "#56b4e9"};
static const char *const dashes[] = {"none", "7 3", "2 3"};

static void put_text(FILE *to, double x, double y, const char *anchor, const char *text)
{
    fprintf(to, "<text x='%.1f' y='%.1f' text-anchor='%s'>%s</text>\n", x, y, anchor, text);
}

static void put_number(FILE *to, double x, double y, const char *anchor, double number)
{
    char text[32];
    snprintf(text, sizeof text, number >= 1000 ? "%.0f" : "%.3g", number);
    put_text(to, x, y, anchor, text);
}

/* A file's name may be in any encoding. XML takes UTF-8, less the controls, U+FFFE and U+FFFF. */
static void put_name(FILE *to, const char *name)
{
    while (*name) {
        size_t length = text_character_bytes(name);
        if (!length || text_is_control(name) || !strncmp(name, "\xef\xbf\xbe", 3) ||
            !strncmp(name, "\xef\xbf\xbf", 3))
            fputc('?', to);
        else if (strchr("<>&", *name))
            fprintf(to, "&#%d;", *name);
        else
            fwrite(name, 1, length, to);
        name += length ? length : 1;
    }
}

static void begin(const struct sweep *sweep, size_t width, size_t height, FILE *to)
{
    fprintf(to,
            "<svg xmlns='http://www.w3.org/2000/svg' width='%zu' height='%zu' viewBox='0 0 %zu %zu'"
            " font-family='sans-serif' font-size='12' fill='" INK "'>\n"
            "<rect width='100%%' height='100%%' fill='white'/>\n"
            "<text x='16' y='24' font-size='15' font-weight='bold'>",
            width, height, width, height);
    const char *slash = strrchr(sweep->name, '/');
    put_name(to, slash ? slash + 1 : sweep->name);
    fprintf(to,
            "</text>\n<text x='16' y='42'>Seconds for which the HDD is busy; with no cache, "
            "%.1f</text>\n",
            disk_seconds(&sweep->uncached));
}

static double longest_seconds(const struct sweep *sweep)
{
    double longest = 0.001;
    for (size_t i = 0; i < sweep->count; i++)
        longest = fmax(longest, disk_seconds(&sweep->runs[i].result));
    return longest;
}

static size_t label_width(const struct sweep *sweep, enum axis_kind except)
{
    size_t longest = 0;
    for (size_t i = 0; i < sweep->count; i++)
        longest = max_u64(longest, strlen(sweep_label(sweep, &sweep->runs[i], except).text));
    return longest * CHARACTER_WIDTH;
}

static void draw_bars(const struct sweep *sweep, FILE *to)
{
    size_t left = 24 + label_width(sweep, AXIS_COUNT);
    double scale = PLOT_WIDTH / longest_seconds(sweep);
    begin(sweep, left + PLOT_WIDTH + MARGIN, TOP + (sweep->count + 1) * ROW_HEIGHT, to);
    for (size_t i = 0; i < sweep->count; i++) {
        double y = TOP + (double)i * ROW_HEIGHT, seconds = disk_seconds(&sweep->runs[i].result);
        put_text(to, (double)left - 8, y + 12, "end",
                 sweep_label(sweep, &sweep->runs[i], AXIS_COUNT).text);
        fprintf(to, "<rect x='%zu' y='%.1f' width='%.1f' height='16' fill='%s'/>\n", left, y,
                seconds * scale, sweep->baselines && i ? GREY : colours[0]);
        put_number(to, (double)left + seconds * scale + 6, y + 12, "start", seconds);
    }
}

/* Draws the grid, and returns the seconds at its top. */
static double draw_grid(double longest, FILE *to)
{
    double step = pow(10, floor(log10(longest / 3)));
    step *= longest / step > 15 ? 5 : longest / step > 7 ? 2 : 1;
    unsigned lines = (unsigned)ceil(longest / step);
    for (unsigned i = 0; i <= lines; i++) {
        double y = TOP + PLOT_HEIGHT - PLOT_HEIGHT * (double)i / lines;
        fprintf(to, "<path d='M%d %.1fh%d' stroke='%s'/>\n", MARGIN, y, PLOT_WIDTH,
                i ? "#ddd" : GREY);
        put_number(to, MARGIN - 8, y + 4, "end", i * step);
    }
    return lines * step;
}

static bool share_a_line(const struct sweep_run *a, const struct sweep_run *b, enum axis_kind along)
{
    for (unsigned kind = 0; kind < AXIS_COUNT; kind++)
        if (kind != along && a->values[kind] != b->values[kind])
            return false;
    return true;
}

/* The runs on one line, by rising size. Returns how many, or 0 if `first` is not the first. */
static unsigned gather_line(const struct sweep *sweep, size_t first, enum axis_kind along,
                            const struct sweep_run *line[SWEEP_VALUES_MAX])
{
    unsigned count = 0;
    for (size_t i = 0; i < sweep->count && count < SWEEP_VALUES_MAX; i++) {
        const struct sweep_run *run = &sweep->runs[i];
        if (!share_a_line(run, &sweep->runs[first], along))
            continue;
        if (i < first)
            return 0;
        unsigned at = count++;
        for (; at > 0 && line[at - 1]->values[along] > run->values[along]; at--)
            line[at] = line[at - 1];
        line[at] = run;
    }
    return count;
}

static double x_of(unsigned index, unsigned count)
{
    return MARGIN + PLOT_WIDTH * (index + 0.5) / count;
}

static void draw_line(const struct sweep_run *const *line, unsigned count, double top_seconds,
                      size_t number, FILE *to)
{
    const char *colour = colours[number % ARRAY_LENGTH(colours)];
    double ys[SWEEP_VALUES_MAX];
    fprintf(to, "<path fill='none' stroke='%s' stroke-width='2' stroke-dasharray='%s' d='", colour,
            dashes[number / ARRAY_LENGTH(colours) % ARRAY_LENGTH(dashes)]);
    for (unsigned i = 0; i < count; i++) {
        ys[i] = TOP + PLOT_HEIGHT * (1 - disk_seconds(&line[i]->result) / top_seconds);
        fprintf(to, "%c%.1f %.1f", i ? 'L' : 'M', x_of(i, count), ys[i]);
    }
    /* The same stroke makes the mark in the legend. */
    fprintf(to, "M%d %zuh24'/>\n", MARGIN + PLOT_WIDTH + 16, TOP + 8 + number * ROW_HEIGHT);
    for (unsigned i = 0; i < count; i++)
        fprintf(to,
                "<circle cx='%.1f' cy='%.1f' r='3.5' fill='%s'><title>%.1f s</title></circle>\n",
                x_of(i, count), ys[i], colour, disk_seconds(&line[i]->result));
}

static void draw_lines(const struct sweep *sweep, enum axis_kind along, FILE *to)
{
    const struct sweep_run *line[SWEEP_VALUES_MAX];
    unsigned points = gather_line(sweep, 0, along, line);
    size_t legend_height = sweep->count / max_u64(points, 1) * ROW_HEIGHT;
    begin(sweep, MARGIN + PLOT_WIDTH + 64 + label_width(sweep, along),
          TOP + max_u64(PLOT_HEIGHT, legend_height) + 52, to);
    double top_seconds = draw_grid(longest_seconds(sweep), to);
    for (unsigned i = 0; i < points; i++)
        put_text(to, x_of(i, points), TOP + PLOT_HEIGHT + (points > 8 && i % 2 ? 30 : 17), "middle",
                 sweep_value_text(line[i], along).text);
    put_text(to, MARGIN + PLOT_WIDTH / 2.0, TOP + PLOT_HEIGHT + 44, "middle", axis_name(along));

    for (size_t first = 0, number = 0; first < sweep->count; first++) {
        unsigned count = gather_line(sweep, first, along, line);
        if (count == 0)
            continue;
        draw_line(line, count, top_seconds, number, to);
        put_text(to, MARGIN + PLOT_WIDTH + 48, TOP + 12 + (double)number++ * ROW_HEIGHT, "start",
                 sweep_label(sweep, line[0], along).text);
    }
}

void chart_draw(const struct sweep *sweep, FILE *to)
{
    enum axis_kind along = AXIS_COUNT;
    unsigned most_points = 1;
    for (unsigned kind = 0; kind < AXIS_POLICIES; kind++) {
        const struct sweep_run *line[SWEEP_VALUES_MAX];
        unsigned points = sweep->varies[kind] ? gather_line(sweep, 0, kind, line) : 0;
        if (points > most_points) {
            most_points = points;
            along = kind;
        }
    }
    if (along == AXIS_COUNT)
        draw_bars(sweep, to);
    else
        draw_lines(sweep, along, to);
    fputs("</svg>\n", to);
}
