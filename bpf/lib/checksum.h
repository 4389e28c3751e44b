// A sender behind a veth, a tap or virtio leaves its UDP or TCP checksum to the hardware, and puts only the
// sum of the pseudo-header in the field. XDP cannot see the kernel's flag for that, so an unfinished checksum
// is recognised by its value. On the tc hook the kernel does the work; see lib/segmenter.h.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/payload.h"
#include "lib/resize.h"
#include "lib/vlan.h"

#ifdef HOOK_TC
INLINE void finish_checksum(context *ctx, const struct port *port, __u8 family)
{
}
#else

enum {
    UDP_HEADER_LENGTH = 8,
    UDP_CHECKSUM_AT = 6,
    TCP_CHECKSUM_AT = 16,
    TUNNEL_HEADER_LENGTH = 8, // of VXLAN, of NVGRE, and of Geneve without options
    GENEVE_OPTION_WORDS = 0x3f,
    SUMMED_AT_ONCE = 512, // the most that bpf_csum_diff takes before Linux 6.13
};

// The transport header and data behind an IP header.
struct transport {
    __u64 addresses; // the sum of the source and destination, for the pseudo-header
    __u32 offset;
    __u32 length;
    __u32 protocol;
};

// False for a fragment, whose checksum the sender has had to finish.
INLINE bool read_transport(const context *ctx, __u32 offset, __u8 family, struct transport *transport)
{
    if (family == 4) {
        const struct ipv4 *ip = frame_at(ctx, offset, sizeof(*ip));
        if (!ip)
            return false;
        __u32 header_length = ipv4_header_length(ip);
        *transport = (struct transport){(__u64)ip->source + ip->destination, offset + header_length,
                                        bpf_ntohs(ip->length) - header_length, ip->protocol};
        return !(ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK));
    }
    const struct ipv6 *ip = frame_at(ctx, offset, sizeof(*ip));
    if (!ip)
        return false;
    *transport = (struct transport){0, offset + sizeof(*ip), bpf_ntohs(ip->payload_length), ip->next_header};
#pragma unroll
    for (__u32 at = offsetof(struct ipv6, source); at < sizeof(*ip); at += 4)
        transport->addresses += BYTES_AT(__u32, ip, at);
    return true;
}

// RFC 768 and RFC 8200 §8.1.
INLINE __u16 pseudo_header_sum(const struct transport *transport)
{
    return ~fold_checksum(transport->addresses + bpf_htons(transport->length) +
                          bpf_htons(transport->protocol));
}

// Finishes the checksum at `field`, as a NIC would. A correct checksum that happens to look unfinished comes
// out the same.
__noinline int write_checksum(context *ctx, __u32 start, __u32 length, __u32 field)
{
    struct frame_copy *copy = LOOK_UP(moved_frames, 0);
    __u64 loaded = copy ? load_some(ctx, start, length, length, copy, MAX_FRAME_BYTES - 4) : 0;
    if (!loaded || field + sizeof(__u16) > start + length)
        return false;
    BYTES_AT(__u32, copy->bytes, loaded) = 0;
    __u32 sum = 0;
#pragma nounroll
    for (__u64 at = 0; at < MAX_FRAME_BYTES && at < loaded; at += SUMMED_AT_ONCE) {
        __u64 size = (loaded - at + 3) & ~3ull;
        barrier_var(size);
        if (size > SUMMED_AT_ONCE)
            size = SUMMED_AT_ONCE;
        sum = bpf_csum_diff(NULL, 0, (__be32 *)(copy->bytes + at), size, sum);
    }
    __u16 checksum = fold_checksum(sum) ?: 0xffff; // in UDP, 0 means no checksum
    count(OFFLOAD_FINISHED);
    return !store_bytes(ctx, field, &checksum, sizeof(checksum));
}

INLINE bool finish_transport(context *ctx, const struct transport *transport)
{
    if (transport->protocol != IPPROTO_UDP && transport->protocol != IPPROTO_TCP)
        return false;
    __u32 field =
        transport->offset + (transport->protocol == IPPROTO_UDP ? UDP_CHECKSUM_AT : TCP_CHECKSUM_AT);
    const __u16 *checksum = frame_at(ctx, field, sizeof(*checksum));
    return checksum && *checksum == pseudo_header_sum(transport) &&
           write_checksum(ctx, transport->offset, transport->length, field);
}

// Finishes the checksum in the tunnelled Ethernet frame at `offset`. The outer checksum already allows for
// the finished inner one.
__noinline int finish_tunnelled(context *ctx, __u32 offset)
{
    offset = (offset & 0x1ff) + ETH_HLEN;
    __be16 type = 0;
#pragma unroll
    for (int tags = 0; tags <= MAX_REMOVED_TAGS; tags++) {
        load_bytes(ctx, offset - sizeof(type), &type, sizeof(type));
        if (!is_tag(type))
            break;
        offset += VLAN_TAG_LENGTH;
    }
    struct transport inner;
    return is_ip(type) && read_transport(ctx, offset, type == bpf_htons(ETH_P_IP) ? 4 : 6, &inner) &&
           finish_transport(ctx, &inner);
}

// The offset of the inner frame of a VXLAN, Geneve or NVGRE packet, or 0. VXLAN may use any UDP port.
INLINE __u32 find_tunnelled(const context *ctx, const struct transport *outer)
{
    __u32 usual = UDP_HEADER_LENGTH + TUNNEL_HEADER_LENGTH;
    const __u8 *bytes = frame_at(ctx, outer->offset, usual + ETH_HLEN);
    if (!bytes)
        return 0;
    if (outer->protocol != IPPROTO_UDP) {
        bool is_nvgre =
            outer->protocol == IPPROTO_GRE && BYTES_AT(__be32, bytes, 0) == bpf_htonl(NVGRE_FIRST_WORD);
        return is_nvgre ? outer->offset + TUNNEL_HEADER_LENGTH : 0;
    }
    __u8 first = bytes[UDP_HEADER_LENGTH];
    if (BYTES_AT(__be16, bytes, 2) == bpf_htons(GENEVE_PORT))
        return outer->offset + usual + 4 * (first & GENEVE_OPTION_WORDS);
    __be16 type = BYTES_AT(__be16, bytes, usual + offsetof(struct ethhdr, h_proto));
    return (is_ip(type) || is_tag(type)) && first & VXLAN_HAS_VNI ? outer->offset + usual : 0;
}

// Call this only for a packet that is forwarded. If the kernel got the packet, it would sum it a second time.
INLINE void finish_checksum(context *ctx, const struct port *port, __u8 family)
{
    struct transport outer;
    if (!settings.takes_offloads || !port->takes_offloads || !read_transport(ctx, ETH_HLEN, family, &outer))
        return;
    if (outer.protocol == IPPROTO_UDP && UNLIKELY(finish_transport(ctx, &outer)))
        return;
    __u32 tunnelled = find_tunnelled(ctx, &outer);
    if (UNLIKELY(tunnelled))
        finish_tunnelled(ctx, tunnelled);
}
#endif
