/* Uses pthreads directly: the locks of base/ log when they fail, and any of them may be held here.
 */
#include "server/daemon/log_queue.h"

#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"

#define LAST_LINES_WAIT_NS (2 * NS_PER_S)

static struct {
    pthread_mutex_t lock; /* never held across a write */
    pthread_cond_t filled;
    char ring[LOG_QUEUE_BYTES]; /* whole lines */
    uint64_t head, tail;        /* the bytes ever put in, and taken out */

    _Atomic uint64_t unfinished; /* lines in the ring or with the writer */
    _Atomic uint64_t dropped;
} queue = {.lock = PTHREAD_MUTEX_INITIALIZER, .filled = PTHREAD_COND_INITIALIZER};

/* Removes the oldest line and returns its length. The caller holds the lock. */
static size_t take_line(char line[LOG_LINE_BYTES_MAX])
{
    size_t length = 0;
    do
        line[length] = queue.ring[queue.tail++ % LOG_QUEUE_BYTES];
    while (line[length++] != '\n');
    return length;
}

static void put_line(const char *line, size_t length)
{
    char oldest[LOG_LINE_BYTES_MAX];

    pthread_mutex_lock(&queue.lock);
    queue.unfinished++;
    while (queue.head + length - queue.tail > LOG_QUEUE_BYTES) {
        take_line(oldest);
        queue.dropped++;
        queue.unfinished--;
    }
    for (size_t i = 0; i < length; i++)
        queue.ring[queue.head++ % LOG_QUEUE_BYTES] = line[i];
    pthread_mutex_unlock(&queue.lock);
    pthread_cond_signal(&queue.filled);
}

/* Other processes share stderr's flags, so they are left alone, and may include O_NONBLOCK. */
static bool write_whole(const char *text, size_t length)
{
    while (length) {
        ssize_t written = write(STDERR_FILENO, text, length);
        if (written > 0) {
            text += written;
            length -= (size_t)written;
        } else if (written < 0 && errno == EAGAIN) {
            (void)poll(&(struct pollfd){STDERR_FILENO, POLLOUT, 0}, 1, -1);
        } else if (written == 0 || errno != EINTR) {
            return false;
        }
    }
    return true;
}

static bool write_gap(uint64_t lines)
{
    char text[128];
    int length = snprintf(text, sizeof text,
                          "strided: warning: dropped %" PRIu64
                          " log line%s here, because stderr did not take them\n",
                          lines, lines == 1 ? "" : "s");
    return write_whole(text, (size_t)length);
}

static void *write_lines(void *unused)
{
    char line[LOG_LINE_BYTES_MAX];

    for (uint64_t announced = 0;; queue.unfinished--) {
        pthread_mutex_lock(&queue.lock);
        while (queue.head == queue.tail)
            pthread_cond_wait(&queue.filled, &queue.lock);
        size_t length = take_line(line);
        uint64_t dropped = queue.dropped;
        pthread_mutex_unlock(&queue.lock);

        if (dropped > announced && write_gap(dropped - announced))
            announced = dropped;
        if (!write_whole(line, length))
            queue.dropped++;
    }
    return unused;
}

/* Takes no lock, so a signal handler may call it. */
static void await_last_lines(void)
{
    uint64_t deadline_ns = clock_now_ns() + LAST_LINES_WAIT_NS;
    while (queue.unfinished && clock_now_ns() < deadline_ns)
        (void)poll(NULL, 0, 1);
}

/* For log_fatal() and failed assertions. The signal's own action is back in force by now. */
static void on_abort(int number)
{
    await_last_lines();
    (void)raise(number);
}

int log_queue_start(struct error *error)
{
    struct sigaction action = {.sa_handler = on_abort, .sa_flags = SA_RESETHAND};
    pthread_t writer;

    if (atexit(await_last_lines) || sigaction(SIGABRT, &action, NULL))
        return error_set(error, ENOMEM, "cannot arrange for the log's last lines to be written");
    int code = pthread_create(&writer, NULL, write_lines, NULL);
    if (code)
        return error_set(error, code, "cannot start the log's thread: %s", strerror(code));
    (void)pthread_setname_np(writer, "log");
    (void)pthread_detach(writer);
    log_divert(put_line);
    return 0;
}

uint64_t log_queue_dropped(void)
{
    return queue.dropped;
}
