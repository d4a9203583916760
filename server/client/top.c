/* The terminal and the clock of `stridectl top`. */
#include "server/client/top.h"

#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"

#define ENTER_SCREEN "\033[?1049h\033[?25l"
#define LEAVE_SCREEN "\033[?25h\033[?1049l"
#define FIRST_INTERVAL_MS 250 /* so that the first screen is not long in coming */
#define UNBOUNDED 100000

static volatile sig_atomic_t told_to_quit;

static void on_signal(int number)
{
    if (number != SIGWINCH)
        told_to_quit = 1;
}

static int take_sample(struct link *link, struct top_sample *sample, struct error *error)
{
    json_decref(sample->status);
    json_decref(sample->stats);
    *sample = (struct top_sample){0};
    int result = link_request_json(link, "status", &sample->status, error);
    sample->taken_ns = clock_now_ns();
    return result ? result : link_request_json(link, "stats", &sample->stats, error);
}

/* Headings are the lines after a blank one. Nothing is cleared first, so nothing flickers. */
static void paint(const struct top_sample *before, const struct top_sample *now)
{
    struct winsize window;
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) || !window.ws_col || !window.ws_row)
        window = (struct winsize){.ws_row = 24, .ws_col = 80};
    AUTO_FREE char *text = NULL;
    size_t length;
    FILE *screen = open_memstream(&text, &length);
    if (!screen)
        return;
    top_draw(screen, before, now, window.ws_col, window.ws_row);
    if (fclose(screen))
        return;

    bool heading = false;
    char *rest = text;
    for (unsigned row = 1; row <= window.ws_row; row++) {
        const char *line = rest ? strsep(&rest, "\n") : "";
        printf("\033[%uH\033[K%s%s\033[m", row, heading ? "\033[1m" : "", line);
        heading = !*line;
    }
    fflush(stdout);
}

/* Returns at the deadline, or early for a key or a signal. */
static void pause_until(uint64_t deadline_ns, bool reads_keys)
{
    struct pollfd keyboard = {.fd = reads_keys ? STDIN_FILENO : -1, .events = POLLIN};
    uint64_t left_ns = deadline_ns - min_u64(deadline_ns, clock_now_ns());
    char key;

    if (poll(&keyboard, 1, (int)divide_up(left_ns, NS_PER_MS)) > 0 &&
        (read(STDIN_FILENO, &key, 1) != 1 || key == 'q' || key == 'Q' || key == CTRL('C')))
        told_to_quit = 1;
}

static int show(struct link *link, const struct client_options *options, bool on_terminal,
                bool reads_keys, struct error *error)
{
    uint64_t frames = options->frames || on_terminal ? options->frames : 1;
    struct top_sample samples[2] = {0};

    int result = take_sample(link, &samples[0], error);
    for (uint64_t frame = 0; !result && !told_to_quit && (!frames || frame < frames); frame++) {
        struct top_sample *before = &samples[frame % 2], *now = &samples[!(frame % 2)];
        uint64_t interval_ms = on_terminal && !frame
                                   ? min_u64(options->interval_ms, FIRST_INTERVAL_MS)
                                   : options->interval_ms;
        uint64_t deadline_ns = before->taken_ns + interval_ms * NS_PER_MS;
        while (!told_to_quit && clock_now_ns() < deadline_ns) {
            pause_until(deadline_ns, reads_keys);
            if (on_terminal && frame && clock_now_ns() < deadline_ns)
                paint(now, before); /* the last screen again: the window may have changed */
        }
        if (!told_to_quit)
            result = take_sample(link, now, error);
        if (told_to_quit || result)
            break;
        if (on_terminal) {
            paint(before, now);
            continue;
        }
        fputs(frame ? "\n" : "", stdout);
        top_draw(stdout, before, now, UNBOUNDED, UNBOUNDED);
        if (fflush(stdout))
            break;
    }
    for (size_t i = 0; i < ARRAY_LENGTH(samples); i++) {
        json_decref(samples[i].status);
        json_decref(samples[i].stats);
    }
    return result;
}

int top_run(struct link *link, const struct client_options *options, struct error *error)
{
    const char *type = getenv("TERM");
    bool on_terminal = isatty(STDOUT_FILENO) && !(type && !strcmp(type, "dumb"));
    struct termios saved;
    bool reads_keys = on_terminal && !tcgetattr(STDIN_FILENO, &saved);

    link_set_timeout(link, options->link.timeout_ms);
    if (reads_keys) {
        struct termios raw = saved;
        raw.c_lflag &= ~(tcflag_t)(ICANON | ECHO | ISIG);
        raw.c_cc[VMIN] = 1;
        reads_keys = !tcsetattr(STDIN_FILENO, TCSANOW, &raw);
    }
    if (on_terminal) {
        static const int numbers[] = {SIGINT, SIGTERM, SIGHUP, SIGWINCH};
        for (size_t i = 0; i < ARRAY_LENGTH(numbers); i++)
            sigaction(numbers[i], &(struct sigaction){.sa_handler = on_signal}, NULL);
        fputs(ENTER_SCREEN, stdout);
    }

    int result = show(link, options, on_terminal, reads_keys, error);
    if (on_terminal)
        fputs(LEAVE_SCREEN, stdout);
    fflush(stdout);
    if (reads_keys)
        tcsetattr(STDIN_FILENO, TCSAFLUSH, &saved);
    return result;
}
