/* What a task asks of the volume: a series of requests, one at a time. Most need only one. */
#pragma once

#include "server/iscsi/task.h"

/* False if it needs none, or has failed. */
bool iscsi_steps_begin(struct iscsi_task *task);
/* For each task that has begun them. */
void iscsi_steps_end(struct iscsi_task *task);
/* Fills in the task's request, bar its `done` and `context`. */
void iscsi_step_prepare(struct iscsi_task *task);
bool iscsi_step_is_last(const struct iscsi_task *task);
/* Takes the result of the request, which may fail or abort the task. */
void iscsi_step_complete(struct iscsi_task *task);
