// Sorts the frames of an access port or a host interface.
#pragma once
#include "ingress.h"
#include "vlan.h"

#define MAX_VLAN_TAGS 2

// IGMP and MLD reports and queries may be addressed to the group that they are about.
INLINE bool is_membership_message(const context *ctx, const struct ipv6 *ip)
{
    const __u8 *next_header = frame_at(ctx, IPV6_END, 1);
    return ip->next_header == IPPROTO_HOPOPTS && next_header && *next_header == IPPROTO_ICMPV6;
}

// The kernel would route such a packet into the core, where its source would pick any instance
// (draft-xie-bier-ipv6-encapsulation-10 §5.1). The option gives away those for addresses that we do not know.
INLINE bool is_for_bier(const context *ctx, __u32 offset)
{
    const struct ipv6 *ip = frame_at(ctx, offset, sizeof(*ip));
    if (!ip)
        return false;
    if (match_ipv6(&bier_addresses, &ip->destination))
        return true;
    const struct bier_options *options = frame_at(ctx, offset + sizeof(*ip), 4);
    return ip->next_header == IPPROTO_DSTOPTS && options && options->option_type == settings.option_type;
}

INLINE int guard_unicast(const context *ctx, __u32 tags_removed)
{
#pragma unroll
    for (__u32 tags = 0; tags + tags_removed <= MAX_VLAN_TAGS; tags++) {
        __u32 offset = ETH_HLEN + tags * VLAN_TAG_LENGTH;
        const __be16 *type = frame_at(ctx, offset - sizeof(*type), sizeof(*type));
        if (!type)
            return PASS;
        if (*type == bpf_htons(ETH_P_IPV6))
            return is_for_bier(ctx, offset) ? drop(ACCESS_BIER_BLOCKED) : PASS;
        if (*type == bpf_htons(ETH_P_BIER))
            return drop(ACCESS_BIER_BLOCKED);
        if (*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD))
            return PASS;
    }
    // The kernel strips any number of priority tags.
    return drop(ACCESS_BIER_BLOCKED);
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
    if (ethernet->h_proto == bpf_htons(ETH_P_IP)) {
        if (!ipv4 || !is_routable_ipv4(ipv4, is_local) || ipv4->protocol == IPPROTO_IGMP)
            return PASS;
        family = 4;
    } else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6) && ipv6 && is_multicast(ipv6)) {
        if (!is_routable_ipv6(ipv6, is_local) || is_membership_message(ctx, ipv6))
            return PASS;
        family = 6;
    } else {
        return guard_unicast(ctx, 0);
    }
    return ingress(ctx, port, family);
}
