/* An event loop on a thread of its own, and the way in for other threads. */
#pragma once

struct loop;

/* Lives in the poster's own structure, and may be posted again once it runs. */
struct loop_task {
    struct loop_task *next;
    void (*run)(struct loop_task *task);
};

/*
 * Runs `task` on the loop, in order of posting, and never before this returns if the caller is the
 * loop itself. Any thread may post. It takes no lock, and makes a system call only if the loop
 * sleeps; the replies of all tasks that run together leave in one send.
 */
void loop_post(struct loop *loop, struct loop_task *task, void (*run)(struct loop_task *task));
