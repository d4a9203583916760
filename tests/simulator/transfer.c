#include "tests/simulator/transfer.h"

#include <inttypes.h>
#include <string.h>

void transfer_judge(const struct volume_request *request, const char *name, uint64_t began)
{
    bool takes_space = request->operation != VOLUME_READ && request->operation != VOLUME_FLUSH &&
                       request->operation != VOLUME_PREFETCH;

    if (request->error == -ENOSPC && takes_space && world.habits.is_tight)
        world.tally->refusals++;
    else if ((request->error == -EIO || (request->error == -ENOSPC && takes_space)) &&
             is_excused(began))
        world.tally->excused_errors++;
    else
        expect(
            !request->error, "operation %d on %s, for %" PRIu64 " bytes at %" PRIu64 ", failed: %s",
            request->operation, name, request->length, request->offset, strerror(-request->error));
}

static void pass_on(struct volume_request *request)
{
    completion_finish(request->context, request->error);
}

int transfer_perform(struct volume *volume, struct volume_request *request)
{
    struct completion completion;
    struct latch latch;

    latch_init(&latch);
    latch_expect(&latch, &completion);
    request->done = pass_on;
    request->context = &completion;
    if (volume_submit(volume, request))
        pass_on(request);
    int result = latch_finish(&latch);
    request->context = NULL;
    return result;
}

int transfer_read(struct volume *volume, uint64_t offset, uint64_t length, void *data)
{
    struct volume_request request = {
        .operation = VOLUME_READ, .offset = offset, .length = length, .data = data};
    uint64_t began = moment_now();

    transfer_perform(volume, &request);
    transfer_judge(&request, volume_name(volume), began);
    return request.error;
}
