// The programs on the tc hooks: bierd_plan at a port's ingress, and bierd_finish at the segmenter's egress.
// They can forward any packet, and see all that XDP passes.
#define HOOK_TC
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/raw_ip.h"
#include "lib/segmenter.h"
#include "lib/skb.h"
#include "lib/vlan.h"
#include "replicate/finish.h"
#include "replicate/queue.h"
#include "replicate/queued.h"
#include "replicate/stamp.h"
#include "forward/access_filter.h"
#include "programs.h"

// Makes the headers linear: the longest outer header, a label, and the payload's IP header.
INLINE void pull_headers(context *ctx)
{
    __u32 wanted =
        IPV6_END + options_size(settings.words) + LABEL_LENGTH + IPV4_MAX_HEADER + settings.tunnel_length;
    if (wanted > ctx->len)
        wanted = ctx->len;
    __u64 linear = frame_end(ctx) - frame_start(ctx);
    barrier_var(linear);
    if (UNLIKELY(linear < wanted))
        bpf_skb_pull_data(ctx, wanted);
}

// Handles a frame with a VLAN id. If its sub-interface is a port, this program sees the frame again there.
INLINE int leave_tagged(context *ctx, const struct port *port)
{
    if (is_for_vlan_port(ctx, port))
        return PASS;
    count_unknown_vlan(ctx);
    bool is_outside = port->role == PORT_ACCESS || port->role == PORT_HOST;
    return is_outside ? filter_for_kernel(ctx, port, 1, ctx->vlan_tci & VLAN_ID_MASK) : PASS;
}

INLINE bool is_segment(const context *ctx)
{
    return ctx->ifindex == settings.segmenter_exit;
}

// A device takes its tcx programs along into another namespace, where its ifindex may be that of any port
// here. This helper looks for the segmenter in the packet's own namespace.
INLINE bool has_left_namespace(context *ctx)
{
    __u32 mtu = 0;
    return bpf_check_mtu(ctx, settings.segmenter_exit, &mtu, 0, 0) < 0 || mtu != SEGMENTER_MTU;
}

SEC("tc")
int bierd_plan(context *ctx)
{
    if (settings.has_hotplug && UNLIKELY(has_left_namespace(ctx)))
        return PASS;
    __u32 mark = ctx->mark;
    barrier_var(mark); // or clang reads one field or the other through a computed pointer
    if (UNLIKELY(mark == RETURN_MARK)) {
        ctx->mark = 0;
        return PASS;
    }
    struct port *port = find_port(is_segment(ctx) ? mark : ctx->ifindex);
    if (!port)
        return is_segment(ctx) ? DROP : PASS;
    if (is_raw_ip(port) && !is_segment(ctx) && !add_ethernet(ctx))
        return PASS;
    tag_stack tags = remove_priority_tags(ctx, port);
    pull_headers(ctx);
    if (is_segment(ctx))
        accept_segment(ctx, port);
    else if (!ctx->vlan_present && needs_segmenter(ctx, port))
        return send_to_segmenter(ctx, port);
    int verdict = UNLIKELY(ctx->vlan_present) ? leave_tagged(ctx, port) : plan_frame(ctx, port, false);
    if (verdict != PASS)
        return verdict;
    // On its way back to a port without Ethernet, a packet loses the header that it was given.
    return is_segment(ctx) || is_raw_ip(port) ? return_segment(ctx, port) : pass_with_tags(ctx, tags);
}

SEC("tc")
int bierd_finish(context *ctx)
{
    __u32 mark = ctx->mark;
    if ((mark & ~COPY_SLOT_MASK) != COPY_MARK)
        return PASS;
    const struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    struct port *port = LOOK_UP(ports, mark & COPY_SLOT_MASK);
    const struct output *output = stamp && port ? claim_output(port, stamp->sequence) : NULL;
    if (!output)
        return drop(COPY_LOST);
    count_finished(port, stamp->marks);
    if (is_hotplug(port) && !LOOK_UP(hotplug_devices, port->device))
        return drop(COPY_LOST);
    ctx->mark = 0;
    // A bridge snoops by the packet's recorded protocol.
    if (!finish(ctx, output, port) || (output->kind == OUTPUT_DELIVER && !record_protocol(ctx)))
        return drop(NO_HEADROOM);
    if (!fits_port(ctx, port))
        return drop(NO_NEXT_HOP);
    hand_to_port(ctx, port);
    // The NIC's checksum of the frame is no longer valid, and changing the length makes the kernel discard
    // it.
    if (port->role == PORT_HOST && move_tail(ctx, 1))
        move_tail(ctx, -1);
    return send_original(ctx, port->ifindex);
}
