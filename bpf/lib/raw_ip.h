// Ports that carry bare IP packets, such as WireGuard and tun devices. They are always on tc. A packet that
// may be BIER gets an Ethernet header without addresses, so the rest of the programs need not know of them.
// The kernel takes a copy's Ethernet header off again.
#pragma once
#include "lib/maps.h"
#include "lib/skb.h"
#include "lib/tunnel.h"

#ifdef HOOK_TC
INLINE bool is_raw_ip(const struct port *port)
{
    return settings.has_raw_ip_ports && port->is_raw_ip;
}

// Whether a bare packet is BIER in IPv6 or in UDP, or an ICMP error, which may be about one.
INLINE bool may_concern_bier(context *ctx)
{
    union {
        struct ipv4 v4;
        struct ipv6 v6;
    } ip;
    bool is_ipv6 = ctx->protocol == bpf_htons(ETH_P_IPV6);
    if ((!is_ipv6 && ctx->protocol != bpf_htons(ETH_P_IP)) || load_bytes(ctx, 0, &ip, sizeof(ip)))
        return false;
    __u8 protocol = is_ipv6 ? ip.v6.next_header : ip.v4.protocol;
    __be16 ports[2];
    if (load_bytes(ctx, is_ipv6 ? sizeof(ip.v6) : 4 * (ip.v4.version_and_length & 0xf), ports, sizeof(ports)))
        return false;
    if (protocol == IPPROTO_UDP)
        return has_tunnels() && ports[1] == bpf_htons(MPLS_IN_UDP_PORT);
    if (!is_ipv6)
        return tunnels_over_ipv4() && protocol == IPPROTO_ICMP && is_icmp_error(bpf_ntohs(ports[0]) >> 8);
    bool is_error = protocol == IPPROTO_ICMPV6 && !(ports[0] & bpf_htons(0x8000)); // RFC 4443 §2.1
    return (is_error || protocol == IPPROTO_DSTOPTS || protocol == IPPROTO_IPIP ||
            protocol == IPPROTO_IPV6) &&
           bpf_map_lookup_elem(&own_addresses, &ip.v6.destination);
}

// False for a packet that is the kernel's, and has not been touched. The header's MACs are zero, as is the
// port's.
__noinline int add_ethernet(context *ctx)
{
    __be16 type = ctx->protocol;
    return may_concern_bier(ctx) && !bpf_skb_change_head(ctx, ETH_HLEN, 0) &&
           !store_bytes(ctx, offsetof(struct ethhdr, h_proto), &type, sizeof(type));
}

// Only IP can leave by such a port, and WireGuard goes by the packet's recorded protocol.
INLINE bool fits_port(context *ctx, const struct port *port)
{
    return !is_raw_ip(port) || (record_protocol(ctx) && is_recorded_as_ip(ctx));
}
#endif
