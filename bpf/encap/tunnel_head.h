// Puts a finished MPLS copy into UDP (RFC 7510), for a neighbour that is not adjacent.
#pragma once
#include "lib/maps.h"
#include "lib/resize.h"
#include "lib/tunnel.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_checksum.h"

#define TUNNEL_TTL 255
#define FIRST_ENTROPY_PORT 0xc000
#define ENTROPY_PORT_BITS 14

INLINE bool is_tunnelled(const struct bift_entry *entry)
{
    return has_tunnels() && entry->tunnel_cost;
}

// A label has room for only three bits of the DSCP. The payload at `offset` has the rest, unless a router has
// changed the label's class. ECN stays out, since no egress copies it back (RFC 6040 §4.1).
INLINE __u8 outer_traffic_class(const context *ctx, __be32 label_entry, __u32 offset)
{
    __u8 class = (bpf_ntohl(label_entry) & TRAFFIC_CLASS_BITS) >> 4;
    __u64 at = offset;
    barrier_var(at); // or clang drops the mask, and Linux 6.1 knows no bound
    const __be16 *start = frame_at(ctx, at & 0x7ff, sizeof(*start));
    __u16 first = start ? bpf_ntohs(*start) : 0;
    __u8 inner = first >> 12 == 4 ? first : first >> 12 == 6 ? first >> 4 : 0;
    return (inner & 0xe0) == class ? inner & 0xfc : class;
}

// `sum` is that of the MPLS packet, and only needed over IPv6.
INLINE bool write_tunnel(context *ctx, const struct bift_entry *entry, __u32 entropy, __u8 traffic_class,
                         __u64 sum)
{
    __u32 udp_length = frame_length(ctx) - ETH_HLEN + sizeof(struct udp);
    __u16 source_port = FIRST_ENTROPY_PORT | (entropy ^ entropy >> ENTROPY_PORT_BITS);
    __u32 ports = bpf_htons(source_port) | (__u32)bpf_htons(MPLS_IN_UDP_PORT) << 16;
    __be16 length = bpf_htons(udp_length);
    if (!grow_front(ctx, settings.tunnel_length))
        return false;
    if (tunnels_over_ipv4()) {
        void *frame = frame_at(ctx, 0, ETH_HLEN + IPV4_TUNNEL_LENGTH);
        if (!frame)
            return false;
        // DF is set, since the far end does not reassemble (RFC 4023 §5.1), and so the identification may be
        // 0 (RFC 6864 §4.1). The UDP checksum is 0 too (RFC 7510 §3).
        __u64 first = bpf_cpu_to_be64((0x4500ull | traffic_class) << 48 |
                                      (sizeof(struct ipv4) + udp_length) << 32 | IPV4_DONT_FRAGMENT);
        __u32 third = bpf_htons(TUNNEL_TTL << 8 | IPPROTO_UDP), destination = entry->address.halves[0];
        __u16 checksum =
            fold_checksum(sum_of_word(first) + third + settings.tunnel_address_sum + destination);
        struct ipv4 *ip = frame + ETH_HLEN;
        write_ethernet(frame, &entry->macs, bpf_htons(ETH_P_IP));
        BYTES_AT(__u64, ip, 0) = first;
        BYTES_AT(__u32, &ip->ttl, 0) = third | (__u32)checksum << 16;
        ip->source = settings.tunnel_address.halves[0];
        ip->destination = destination;
        BYTES_AT(__u64, ip + 1, 0) = ports | (__u64)length << 32;
        return true;
    }
    void *frame = frame_at(ctx, 0, ETH_HLEN + IPV6_TUNNEL_LENGTH);
    if (!frame)
        return false;
    struct ipv6 *ip = frame + ETH_HLEN;
    write_ethernet(frame, &entry->macs, bpf_htons(ETH_P_IPV6));
    ip->first_word = bpf_htonl(6 << 28 | traffic_class << 20 | entropy); // RFC 6438 §3
    ip->payload_length = length;
    ip->next_header = IPPROTO_UDP;
    ip->hop_limit = TUNNEL_TTL;
    ip->source = tunnel_address();
    ip->destination = entry->address;
    __u16 checksum =
        fold_checksum(sum + tunnel_pseudo_sum(&entry->address, length) + ports + length) ?: 0xffff;
    BYTES_AT(__u64, ip + 1, 0) = ports | (__u64)length << 32 | (__u64)checksum << 48;
    return true;
}

// For a copy with a BIER header.
INLINE bool enter_tunnel(context *ctx, const struct bift_entry *entry)
{
    const struct bier_header *header = frame_at(ctx, ETH_HLEN, sizeof(*header));
    if (!header)
        return false;
    __u32 entropy = entropy_in(header), length = frame_length(ctx) - ETH_HLEN;
    __u8 traffic_class = outer_traffic_class(ctx, header->first_word, ETH_HLEN + payload_offset(header));
    __u64 sum = 0;
    if (!tunnels_over_ipv4())
        sum = sum_from_headers(header, frame_end(ctx), length) ?: (__u32)sum_of_bytes(ctx, ETH_HLEN, length);
    return write_tunnel(ctx, entry, entropy, traffic_class, sum);
}

// For a copy whose BIER header was popped. The tunnel carries only MPLS, so a bare IP packet gets its
// family's Explicit NULL label (RFC 3032 §2.1).
__noinline int enter_tunnel_popped(context *ctx, __u32 entry_index, __u32 entropy)
{
    const struct bift_entry *entry = LOOK_UP(bift_entries, entry_index);
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN + LABEL_LENGTH);
    if (!has_tunnels() || !entry || !ethernet)
        return false;
    __be32 label_entry = BYTES_AT(__be32, ethernet, ETH_HLEN);
    bool is_ipv4 = ethernet->h_proto == bpf_htons(ETH_P_IP);
    if (is_ipv4 || ethernet->h_proto == bpf_htons(ETH_P_IPV6)) {
        __u32 class = bpf_ntohl(label_entry) >> (is_ipv4 ? 21 : 25) & 7;
        __u32 label = is_ipv4 ? IPV4_EXPLICIT_NULL : IPV6_EXPLICIT_NULL;
        label_entry = bpf_htonl(label << 12 | class << 9 | BOTTOM_OF_STACK | LABEL_TTL);
        if (!grow_front(ctx, LABEL_LENGTH) || store_bytes(ctx, ETH_HLEN, &label_entry, LABEL_LENGTH))
            return false;
    }
    __u8 traffic_class = outer_traffic_class(ctx, label_entry, ETH_HLEN + LABEL_LENGTH);
    __u32 sum = tunnels_over_ipv4() ? 0 : sum_of_bytes(ctx, ETH_HLEN, frame_length(ctx) - ETH_HLEN);
    return write_tunnel(ctx, entry, entropy & ENTROPY_MASK, traffic_class, sum);
}
