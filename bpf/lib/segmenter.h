// The tc hook sees packets that are not yet fit for a wire: several datagrams in one (GSO and GRO), or with a
// checksum left to the hardware. They take a detour through the segmenter, a veth without offloads, so that
// the kernel segments them and finishes their checksums. The segments come out of the veth's other end, with
// their port's ifindex as their mark.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/tunnel.h"
#include "lib/vlan.h"

// Marks a segment that was not forwarded, and is sent back to its port for the kernel.
#define RETURN_MARK 0xb1e2dc0a

// No helper reports an unfinished checksum. But bpf_l4_csum_replace leaves the field alone in such a packet,
// so this tries it on two bytes and restores them.
INLINE bool has_unfinished_checksum(context *ctx)
{
    __u16 *field = frame_at(ctx, 0, sizeof(*field));
    if (!field)
        return false;
    __u16 before = *field;
    if (bpf_l4_csum_replace(ctx, 0, 0, 1, 0) || !(field = frame_at(ctx, 0, sizeof(*field))))
        return false;
    bool is_untouched = *field == before;
    *field = before;
    return is_untouched;
}

// Packets that only the kernel will get need no segmenting.
INLINE bool may_be_forwarded(const context *ctx, const struct port *port)
{
    if (is_multicast_data(ctx, ETH_HLEN))
        return port->role == PORT_CORE ? settings.takes_popped : port->role != PORT_IDLE;
    if (port->role == PORT_CORE && find_own_tunnel(ctx, &(struct address){}))
        return true;
    const struct ipv6 *ip = frame_at(ctx, ETH_HLEN, sizeof(*ip));
    if (port->role != PORT_CORE || ctx->protocol != bpf_htons(ETH_P_IPV6) || !ip)
        return false;
    return (ip->next_header == IPPROTO_DSTOPTS || ip->next_header == IPPROTO_IPIP ||
            ip->next_header == IPPROTO_IPV6) &&
           bpf_map_lookup_elem(&own_addresses, &ip->destination);
}

// While a port has segments in the segmenter on this CPU, its other packets follow them, to keep the order.
INLINE bool needs_segmenter(context *ctx, const struct port *port)
{
    bool must_go = ctx->gso_size || port->segments_sent != port->segments_back;
    bool takes_offloads = port->takes_offloads || (has_tunnels() && port->role == PORT_CORE);
    return (must_go || takes_offloads) && may_be_forwarded(ctx, port) &&
           (must_go || has_unfinished_checksum(ctx));
}

// tc_index carries the running number of the packet's first segment, and every segment inherits it.
INLINE int send_to_segmenter(context *ctx, struct port *port)
{
    ctx->mark = port->ifindex;
    ctx->tc_index = port->segments_sent;
    port->segments_sent += ctx->gso_size ? ctx->gso_segs ?: 1 : 1;
    return bpf_redirect(settings.segmenter_entry, 0);
}

// Segments keep their order, so any segment of an earlier packet that is still missing has been dropped.
INLINE void accept_segment(context *ctx, struct port *port)
{
    __u16 awaited = port->segments_sent - port->segments_back, lost = ctx->tc_index - port->segments_back;
    if (UNLIKELY(lost && lost < awaited)) {
        add_to_counter(OFFLOAD_LOST, lost);
        port->segments_back += lost;
    }
    port->segments_back += awaited != 0;
    count(OFFLOAD_FINISHED);
    ctx->mark = 0;
    ctx->tc_index = 0;
}

INLINE int return_segment(context *ctx, const struct port *port)
{
    ctx->mark = RETURN_MARK;
    return bpf_redirect(port->ifindex, BPF_F_INGRESS);
}
