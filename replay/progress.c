#include "replay/progress.h"

#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"

#define TERMINAL_PERIOD_NS (200 * NS_PER_MS)
#define LOG_PERIOD_NS (5 * NS_PER_S)
#define WIPE_LINE "\r\033[K"

void progress_init(struct progress *progress, bool enabled)
{
    bool on_terminal = isatty(STDERR_FILENO);
    *progress = (struct progress){
        .enabled = enabled,
        .on_terminal = on_terminal,
        .next_ns = clock_now_ns() + (on_terminal ? NS_PER_S : LOG_PERIOD_NS),
    };
}

void progress_show(struct progress *progress, const char *what, uint64_t done, uint64_t total)
{
    uint64_t now_ns = clock_now_ns();
    if (!progress->enabled || now_ns < progress->next_ns)
        return;
    progress->next_ns = now_ns + (progress->on_terminal ? TERMINAL_PERIOD_NS : LOG_PERIOD_NS);
    progress->line_open = progress->on_terminal;
    fprintf(stderr, "%s%s", progress->on_terminal ? WIPE_LINE : "", what);
    if (total)
        fprintf(stderr, ": %.0f%%", 100 * (double)done / (double)total);
    if (!progress->on_terminal)
        fputc('\n', stderr);
}

void progress_end(struct progress *progress)
{
    if (progress->line_open)
        fputs(WIPE_LINE, stderr);
    progress->line_open = false;
}
