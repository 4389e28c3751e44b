// The programs on the XDP hook.
#include "programs.h"

SEC("xdp")
int bierd_plan(context *ctx)
{
    struct port *port = find_port(ctx->ingress_ifindex);
    if (!port)
        return PASS;
    __u16 tag = 0;
    struct port *vlan = settings.has_vlans ? remove_tag(ctx, port, &tag) : NULL;
    int verdict = plan_frame(ctx, vlan ?: port);
    return vlan && verdict == PASS && !add_tag(ctx, tag) ? drop(NO_HEADROOM) : verdict;
}

SEC("xdp/devmap")
int bierd_finish(context *ctx)
{
    const struct stamp *stamp = own_stamp(ctx);
    struct port *port = LOOK_UP(ports, port_slot(ctx->egress_ifindex));
    if (!stamp || !port)
        return drop(COPY_LOST);
    __u64 sequence = stamp->sequence;
    __u32 hidden = stamp->hidden;
    const struct output *output = claim_output(port, sequence);
    bool is_needed = must_flush(port, sequence);
    if (UNLIKELY(!output))
        return is_needed ? send_filler(ctx, port) : drop(SURPLUS_COPY);
    if (settings.has_vlans)
        port = LOOK_UP(ports, output->port);
    if (!port || (UNLIKELY(hidden) && !reveal_front(ctx, hidden)) || !finish_copy(ctx, output, port) ||
        (settings.has_vlans && port->vlan && !add_tag(ctx, port->vlan)))
        return drop(NO_HEADROOM);
    return PASS;
}
