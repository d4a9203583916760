/* A client: it opens a volume, keeps some requests in flight, and leaves with or without them. */
#include <inttypes.h>
#include <string.h>

#include "base/bytes.h"
#include "base/list.h"
#include "base/memory.h"
#include "sim/scheduler.h"
#include "tests/simulator/actors.h"
#include "tests/simulator/inventory.h"
#include "tests/simulator/transfer.h"

#define TRANSFER_BYTES_MAX MIB
#define CANCEL_PATIENCE_NS (5 * NS_PER_S) /* a simulated thread can be held up for a while */

struct client {
    struct subject subject;
    struct volume *volume;
    uint64_t cursor; /* where its last request ended */

    struct mutex lock;
    struct condition changed;
    struct list jobs;
    unsigned unanswered;
};

struct job {
    struct list link, writes_link;
    struct client *client;
    struct volume_request request;
    uint64_t began;
    struct change *change;
    bool is_edit, is_answered, is_cancelled, must_mismatch;
};

/* Of all clients. An edit depends on what the sector holds, so it keeps other writes away. */
static struct list writes_under_way = {&writes_under_way, &writes_under_way};

void clients_lose_process(void)
{
    list_init(&writes_under_way);
}

static bool is_in_the_way(const struct job *job)
{
    uint64_t first = job->request.offset / SECTOR_BYTES;
    uint64_t end = divide_up(job->request.offset + job->request.length, SECTOR_BYTES);

    list_for_each (link, &writes_under_way) {
        const struct job *other = container_of(link, struct job, writes_link);
        if ((job->is_edit || other->is_edit) &&
            other->client->subject.image == job->client->subject.image &&
            other->request.offset / SECTOR_BYTES < end &&
            divide_up(other->request.offset + other->request.length, SECTOR_BYTES) > first)
            return true;
    }
    return false;
}

static void judge_write(struct job *job)
{
    const struct volume_request *request = &job->request;
    const struct subject *subject = &job->client->subject;
    struct change *change = job->change;

    change->ended = moment_now();
    change->submitted = min_u64(change->submitted, change->ended);
    change->took_effect = !request->error;
    change->is_void = request->error == -EROFS || job->must_mismatch;
    change->is_durable = !request->error && (request->flags & VOLUME_FUA ||
                                             subject->manners->syncs_since < job->began);
    expect(request->error || !job->must_mismatch, "a comparison missed a difference");
}

static void judge(struct job *job)
{
    const struct volume_request *request = &job->request;
    const struct subject *subject = &job->client->subject;

    sim_note((uint64_t)request->error ^ request->offset << 8);
    list_remove(&job->writes_link);
    if (job->change)
        judge_write(job);

    if (request->error == -ECANCELED && job->is_cancelled)
        world.tally->cancellations++;
    else if (request->error == -EROFS)
        expect(job->began < subject->manners->read_only_until, "%s refused a write",
               subject->name.text);
    else if (request->error != -EILSEQ || !job->must_mismatch)
        transfer_judge(request, subject->name.text, job->began);

    if (request->operation == VOLUME_FLUSH && !request->error)
        image_flush(subject->image, job->began);
    if (request->operation == VOLUME_READ && !request->error) {
        image_expect(subject->image, subject->name.text, job->began, request->offset,
                     request->length, request->data);
        if (subject->origin)
            image_settle(subject->image, request->offset, request->length, request->data, true);
    }
    if (request->operation == VOLUME_READ)
        reading_end(job->began);
}

static void on_answer(struct volume_request *request)
{
    struct job *job = container_of(request, struct job, request);
    struct client *client = job->client;

    expect(!job->is_answered, "a request was answered twice");
    judge(job);
    SCOPED_LOCK(&client->lock);
    job->is_answered = true;
    client->unanswered--;
    condition_signal(&client->changed);
}

static void submit(struct job *job)
{
    struct client *client = job->client;

    world.tally->requests++;
    list_append(&client->jobs, &job->link);
    client->unanswered++;
    job->request.done = on_answer;
    bool is_done = volume_submit(client->volume, &job->request);
    if (job->change)
        job->change->submitted = min_u64(job->change->submitted, moment_now());
    if (is_done)
        on_answer(&job->request);
}

