// Classifies the frames of an access port or a host interface: routable multicast goes to the ingress, and
// the rest to the access filter.
#pragma once
#include "lib/maps.h"
#include "lib/payload.h"
#include "forward/access_filter.h"
#include "forward/ingress.h"

// IGMP and MLD reports and queries may be addressed to the group that they are about.
INLINE bool is_membership_message(const context *ctx, const struct ipv6 *ip)
{
    const __u8 *next_header = frame_at(ctx, IPV6_END, 1);
    return ip->next_header == IPPROTO_HOPOPTS && next_header && *next_header == IPPROTO_ICMPV6;
}

// A kernel that forwards has joined ff05::2 (RFC 4291 §2.7.1). On the ingress path such a packet would reach
// the kernel's sockets without the isolation check.
INLINE bool is_for_all_routers(const struct ipv6 *ip)
{
    return settings.has_isolation && ip->destination.halves[0] == bpf_cpu_to_be64(0xff05ull << 48) &&
           ip->destination.halves[1] == bpf_cpu_to_be64(2);
}

INLINE int from_access(context *ctx, struct port *port)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    const struct ipv4 *ipv4 = frame_at(ctx, ETH_HLEN, sizeof(*ipv4));
    const struct ipv6 *ipv6 = frame_at(ctx, ETH_HLEN, sizeof(*ipv6));
    if (!ethernet)
        return PASS;
    bool is_local = port->role == PORT_HOST;
    __u8 family;
    if (ethernet->h_proto == bpf_htons(ETH_P_IP) && ipv4 && is_routable_ipv4(ipv4, is_local) &&
        ipv4->protocol != IPPROTO_IGMP)
        family = 4;
    else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6) && ipv6 && is_multicast(ipv6) &&
             is_routable_ipv6(ipv6, is_local) && !is_membership_message(ctx, ipv6) &&
             !is_for_all_routers(ipv6))
        family = 6;
    else
        return filter_for_kernel(ctx, port, 0, 0);
    return ingress(ctx, port, family);
}
