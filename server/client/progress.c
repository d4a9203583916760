#include "server/client/progress.h"

#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/duration.h"
#include "base/size.h"
#include "server/control/record.h"

#define REDRAW_US 250000
#define BAR_WIDTH_MIN 8
#define BAR_WIDTH_MAX 52

void progress_bar(char *bar, unsigned width, double percent)
{
    unsigned filled = (unsigned)min_u64((uint64_t)(percent * (width - 2) / 100 + 0.5), width - 2);
    memset(bar, '.', width);
    memset(bar + 1, '#', filled);
    bar[0] = '[';
    bar[width - 1] = ']';
    bar[width] = '\0';
}

/* All tasks make one bar, since a single line can be redrawn on any terminal. */
static void draw(const json_t *ranks)
{
    uint64_t done_bytes = 0, total_bytes = 0, left_s = 0;
    char title[96] = "starting", figures[96], bar[BAR_WIDTH_MAX + 1] = "", line[256];
    size_t i, tasks = 0;
    json_t *rank;

    json_array_foreach (ranks, i, rank) {
        if (!record_text(rank, "task"))
            continue;
        done_bytes += record_number(rank, "task_done_bytes");
        total_bytes += record_number(rank, "task_total_bytes");
        left_s = max_u64(left_s, record_number(rank, "time_left_s"));
        if (++tasks == 1)
            snprintf(title, sizeof title, "%s %s", record_text(rank, "task"),
                     record_text(rank, "name"));
        else
            snprintf(title, sizeof title, "%zu ranks", tasks);
    }

    struct winsize window;
    int width = !ioctl(STDERR_FILENO, TIOCGWINSZ, &window) && window.ws_col ? window.ws_col : 80;
    double percent = total_bytes ? 100.0 * (double)done_bytes / (double)total_bytes : 0;
    snprintf(figures, sizeof figures, "%3.0f%% of %s, %6s left", percent,
             size_format(total_bytes).text, duration_format(left_s).text);
    int room = width - 3 - (int)strlen(title) - (int)strlen(figures);
    if (room >= BAR_WIDTH_MIN)
        progress_bar(bar, (unsigned)min_u64((uint64_t)room, BAR_WIDTH_MAX), percent);
    snprintf(line, sizeof line, "%s %s %s", title, bar, figures);
    fprintf(stderr, "\r%.*s\033[K", width - 1, line);
}

int progress_follow(struct link *link, struct error *error)
{
    bool busy = true, drawn = false;
    int result = 0;

    for (json_t *status; busy && !(result = link_request_json(link, "status", &status, error));) {
        busy = json_is_true(json_object_get(status, "busy"));
        if (busy) {
            draw(json_object_get(status, "ranks"));
            drawn = true;
            usleep(REDRAW_US);
        }
        json_decref(status);
    }
    if (drawn)
        fputs("\r\033[K", stderr);
    return result;
}
