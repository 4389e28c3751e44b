// The programs on the XDP hook. They forward what they can, and pass the rest to those of bierd_tc.c.
#include "lib/bond.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/vlan.h"
#include "replicate/finish_xdp.h"
#include "replicate/stamp.h"
#include "replicate/stamped.h"
#include "forward/handoff.h"
#include "forward/spread.h"
#include "fastpath/edge.h"
#include "fastpath/finish_transit.h"
#include "fastpath/receive.h"
#include "programs.h"

INLINE int plan_in_xdp(context *ctx, bool may_spread)
{
    struct port *port = find_port(ctx->ingress_ifindex);
    if (!port || !(port = receiving_port(port)))
        return PASS;
    tag_stack tags = 0;
    // Without VLANs tags are rare, so the fast path goes first.
    bool looks_for_tags = settings.has_vlans || settings.spread_cpus;
    if (looks_for_tags)
        port = remove_tags(ctx, port, &tags);
    int verdict = may_spread && settings.spread_cpus ? spread(ctx, port, tags) : STAYS;
    if (verdict >= 0)
        return verdict;
    verdict = lacks_transmit_ring() || !may_take_fast_path(ctx) ? hand_to_tc() : fast_path(ctx, port);
    if (LIKELY(verdict == TAKEN))
        return verdict;
    bool is_parsed = verdict == PARSED;
    if (verdict < 0 && has_several_buffers(ctx))
        verdict = hand_to_tc();
    else if (verdict < 0)
        verdict = plan_frame(ctx, looks_for_tags ? port : remove_tags(ctx, port, &tags), is_parsed);
    return verdict == PASS ? pass_with_tags(ctx, tags) : verdict;
}

SEC("xdp.frags")
int bierd_plan(context *ctx)
{
    return plan_in_xdp(ctx, true);
}

// The plan has to follow the hop to another CPU, since its queues are per CPU.
SEC("xdp.frags/cpumap")
int bierd_cpu_plan(context *ctx)
{
    return plan_in_xdp(ctx, false);
}

SEC("xdp.frags/devmap")
int bierd_finish(context *ctx)
{
    int verdict = finish_transit(ctx);
    if (LIKELY(verdict != UNSENT))
        return verdict;
    const struct stamp *stamp = own_stamp(ctx);
    __u32 slot = port_slot(ctx->egress_ifindex);
    struct port *device = LOOK_UP(ports, slot);
    if (!stamp || !device)
        return drop(COPY_LOST);
    if (LIKELY(stamp->marks & MARK_STAMPED))
        return finish_stamped(ctx, stamp, device, slot);
    return finish_queued(ctx, stamp, device, slot);
}
