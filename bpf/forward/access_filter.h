// Filters the frames that an access port or a host interface passes to the kernel: everything but routable
// multicast.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/vlan.h"
#include "forward/isolation.h"
#include "forward/tunnel_filter.h"

// Whether an IPv6 packet is BIER, or is for a BIER address. The kernel would route it into the core, where
// its source could select any instance (draft-xie-bier-ipv6-encapsulation-10 §5.1). The option identifies
// packets for BIER addresses that this router does not know.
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

// `removed_vlan` is the id in a tag that the kernel has taken off already, if `tags_removed` is 1.
INLINE int filter_for_kernel(context *ctx, const struct port *port, __u32 tags_removed, __u16 removed_vlan)
{
    __u16 vlans = removed_vlan;
#pragma unroll
    for (__u32 tags = 0; tags + tags_removed <= MAX_REMOVED_TAGS; tags++) {
        __u32 offset = ETH_HLEN + tags * VLAN_TAG_LENGTH;
        const __be16 *type = frame_at(ctx, offset - sizeof(*type), 2 * sizeof(*type));
        if (!type)
            return PASS;
        if (is_tag(*type)) {
            vlans |= bpf_ntohs(type[1]) & VLAN_ID_MASK;
            continue;
        }
        __be16 ether_type = *type;
        if (ether_type == bpf_htons(ETH_P_BIER) ||
            (ether_type == bpf_htons(ETH_P_IPV6) && is_for_bier(ctx, offset)))
            return drop(ACCESS_BIER_BLOCKED);
        if (settings.rfc8296_slots && is_ip(ether_type) &&
            is_bier_tunnel(ctx, offset, ether_type == bpf_htons(ETH_P_IP)))
            return drop(ACCESS_BIER_BLOCKED);
        // A frame with a VLAN id belongs to another interface.
        if (!settings.has_isolation || vlans || port->role == PORT_HOST ||
            isolation_allows(ctx, slot_of(port), offset, ether_type))
            return PASS;
        return drop(ACCESS_UNICAST_BLOCKED);
    }
    // More tags could hide a BIER packet, since the kernel strips any number of priority tags.
    return drop(ACCESS_BIER_BLOCKED);
}