static void job_free(struct job *job)
{
    list_remove(&job->link);
    list_remove(&job->writes_link);
    free(job->request.data);
    free(job);
}

/* False if the deadline passes with more than `most` requests unanswered. */
static bool await_answers(struct client *client, unsigned most, uint64_t deadline_ns)
{
    SCOPED_LOCK(&client->lock);
    while (client->unanswered > most)
        if (!condition_wait_until(&client->changed, &client->lock, deadline_ns))
            break;
    list_for_each_safe (link, &client->jobs)
        if (container_of(link, struct job, link)->is_answered)
            job_free(container_of(link, struct job, link));
    return client->unanswered <= most;
}

static void cancel_all(struct client *client)
{
    list_for_each (link, &client->jobs) {
        struct job *job = container_of(link, struct job, link);
        job->is_cancelled = true;
        volume_cancel(&job->request);
    }
    if (!await_answers(client, 0, clock_now_ns() + CANCEL_PATIENCE_NS)) {
        sim_describe_threads();
        broken("a cancelled request of %s does not end", client->subject.name.text);
    }
}

/* A range of whole sectors inside a region and the volume. It may be empty. */
static struct region pick_range(struct client *client, uint64_t most_bytes)
{
    const struct region *regions;
    size_t count = regions_list(&regions);
    struct region region = regions[below(count)];
    uint64_t unit = ONE_OF(uint64_t, SECTOR_BYTES, SEGMENT_BYTES, SEGMENT_BYTES, TRACK_BYTES);
    /* A small part is hot, so that requests meet. */
    uint64_t offset = region.offset + round_down(any_scale(region.length) - 1, unit);

    if (chance(50))
        offset = region.offset + round_down(below(region.length), unit);
    for (size_t i = 0, goes_on = chance(35); goes_on && i < count; i++)
        if (client->cursor - regions[i].offset < regions[i].length) {
            region = regions[i];
            offset = client->cursor;
        }
    uint64_t end = min_u64(region.offset + region.length, volume_size(client->volume));
    uint64_t length =
        round_up(any_scale(chance(80) ? min_u64(most_bytes, 2 * TRACK_BYTES) : most_bytes), unit);
    length = offset < end ? min_u64(min_u64(length, most_bytes), end - offset) : 0;
    client->cursor = offset + length;
    return (struct region){offset, length};
}

static struct job *job_create(struct client *client, enum volume_operation operation,
                              struct region range, size_t data_bytes)
{
    struct job *job = must_calloc(1, sizeof *job);
    *job = (struct job){
        .client = client,
        .request = {.operation = operation, .offset = range.offset, .length = range.length},
        .began = operation == VOLUME_READ ? reading_begin() : moment_now(),
    };
    job->request.data = must_realloc(NULL, data_bytes + 1, 1);
    list_init(&job->link);
    list_init(&job->writes_link);
    return job;
}

/* Noise, data that compresses, or zeros. */
static void paint(uint8_t *data, size_t length)
{
    size_t noisy = ONE_OF(size_t, SECTOR_BYTES, SECTOR_BYTES, 256, 96, 16, 16, 0);
    struct prng noise = {prng_next(&world.prng)};

    memset(data, 0, length);
    for (size_t sector = 0; sector < length; sector += SECTOR_BYTES)
        for (size_t at = sector; at < sector + noisy && at + 8 <= length; at += 8)
            store_le64(data + at, prng_next(&noise));
}

/* False, having freed the job, if it cannot be made now. */
static bool take_range(struct job *job)
{
    if (!job->request.length || is_in_the_way(job)) {
        job_free(job);
        return false;
    }
    list_append(&writes_under_way, &job->writes_link);
    return true;
}

static void begin_change(struct job *job, struct region sectors, const uint8_t *contents)
{
    struct image *image = job->client->subject.image;
    job->request.flags |= chance(world.habits.flush_percent) ? VOLUME_FUA : 0;
    job->change = image_begin_change(image);
    job->began = job->change->began;
    image_write(image, job->change, sectors.offset, sectors.length, contents);
}

static struct job *prepare_write(struct client *client)
{
    struct region range = pick_range(client, TRANSFER_BYTES_MAX);
    struct job *job = job_create(client, VOLUME_WRITE, range, range.length);
    if (!take_range(job))
        return NULL;
    paint(job->request.data, range.length);
    begin_change(job, range, job->request.data);
    return job;
}

