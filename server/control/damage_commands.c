#include <inttypes.h>

#include "cache/admin/damage.h"
#include "server/control/call.h"

int command_pool_damage(struct call *call)
{
    struct damage_list damage;
    int result = storage_list_damage(call->storage, call->count ? call->arguments[0] : NULL,
                                     &damage, &call->error);
    json_t *list = record_put_list(call->data, "ranges");

    for (size_t i = 0; !result && i < damage.count; i++) {
        json_t *record = record_append(list);
        record_put_text(record, "volume", damage.ranges[i].volume);
        /* These keys do not end in _bytes, so that the text gives them exactly. */
        record_put_number(record, "offset", damage.ranges[i].offset);
        record_put_number(record, "length", damage.ranges[i].length);
        record_put_text(record, "state", damage.ranges[i].is_lost ? "lost" : "disputed");
    }
    free(damage.ranges);
    if (result)
        return result;
    record_put_flag(call->data, "complete", !damage.is_cut_short);
    record_put_number(call->data, "untried_blocks", damage.untried_blocks);

    if (damage.count)
        record_write_table(call->text, list, "volume offset length state");
    else
        fputs("no damage is known; `rank scrub` looks for it\n", call->text);
    if (damage.is_cut_short)
        fprintf(call->text,
                "only the first %d ranges are shown; `pool damage NAME` lists one volume\n",
                DAMAGE_RANGES_MAX);
    if (damage.untried_blocks)
        fprintf(call->text, "lost blocks that were not read again this time: %" PRIu64 "\n",
                damage.untried_blocks);
    return 0;
}
