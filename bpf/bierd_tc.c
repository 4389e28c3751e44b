// The programs on the tc hooks: bierd_plan at a port's ingress, and bierd_finish at its egress.
#define HOOK_TC
#include "programs.h"

// Enough for the longest outer header, a label, and the payload's own.
INLINE void pull_headers(context *ctx)
{
    __u32 wanted = IPV6_END + options_size(settings.words) + LABEL_LENGTH + IPV4_MAX_HEADER;
    if (wanted > ctx->len)
        wanted = ctx->len;
    __u64 linear = frame_end(ctx) - frame_start(ctx);
    barrier_var(linear);
    if (UNLIKELY(linear < wanted))
        bpf_skb_pull_data(ctx, wanted);
}

SEC("tc")
int bierd_plan(context *ctx)
{
    struct port *port = find_port(ctx->ifindex);
    if (!port)
        return PASS;
    pull_headers(ctx);
    // The kernel has taken the tag off. A sub-interface that is a port sees the frame next.
    if (UNLIKELY(ctx->vlan_present)) {
        bool is_outside = port->role == PORT_ACCESS || port->role == PORT_HOST;
        bool is_a_port = ctx->vlan_proto == bpf_htons(ETH_P_8021Q) && find_vlan(port, ctx->vlan_tci);
        return is_outside && !is_a_port ? guard_unicast(ctx, port, 1, ctx->vlan_tci & VLAN_ID_MASK) : PASS;
    }
    return plan_frame(ctx, port, false);
}

// A bridge snoops by the packet's recorded protocol.
INLINE bool record_protocol(context *ctx)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    return ethernet && set_protocol(ctx, ethernet->h_proto);
}

SEC("tc")
int bierd_finish(context *ctx)
{
    if (ctx->mark != COPY_MARK)
        return PASS;
    const struct stamp *stamp = own_stamp(ctx);
    struct port *port = find_port(ctx->ifindex);
    const struct output *output = stamp && port ? claim_output(port, stamp->sequence) : NULL;
    if (!output)
        return drop(COPY_LOST);
    count_finished(port, stamp->marks);
    ctx->mark = 0;
    if (!finish_copy(ctx, output, port) || (output->kind == OUTPUT_DELIVER && !record_protocol(ctx)))
        return drop(NO_HEADROOM);
    // A NIC's sum of the frame no longer holds, and changing the length makes the kernel forget it.
    if (port->role == PORT_HOST && move_tail(ctx, 1))
        move_tail(ctx, -1);
    return PASS;
}