static void write_plainly(struct client *client)
{
    struct job *job = prepare_write(client);
    if (job)
        submit(job);
}

static void write_in_pieces(struct client *client)
{
    struct job *job = prepare_write(client);
    if (!job)
        return;
    struct volume_request *whole = &job->request;
    struct volume_claim claim = {.offset = whole->offset, .length = whole->length};

    volume_claim(client->volume, &claim);
    job->change->submitted = moment_now();
    for (uint64_t done = 0, length; done < whole->length && !whole->error; done += length) {
        length = min_u64(round_up(any_scale(whole->length), SECTOR_BYTES), whole->length - done);
        struct volume_request piece = {.operation = VOLUME_WRITE,
                                       .flags = whole->flags | (done ? VOLUME_CONTINUES : 0),
                                       .offset = whole->offset + done,
                                       .length = length,
                                       .data = (uint8_t *)whole->data + done,
                                       .claim = &claim};
        world.tally->requests++;
        whole->error = transfer_perform(client->volume, &piece);
    }
    bool may_be_half_done = whole->error == -EROFS;
    judge(job);
    job->change->is_void &= !may_be_half_done;
    volume_release_claim(client->volume, &claim);
    job_free(job);
}

static void zero(struct client *client)
{
    struct region range = pick_range(client, 4 * MIB);
    bool keeps_space = chance(25);

    if (!keeps_space && range.length && chance(8)) {
        uint64_t end = chance(50) ? volume_size(client->volume) : range.offset + range.length;
        range.offset = chance(50) ? 0 : range.offset;
        range.length = end - range.offset;
    }
    struct job *job = job_create(client, VOLUME_ZERO, range, 0);
    if (!take_range(job))
        return;
    job->request.flags = keeps_space ? VOLUME_KEEP_SPACE : 0;
    begin_change(job, range, NULL);
    submit(job);
}

/* Turns `sectors` from the old contents into the new, and fills in the request's data. */
static void plan_edit(struct job *job, uint8_t *sectors)
{
    struct volume_request *request = &job->request;
    uint8_t *data = request->data, *target = sectors + request->offset % SECTOR_BYTES;

    if (request->operation == VOLUME_COMPARE_AND_WRITE) {
        memcpy(data, sectors, SECTOR_BYTES);
        job->must_mismatch = chance(30);
        data[below(SECTOR_BYTES)] ^= job->must_mismatch;
        data += SECTOR_BYTES;
    }
    paint(data, request->length);
    for (size_t i = 0; i < request->length; i++)
        target[i] = request->operation == VOLUME_ZERO ? 0
                    : request->operation == VOLUME_OR ? target[i] | data[i]
                                                      : data[i];
}

/* A write whose result depends on what was there. */
static void edit(struct client *client)
{
    enum volume_operation operation = ONE_OF(enum volume_operation, VOLUME_WRITE, VOLUME_ZERO,
                                             VOLUME_OR, VOLUME_COMPARE_AND_WRITE);
    struct region sectors = pick_range(
        client, operation == VOLUME_COMPARE_AND_WRITE ? SECTOR_BYTES : 3 * SEGMENT_BYTES);
    struct region range = sectors;

    if (range.length && operation != VOLUME_COMPARE_AND_WRITE) {
        range.offset += below(SECTOR_BYTES / 2);
        range.length -= range.offset - sectors.offset + below(SECTOR_BYTES / 2);
    }
    struct job *job = job_create(client, operation, range, range.length + SECTOR_BYTES);
    job->is_edit = true;
    if (!take_range(job))
        return;
    AUTO_FREE uint8_t *contents = must_calloc(1, sectors.length);
    uint64_t began = moment_now();
    if (transfer_read(client->volume, sectors.offset, sectors.length, contents)) {
        job_free(job);
        return;
    }
    image_expect(client->subject.image, client->subject.name.text, began, sectors.offset,
                 sectors.length, contents);
    plan_edit(job, contents);
    begin_change(job, sectors, contents);
    submit(job);
}

