#include "server/iscsi/steps.h"

#define SCRATCH_BYTES_MAX (256 * KIB)
/* PRE-FETCH is a hint, and one that names the whole disk must not empty the cache. */
#define PREFETCH_BYTES_MAX (32 * MIB)

static bool verifies(const struct iscsi_task *task)
{
    return task->command.action == SCSI_DO_VERIFY ||
           task->command.action == SCSI_DO_WRITE_AND_VERIFY;
}

size_t iscsi_task_scratch_needed(const struct iscsi_task *task)
{
    if (verifies(task) || task->command.action == SCSI_DO_WRITE_SAME)
        return min_u64(task->command.length, SCRATCH_BYTES_MAX);
    return 0;
}

static bool writes_zeros(const struct iscsi_task *task)
{
    return bytes_are_zero(task->data, task->command.data_out_bytes);
}

/* The pieces in which a command goes through its scratch buffer. */
static uint64_t piece_count(const struct iscsi_task *task)
{
    return divide_up(task->command.length, SCRATCH_BYTES_MAX);
}

static uint64_t count_steps(struct iscsi_task *task)
{
    const struct scsi_command *command = &task->command;
    size_t ranges;
    switch (command->action) {
    case SCSI_DO_FLUSH:
        return 1;
    case SCSI_DO_UNMAP:
        task->outcome = scsi_check_unmap(task->data, command->data_out_bytes,
                                         task->session->disk.blocks, &ranges);
        return ranges;
    case SCSI_DO_READ: /* with FUA, what is read must be durable */
        return command->length ? 1 + command->fua : 0;
    case SCSI_DO_WRITE:
    case SCSI_DO_OR:
    case SCSI_DO_COMPARE_AND_WRITE:
    case SCSI_DO_PREFETCH:
        return command->length > 0;
    case SCSI_DO_VERIFY:
        return piece_count(task);
    case SCSI_DO_WRITE_AND_VERIFY:
        return command->length ? 1 + piece_count(task) : 0;
    case SCSI_DO_WRITE_SAME:
        if (writes_zeros(task))
            return 1;
        for (size_t at = 0; at < task->scratch_bytes; at += SECTOR_BYTES)
            memcpy(task->scratch + at, task->data, SECTOR_BYTES);
        return piece_count(task);
    default:
        return 0;
    }
}

/* All steps of a write take their place in the volume's order now. */
static void claim_range(struct iscsi_task *task)
{
    uint64_t start = UINT64_MAX, end = 0;

    if (task->command.action == SCSI_DO_WRITE_SAME) {
        start = task->command.offset;
        end = start + task->command.length;
    }
    for (uint64_t i = 0; task->command.action == SCSI_DO_UNMAP && i < task->step_count; i++) {
        uint64_t offset, length;
        scsi_unmap_range(task->data, i, &offset, &length);
        if (length) {
            start = min_u64(start, offset);
            end = max_u64(end, offset + length);
        }
    }
    if (start >= end)
        return;
    task->claim = (struct volume_claim){.offset = start, .length = end - start};
    volume_claim(task->session->nexus.volume, &task->claim);
}

void iscsi_steps_end(struct iscsi_task *task)
{
    if (task->claim.length)
        volume_release_claim(task->session->nexus.volume, &task->claim);
}

bool iscsi_steps_begin(struct iscsi_task *task)
{
    task->step = 0;
    task->step_count = count_steps(task);
    if (task->step_count > 1)
        claim_range(task);
    return task->step_count > 0;
}

bool iscsi_step_is_last(const struct iscsi_task *task)
{
    return task->step + 1 == task->step_count;
}

static void aim_at_piece(struct iscsi_task *task, enum volume_operation operation, uint64_t piece)
{
    struct volume_request *request = &task->request;
    request->operation = operation;
    request->offset += piece * SCRATCH_BYTES_MAX;
    request->length = min_u64(request->length - piece * SCRATCH_BYTES_MAX, SCRATCH_BYTES_MAX);
    request->data = task->scratch;
}

