/* Reading and writing. */
#include <stdlib.h>
#include <string.h>

#include "layer.h"

const struct neat_tlv *find_tag(const struct neat_tlv *tags, unsigned count, neat_tlv_tag tag,
                                neat_tlv_type type)
{
    while (tags && count--)
        if (tags[count].tag == tag && tags[count].type == type)
            return &tags[count];
    return NULL;
}

static void fill_read_tags(const struct neat_flow *flow, struct neat_tlv *tags, unsigned count)
{
    for (struct neat_tlv *tag = tags; tags && tag < tags + count; tag++) {
        switch (tag->tag) {
        case NEAT_TAG_TRANSPORT_STACK:
        case NEAT_TAG_STREAM_ID:
        case NEAT_TAG_PARTIAL_MESSAGE_RECEIVED:
        case NEAT_TAG_PARTIAL_SEQNUM:
        case NEAT_TAG_UNORDERED:
        case NEAT_TAG_UNORDERED_SEQNUM:
            tag->type = NEAT_TYPE_INTEGER;
            tag->value.integer = tag->tag == NEAT_TAG_TRANSPORT_STACK ? (int)flow->stack : 0;
            break;
        default:
            break;
        }
    }
}

neat_error_code neat_read(struct neat_ctx *ctx, struct neat_flow *flow, unsigned char *buffer, uint32_t amt,
                          uint32_t *actualAmt, struct neat_tlv optional[], unsigned int opt_count)
{
    if (actualAmt)
        *actualAmt = 0;
    if (!is_usable(ctx, flow) || !actualAmt || !buffer)
        return NEAT_ERROR_BAD_ARGUMENT;
    if (flow->stage != OPEN)
        return flow->stage == CONNECTING ? NEAT_ERROR_WOULD_BLOCK : NEAT_ERROR_IO;
    flow_fetch(flow);
    struct inbox_entry *entry = flow->inbox.first;
    if (!entry && !flow->inbox.has_ended)
        return flow->has_failed ? NEAT_ERROR_IO : NEAT_ERROR_WOULD_BLOCK;
    if (entry) {
        size_t left = entry->length - entry->taken, length = left < amt ? left : amt;
        if (length < left && flow->reads_whole_messages)
            return NEAT_ERROR_MESSAGE_TOO_BIG;
        memcpy(buffer, entry->bytes + entry->taken, length);
        entry->taken += length;
        flow->bytes_received += length;
        *actualAmt = (uint32_t)length;
        if (length == left)
            free(inbox_pop(&flow->inbox));
    }
    fill_read_tags(flow, optional, opt_count);
    dispatch_rearm(flow);
    return NEAT_OK;
}

neat_error_code neat_write(struct neat_ctx *ctx, struct neat_flow *flow, const unsigned char *buffer,
                           uint32_t amt, struct neat_tlv optional[], unsigned int opt_count)
{
    static const struct {
        neat_tlv_tag old;
        taps_tlv_tag native;
    } passed[] = {
        {NEAT_TAG_CONTEXT, TAPS_TAG_CONTEXT},
        {NEAT_TAG_STREAM_ID, TAPS_TAG_STREAM_ID},
        {NEAT_TAG_UNORDERED, TAPS_TAG_UNORDERED},
        {NEAT_TAG_PARTIAL_RELIABILITY_METHOD, TAPS_TAG_PARTIAL_RELIABILITY_METHOD},
        {NEAT_TAG_PARTIAL_RELIABILITY_VALUE, TAPS_TAG_PARTIAL_RELIABILITY_VALUE},
    };
    if (!is_usable(ctx, flow))
        return NEAT_ERROR_BAD_ARGUMENT;
    TAPS_OPTARGS_DECLARE(sizeof passed / sizeof *passed + 1);
    if (flow->ecn == ECN_CE && is_datagram(flow))
        TAPS_OPTARG_INT(TAPS_TAG_ECN, ECN_CE);
    for (size_t i = 0; i < sizeof passed / sizeof *passed; i++) {
        const struct neat_tlv *tag = find_tag(optional, opt_count, passed[i].old, NEAT_TYPE_INTEGER);
        bool is_stream = tag && tag->tag == NEAT_TAG_STREAM_ID;
        if (is_stream && tag->value.integer < 0)
            return NEAT_ERROR_BAD_ARGUMENT;
        /* Echo servers hand back the stream_id that they were given. */
        if (is_stream && tag->value.integer == (uint16_t)NEAT_INVALID_STREAM)
            continue;
        if (tag && (is_sctp(flow) || tag->tag == NEAT_TAG_CONTEXT))
            TAPS_OPTARG_INT(passed[i].native, tag->value.integer);
    }
    if (flow->ops.on_send_failure)
        notes_subscribe(flow);
    taps_error_code status =
        amt ? taps_write(ctx->host.taps, flow->native, buffer, amt, TAPS_OPTARGS, TAPS_OPTARGS_COUNT) : TAPS_OK;
    neat_error_code result = flow_result(flow, status);
    if (result != NEAT_OK)
        return result;
    flow->has_written = true;
    flow->bytes_sent += amt;
    if (!flow->is_draining && host_number(&ctx->host, flow->native, "bytesQueued") > 0) {
        flow->is_draining = true;
        notes_subscribe(flow);
    }
    return NEAT_OK;
}