/* As the protocols read. Pinned bytes must not change, whatever is written meanwhile. */
static bool read_pinned(struct job *job)
{
    struct volume_request *request = &job->request;
    struct iovec parts[VOLUME_PARTS_FOR(TRANSFER_BYTES_MAX + TRACK_BYTES)];
    size_t count = volume_read_pinned(job->client->volume, request->offset, request->length, parts);
    uint8_t *copy = request->data;

    if (!count)
        return false;
    for (size_t i = 0; i < count; i++)
        copy = mempcpy(copy, parts[i].iov_base, parts[i].iov_len);
    judge(job);
    if (chance(10))
        thread_sleep(any_scale(20 * NS_PER_MS));
    copy = request->data;
    for (size_t i = 0; i < count; copy += parts[i++].iov_len) {
        expect(!memcmp(copy, parts[i].iov_base, parts[i].iov_len), "a pinned page has changed");
        volume_unpin(parts[i].iov_base);
    }
    world.tally->requests++;
    job_free(job);
    return true;
}

static void read_somewhere(struct client *client)
{
    struct region range = pick_range(client, TRANSFER_BYTES_MAX);
    if (!range.length)
        return;
    if (chance(10))
        range.length =
            min_u64(range.length + below(TRACK_BYTES), volume_size(client->volume) - range.offset);
    if (chance(5)) {
        uint64_t skipped = below(min_u64(range.length, SECTOR_BYTES));
        range = (struct region){range.offset + skipped, range.length - skipped};
    }
    if (chance(3)) {
        submit(job_create(client, VOLUME_PREFETCH, range, 0));
        return;
    }
    struct job *job = job_create(client, VOLUME_READ, range, range.length);
    if (chance(20) || !read_pinned(job))
        submit(job);
}

static void look_for_holes(struct client *client)
{
    struct region range = pick_range(client, 16 * MIB);
    struct volume_extent extents[16];
    if (!range.length)
        return;

    uint64_t began = reading_begin();
    size_t count = volume_allocation(client->volume, range.offset, range.length, extents,
                                     between(1, ARRAY_LENGTH(extents)));
    for (size_t i = 0; i < count; range.offset += extents[i++].length)
        if (extents[i].flags & VOLUME_EXTENT_HOLE)
            image_expect(client->subject.image, "a hole", began, range.offset, extents[i].length,
                         NULL);
    reading_end(began);
}

static void make_request(struct client *client)
{
    uint64_t kind = below(100);

    if (client->subject.origin || !chance(world.habits.write_percent))
        (kind < 4 ? look_for_holes : read_somewhere)(client);
    else if (chance(world.habits.flush_percent))
        submit(job_create(client, VOLUME_FLUSH, (struct region){0}, 0));
    else
        (kind < 10 ? zero : kind < 18 ? edit : kind < 22 ? write_in_pieces : write_plainly)(client);
}

static void visit(struct client *client, uint64_t requests)
{
    uint64_t think_ns = chance(50) ? world.habits.think_ns : 0;
    bool is_impatient = chance(world.habits.cancel_percent);
    unsigned depth = (unsigned)between(1, world.habits.queue_depth);

    while (requests--) {
        make_request(client);
        uint64_t deadline_ns =
            is_impatient ? clock_now_ns() + any_scale(2 * NS_PER_S) : DEADLINE_NEVER;
        if (!await_answers(client, depth - 1, deadline_ns))
            cancel_all(client);
        if (think_ns)
            thread_sleep(any_scale(think_ns));
    }
    if (is_impatient)
        cancel_all(client);
    await_answers(client, 0, DEADLINE_NEVER);
}

void *client_run(void *unused)
{
    struct client *client = must_calloc(1, sizeof *client);

    (void)unused;
    mutex_init(&client->lock);
    condition_init(&client->changed);
    list_init(&client->jobs);
    for (uint64_t left = between(1, world.habits.requests_per_life), requests; left;
         left -= requests) {
        const struct subject *wanted = inventory_pick(chance(15));
        requests = min_u64(between(1, 60), left);
        if (wanted && inventory_open(wanted, &client->subject, &client->volume)) {
            visit(client, requests);
            volume_close(client->volume);
        } else {
            requests = 1;
            thread_sleep(any_scale(100 * NS_PER_MS));
        }
    }
    condition_destroy(&client->changed);
    mutex_destroy(&client->lock);
    free(client);
    return NULL;
}
