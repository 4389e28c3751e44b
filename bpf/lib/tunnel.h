// The outer headers of MPLS in UDP (RFC 7510 §3). All tunnels of a router end at its BFR-prefix, so they have
// one family, and settings.tunnel_length tells which.
#pragma once
#include "lib/maps.h"

#define MPLS_IN_UDP_PORT 6635

struct udp {
    __be16 source_port;
    __be16 destination_port;
    __be16 length;
    __u16 checksum;
};

#define IPV4_TUNNEL_LENGTH (sizeof(struct ipv4) + sizeof(struct udp))
#define IPV6_TUNNEL_LENGTH (sizeof(struct ipv6) + sizeof(struct udp))

// The BFR-prefixes and static neighbours of the domain. The daemon increments replication_version after each
// change.
PREFIX_TABLE(tunnel_peers, __u32);

INLINE bool has_tunnels(void)
{
    return settings.tunnel_length;
}

INLINE bool tunnels_over_ipv4(void)
{
    return settings.tunnel_length == IPV4_TUNNEL_LENGTH;
}

INLINE struct address tunnel_address(void)
{
    return (struct address){{settings.tunnel_address.halves[0], settings.tunnel_address.halves[1]}};
}

INLINE __be16 tunnel_ether_type(void)
{
    return tunnels_over_ipv4() ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
}

// The UDP header of the IP packet at `offset`, if that is MPLS in UDP of the tunnels' family. A tunnel has no
// options, extension headers or fragments.
INLINE struct udp *find_tunnel_at(const context *ctx, __u32 offset, struct address *source,
                                  struct address *destination)
{
    struct udp *udp;
    if (tunnels_over_ipv4()) {
        struct ipv4 *ip = frame_at(ctx, offset, IPV4_TUNNEL_LENGTH);
        if (!ip || ip->protocol != IPPROTO_UDP || ip->version_and_length != 0x45 ||
            ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK))
            return NULL;
        *source = ipv4_address(ip->source);
        *destination = ipv4_address(ip->destination);
        udp = (void *)(ip + 1);
    } else {
        struct ipv6 *ip = frame_at(ctx, offset, IPV6_TUNNEL_LENGTH);
        if (!ip || ip->next_header != IPPROTO_UDP || BYTES_AT(__u8, ip, 0) >> 4 != 6)
            return NULL;
        *source = ip->source;
        *destination = ip->destination;
        udp = (void *)(ip + 1);
    }
    return udp->destination_port == bpf_htons(MPLS_IN_UDP_PORT) ? udp : NULL;
}

INLINE struct udp *find_tunnel(const context *ctx, struct address *source, struct address *destination)
{
    const struct ethhdr *ethernet = has_tunnels() ? frame_at(ctx, 0, ETH_HLEN) : NULL;
    return ethernet && ethernet->h_proto == tunnel_ether_type()
               ? find_tunnel_at(ctx, ETH_HLEN, source, destination)
               : NULL;
}

INLINE bool is_tunnel_address(const struct address *address)
{
    struct address own = tunnel_address();
    return same_address(address, &own);
}

// As find_tunnel, for a tunnel that ends at this router.
INLINE struct udp *find_own_tunnel(const context *ctx, struct address *source)
{
    struct address destination;
    struct udp *udp = find_tunnel(ctx, source, &destination);
    return udp && is_tunnel_address(&destination) ? udp : NULL;
}

INLINE bool is_tunnel_peer(__u8 family, const struct address *address)
{
    return match_prefix(&tunnel_peers, 0, family, address);
}
