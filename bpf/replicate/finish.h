// Rewrites one copy into the frame that its output describes. Each function returns whether it succeeded.
#pragma once
#include "lib/capture.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "lib/resize.h"
#include "encap/bierv6.h"
#include "encap/common.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_head.h"
#include "replicate/fragment.h"

// Reads the IP packet that follows the Ethernet header, and lowers its TTL if `is_hop`.
INLINE bool route_payload(context *ctx, bool is_hop, struct inner *inner)
{
    struct ipv4 *ipv4 = frame_at(ctx, ETH_HLEN, sizeof(*ipv4));
    if (!ipv4)
        return false;
    if (ipv4->version_and_length >> 4 == 4) {
        *inner = (struct inner){true, ipv4->traffic_class, bpf_ntohs(ipv4->length), ipv4->destination};
        if (is_hop)
            lower_ipv4_ttl(ipv4);
        return true;
    }
    struct ipv6 *ipv6 = frame_at(ctx, ETH_HLEN, sizeof(*ipv6));
    if (!ipv6)
        return false;
    *inner = (struct inner){false, bpf_ntohl(ipv6->first_word) >> 20,
                            sizeof(*ipv6) + bpf_ntohs(ipv6->payload_length),
                            bpf_htonl(bpf_be64_to_cpu(ipv6->destination.halves[1]))};
    ipv6->hop_limit -= is_hop;
    return true;
}

INLINE bool is_rfc8296_neighbor(const struct bift_entry *entry)
{
    return settings.rfc8296_slots && entry->ether_type != bpf_htons(ETH_P_IPV6);
}

INLINE bool impose(context *ctx, const struct output *output, const struct bift_entry *entry)
{
    const struct instance *instance = LOOK_UP(instances, output->instance);
    const struct set_cell *cell = LOOK_UP(set_cells, output->set_cell);
    struct inner inner;
    if (!instance || !cell || !route_payload(ctx, output->is_hop, &inner))
        return false;
    if (is_rfc8296_neighbor(entry))
        return impose_rfc8296(ctx, output, entry, instance, &inner, cell->bits);
    return impose_bierv6(ctx, output, entry, instance, &inner, cell->bits);
}

INLINE bool forward(context *ctx, const struct output *output, const struct bift_entry *entry)
{
    return is_rfc8296_neighbor(entry) ? forward_rfc8296(ctx, output, entry)
                                      : forward_bierv6(ctx, output, entry);
}

INLINE bool to_neighbor(context *ctx, const struct output *output, const struct bift_entry *entry)
{
    if (!entry ||
        !(output->kind == OUTPUT_FORWARD ? forward(ctx, output, entry) : impose(ctx, output, entry)))
        return false;
    if (is_tunnelled(entry) &&
        !(UNLIKELY(entry->popped) ? enter_tunnel_popped(ctx, output->entry, output->entropy)
                                  : enter_tunnel(ctx, entry)))
        return false;
    add_traffic(LOOK_UP(neighbor_traffic, entry->meter), frame_length(ctx));
    return true;
}

// An Ethernet header to be written in the widest pieces that its alignment allows.
struct group_header {
    __be16 prefix;
    __u16 tail[2];
    __u16 source[3];
    __be16 type;
};

// The destination MAC follows RFC 1112 §6.4 and RFC 2464 §7.
INLINE bool deliver(context *ctx, const struct output *output, const struct port *port)
{
    struct inner inner;
    if (output->outer_length && !cut_front(ctx, output->outer_length))
        return false;
    if (!route_payload(ctx, output->is_hop, &inner))
        return false;
    trim_frame(ctx, ETH_HLEN + inner.length);
    struct group_header *header = frame_at(ctx, 0, sizeof(*header));
    if (!header)
        return false;
    __be32 ipv4_tail = (inner.group_tail & bpf_htonl(0x7fffff)) | bpf_htonl(0x5e000000);
    header->prefix = bpf_htons(inner.is_ipv4 ? 0x0100 : 0x3333);
    *(__be32 *)header->tail = inner.is_ipv4 ? ipv4_tail : inner.group_tail;
    __builtin_memcpy(header->source, port->mac, ETH_ALEN);
    header->type = bpf_htons(inner.is_ipv4 ? ETH_P_IP : ETH_P_IPV6);
    return true;
}

// The last four bytes of the source MAC tell the daemon the instance.
INLINE bool to_daemon(context *ctx, const struct output *output)
{
    const struct instance *instance = LOOK_UP(instances, output->instance);
    struct macs *macs = frame_at(ctx, 0, sizeof(*macs));
    if (!instance || !macs)
        return false;
    *macs = (struct macs){{bpf_htonl(0x02000000), bpf_htonl(0x0200), bpf_htonl(instance->tag)}};
    return true;
}

INLINE bool finish(context *ctx, const struct output *output, const struct port *port)
{
    if (UNLIKELY(output->cut.step) && !cut_fragment(ctx, &output->cut, output->outer_length))
        return false;
    if (output->kind == OUTPUT_DELIVER)
        return deliver(ctx, output, port);
    if (output->kind == OUTPUT_PUNT)
        return to_daemon(ctx, output);
    return to_neighbor(ctx, output, LOOK_UP(bift_entries, output->entry));
}

// The last step of every copy. The XDP path does not pad, and some NICs refuse a short frame (IEEE 802.3
// §4.2.3.3).
INLINE void hand_to_port(context *ctx, struct port *port)
{
    __u32 length = frame_length(ctx);
    add_traffic(&port->sent, length);
    capture_outgoing(ctx, port->ifindex);
    if (UNLIKELY(length < ETH_ZLEN) && port->role != PORT_HOST && port->role != PORT_DAEMON)
        move_tail(ctx, ETH_ZLEN - length);
}
