// Keeps MPLS in UDP from entering the domain by an access port (RFC 7510 §6). The kernel would route it to
// any router, which can check only a source address that is easy to forge.
#pragma once
#include "lib/maps.h"
#include "lib/tunnel.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_tail.h"

#define MAX_SKIPPED_HEADERS 8

INLINE bool is_domain_address(__u8 family, const struct address *address)
{
    return (has_tunnels() && is_tunnel_address(address)) || is_tunnel_peer(family, address);
}

enum {
    NO_UDP = 0,
    HIDDEN_UDP = -1, // the headers go on beyond what can be read here
};

// The offset of the UDP header. A later fragment has none, and is useless without the first.
INLINE int find_udp_in_ipv6(context *ctx, __u32 at, __u8 type)
{
#pragma nounroll
    for (int iteration = 0; iteration <= MAX_SKIPPED_HEADERS; iteration++) {
        if (type == IPPROTO_UDP)
            return at;
        if (type != IPPROTO_HOPOPTS && type != IPPROTO_ROUTING && type != IPPROTO_DSTOPTS &&
            type != IPPROTO_FRAGMENT && type != IPPROTO_AH)
            return NO_UDP;
        struct ipv6_fragment header; // whose `reserved` is the length of the others
        if (load_bytes(ctx, at, &header, sizeof(header)))
            return HIDDEN_UDP;
        if (type == IPPROTO_FRAGMENT && header.offset & bpf_htons(IPV6_OFFSET_MASK))
            return NO_UDP;
        at += 8 + (type == IPPROTO_FRAGMENT ? 0 : type == IPPROTO_AH ? 4 : 8) * header.reserved;
        type = header.next_header;
    }
    return HIDDEN_UDP;
}

// For routers that this one does not know: whether the tunnel at `offset` has BIER, or multicast after PHP.
INLINE bool carries_bier(context *ctx, __u32 offset)
{
    const struct bier_header *header = frame_at(ctx, offset, sizeof(*header));
    return header && (looks_like_bier(header) || popped_tunnel_type(ctx, offset));
}

// Whether the IP packet at `offset` is MPLS in UDP that a BIER router might accept. A customer's own tunnels
// pass, unless options, extension headers or fragments could hide where they go and what they carry.
__noinline int is_bier_tunnel(context *ctx, __u32 offset, __u32 is_ipv4)
{
    if (!settings.rfc8296_slots)
        return false;
    offset &= 0x1f;
    struct address source, destination;
    int udp_at;
    __u32 end;
    bool is_plain;
    if (is_ipv4) {
        const struct ipv4 *ip = frame_at(ctx, offset, sizeof(*ip));
        if (!ip || ip->protocol != IPPROTO_UDP || ip->fragment & bpf_htons(IPV4_OFFSET_MASK))
            return false;
        source = ipv4_address(ip->source);
        destination = ipv4_address(ip->destination);
        udp_at = offset + ipv4_header_length(ip);
        end = offset + bpf_ntohs(ip->length);
        is_plain = ipv4_header_length(ip) == sizeof(*ip) && !(ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS));
    } else {
        const struct ipv6 *ip = frame_at(ctx, offset, sizeof(*ip));
        if (!ip)
            return false;
        source = ip->source;
        destination = ip->destination;
        end = offset + sizeof(*ip) + bpf_ntohs(ip->payload_length);
        is_plain = ip->next_header == IPPROTO_UDP;
        udp_at = find_udp_in_ipv6(ctx, offset + sizeof(*ip), ip->next_header);
        if (udp_at == NO_UDP)
            return false;
    }
    // Padding must not stand in for a header that is in the next fragment.
    __be16 ports[2];
    bool is_hidden = udp_at == HIDDEN_UDP || (!is_plain && udp_at + sizeof(ports) > end) ||
                     load_bytes(ctx, udp_at, ports, sizeof(ports));
    if (!is_hidden && ports[1] != bpf_htons(MPLS_IN_UDP_PORT))
        return false;
    __u8 family = is_ipv4 ? 4 : 6;
    if (is_domain_address(family, &destination) || is_domain_address(family, &source))
        return true;
    return !is_hidden &&
           (!is_plain || carries_bier(ctx, offset + (is_ipv4 ? IPV4_TUNNEL_LENGTH : IPV6_TUNNEL_LENGTH)));
}