static void aim_at_nothing(struct volume_request *request, enum volume_operation operation)
{
    request->operation = operation;
    request->offset = request->length = 0;
}

void iscsi_step_prepare(struct iscsi_task *task)
{
    const struct scsi_command *command = &task->command;
    struct volume_request *request = &task->request;
    request->operation = VOLUME_WRITE;
    request->flags = command->fua ? VOLUME_FUA : 0;
    request->offset = command->offset;
    request->length = command->length;
    request->data = task->data;
    request->claim = task->claim.length ? &task->claim : NULL;
    request->error = 0;

    switch (command->action) {
    case SCSI_DO_READ:
        request->operation = VOLUME_READ;
        if (!iscsi_step_is_last(task))
            aim_at_nothing(request, VOLUME_FLUSH);
        break;
    case SCSI_DO_FLUSH:
        aim_at_nothing(request, VOLUME_FLUSH);
        break;
    case SCSI_DO_OR:
        request->operation = VOLUME_OR;
        break;
    case SCSI_DO_COMPARE_AND_WRITE:
        request->operation = VOLUME_COMPARE_AND_WRITE;
        break;
    case SCSI_DO_PREFETCH:
        request->operation = VOLUME_PREFETCH;
        request->length = min_u64(request->length, PREFETCH_BYTES_MAX);
        break;
    case SCSI_DO_UNMAP:
        request->operation = VOLUME_ZERO;
        scsi_unmap_range(task->data, task->step, &request->offset, &request->length);
        break;
    case SCSI_DO_VERIFY:
        aim_at_piece(task, VOLUME_READ, task->step);
        break;
    case SCSI_DO_WRITE_AND_VERIFY:
        if (task->step > 0)
            aim_at_piece(task, VOLUME_READ, task->step - 1);
        break;
    case SCSI_DO_WRITE_SAME:
        if (!writes_zeros(task)) {
            aim_at_piece(task, VOLUME_WRITE, task->step);
            break;
        }
        request->operation = VOLUME_ZERO;
        request->flags |= command->unmap ? 0 : VOLUME_KEEP_SPACE;
        break;
    default:
        break;
    }
    if (request->operation == VOLUME_READ || request->operation == VOLUME_FLUSH)
        request->flags = 0;
    if (task->step > 0 && command->action != SCSI_DO_READ) /* whose first step is a flush */
        request->flags |= VOLUME_CONTINUES;
}

/* The data sent is the whole range, or one block that stands for each. */
static void compare(struct iscsi_task *task)
{
    uint64_t start = task->request.offset - task->command.offset;
    for (uint64_t at = 0; at < task->request.length; at += SECTOR_BYTES) {
        uint32_t sent_at = (start + at) % task->command.data_out_bytes;
        const uint8_t *sent = task->data + sent_at, *found = task->scratch + at;
        if (memcmp(sent, found, SECTOR_BYTES) == 0)
            continue;
        for (task->mismatch_at = sent_at; *sent++ == *found++;)
            task->mismatch_at++;
        task->outcome = SCSI_MISCOMPARE;
        return;
    }
}

void iscsi_step_complete(struct iscsi_task *task)
{
    const struct volume_request *request = &task->request;
    bool reads = request->operation == VOLUME_READ || request->operation == VOLUME_PREFETCH;
    task->step++;
    switch (request->error) {
    case 0:
        if (reads && task->command.compares && task->command.data_out_bytes)
            compare(task);
        break;
    case -EILSEQ:
        task->outcome = SCSI_MISCOMPARE;
        task->mismatch_at = request->mismatch_at;
        break;
    case -ENOSPC:
        task->outcome = SCSI_OUT_OF_SPACE;
        break;
    case -EROFS:
        task->outcome = SCSI_WRITE_PROTECTED;
        break;
    case -ECANCELED: /* the task is aborted already */
        break;
    case -ESHUTDOWN: /* an error would reach the guest; what is unanswered is sent again */
        task->abort = ABORT_SILENTLY;
        break;
    default:
        task->outcome = reads ? SCSI_READ_ERROR : SCSI_WRITE_ERROR;
    }
}
