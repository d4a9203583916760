#include "base/workers.h"

#include "base/memory.h"
#include "base/thread.h"

struct workers {
    char *name;
    unsigned most_threads;

    struct mutex lock; /* guards the rest */
    struct condition posted;
    struct list jobs;
    unsigned queued, idle, started;
    bool stopping;
    struct thread *threads;
};

static void *run_jobs(void *argument)
{
    struct workers *workers = argument;
    SCOPED_LOCK(&workers->lock);
    for (;;) {
        struct list *link = list_pop(&workers->jobs);
        if (link) {
            struct job *job = container_of(link, struct job, link);
            workers->queued--;
            mutex_unlock(&workers->lock);
            job->run(job);
            mutex_lock(&workers->lock);
        } else if (workers->stopping) {
            return NULL;
        } else {
            workers->idle++;
            condition_wait(&workers->posted, &workers->lock);
            workers->idle--;
        }
    }
}

struct workers *workers_create(const char *name, unsigned most_threads)
{
    struct workers *workers = must_calloc(1, sizeof *workers);
    workers->name = must_strdup(name);
    workers->most_threads = most_threads;
    workers->threads = must_calloc(most_threads, sizeof *workers->threads);
    mutex_init(&workers->lock);
    condition_init(&workers->posted);
    list_init(&workers->jobs);
    return workers;
}

void workers_post(struct workers *workers, struct job *job, void (*run)(struct job *job))
{
    job->run = run;
    SCOPED_LOCK(&workers->lock);
    list_append(&workers->jobs, &job->link);
    workers->queued++;
    if (workers->queued > workers->idle && workers->started < workers->most_threads &&
        !workers->stopping)
        workers->threads[workers->started++] = thread_start(workers->name, run_jobs, workers);
    condition_signal(&workers->posted);
}

void workers_destroy(struct workers *workers)
{
    mutex_lock(&workers->lock);
    workers->stopping = true;
    condition_broadcast(&workers->posted);
    mutex_unlock(&workers->lock);
    for (unsigned i = 0; i < workers->started; i++)
        thread_join(workers->threads[i]);
    condition_destroy(&workers->posted);
    mutex_destroy(&workers->lock);
    free(workers->threads);
    free(workers->name);
    free(workers);
}
