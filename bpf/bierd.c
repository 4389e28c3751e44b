// The programs on the XDP hook.
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/vlan.h"
#include "replicate/flush.h"
#include "replicate/queue.h"
#include "replicate/queued.h"
#include "replicate/stamp.h"
#include "replicate/stamped.h"
#include "fastpath/edge.h"
#include "fastpath/finish_transit.h"
#include "fastpath/receive.h"
#include "programs.h"

SEC("xdp")
int bierd_plan(context *ctx)
{
    struct port *port = find_port(ctx->ingress_ifindex);
    if (!port)
        return PASS;
    int verdict = fast_path(ctx, port);
    if (LIKELY(verdict >= 0))
        return verdict;
    bool is_parsed = verdict == PARSED;
    tag_stack tags = 0;
    verdict = plan_frame(ctx, remove_tags(ctx, port, &tags), is_parsed);
    return verdict == PASS ? pass_with_tags(ctx, tags) : verdict;
}

INLINE int finish_stamped(context *ctx, const struct stamp *stamp, struct port *port, __u32 slot)
{
    struct output output = {};
    count_finished(port, stamp->marks);
    count_in_batch(port, true);
    bool is_done = stamped_output(stamp, port, slot, &output) && finish_copy(ctx, &output, port);
    return is_done ? PASS : drop(NO_HEADROOM);
}

INLINE int finish_queued(context *ctx, const struct stamp *stamp, struct port *port)
{
    __u64 sequence = stamp->sequence;
    __u32 marks = stamp->marks, hidden = marks >> MARK_BITS;
    const struct output *output = claim_output(port, sequence);
    bool is_needed = must_flush(port, sequence, output);
    if (UNLIKELY(!output))
        return is_needed ? send_filler(ctx, port) : drop(SURPLUS_COPY);
    count_finished(port, marks);
    if (settings.has_vlans)
        port = LOOK_UP(ports, output->port);
    if (!port || (UNLIKELY(hidden) && !reveal_front(ctx, hidden)) || !finish_copy(ctx, output, port) ||
        (settings.has_vlans && port->vlan && !add_tag(ctx, ETH_P_8021Q, port->vlan)))
        return drop(NO_HEADROOM);
    return PASS;
}

SEC("xdp/devmap")
int bierd_finish(context *ctx)
{
    int verdict = finish_transit(ctx);
    if (LIKELY(verdict != UNSENT))
        return verdict;
    const struct stamp *stamp = own_stamp(ctx);
    __u32 slot = port_slot(ctx->egress_ifindex);
    struct port *port = LOOK_UP(ports, slot);
    if (!stamp || !port)
        return drop(COPY_LOST);
    if (LIKELY(stamp->marks & MARK_STAMPED))
        return finish_stamped(ctx, stamp, port, slot);
    return finish_queued(ctx, stamp, port);
}
