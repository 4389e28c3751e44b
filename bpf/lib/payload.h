// The IP multicast packet that BIER carries.
#pragma once
#include "lib/packet.h"

#define GENEVE_PORT 6081
#define VXLAN_HAS_VNI 0x08
#define NVGRE_FIRST_WORD 0x20006558 // key present, transparent Ethernet bridging (RFC 7637 §3.2)

struct payload {
    struct flow_key key;
    __u32 length;
    __u8 header_length;
    __u8 ttl;
    __u8 protocol;
    __u8 may_fragment;
    __u8 is_later_fragment;
    __u8 is_routable;
};

// RFC 5771 §4 for groups; RFC 1812 §5.3.7 and RFC 3927 §2.7 for sources.
INLINE bool is_routable_ipv4(const struct ipv4 *ip, bool is_local)
{
    __u32 group = bpf_ntohl(ip->destination), source = bpf_ntohl(ip->source);
    if (group >> 28 != 0xe || group >> 8 == 0xe00000)
        return false;
    return is_local ||
           (source >> 24 != 0 && source >> 24 != 127 && source >> 16 != 0xa9fe && source >> 29 != 7);
}

// RFC 4291 §2.7 for groups; §2.5.2, §2.5.3 and §2.5.6 for sources.
INLINE bool is_routable_ipv6(const struct ipv6 *ip, bool is_local)
{
    __u64 group = bpf_be64_to_cpu(ip->destination.halves[0]), source = bpf_be64_to_cpu(ip->source.halves[0]);
    if ((group >> 48 & 0xf) <= 2)
        return false;
    return is_local || (source != 0 && source >> 54 != 0xfe80 >> 6 && source >> 56 != 0xff);
}

// RFC 1812 §5.2.2.
INLINE bool has_good_checksum(const struct ipv4 *ip, const void *end)
{
    const __u32 *words = (const __u32 *)ip;
    __u32 length = ipv4_header_length(ip);
    __u64 sum = sum_of_fixed_header(ip);
#pragma unroll
    for (__u32 index = sizeof(*ip) / 4; index < IPV4_MAX_HEADER / 4; index++) {
        barrier_var(length); // or clang merges the two bounds, and does not unroll
        if (4 * index >= length)
            break;
        if ((const void *)(words + index + 1) > end)
            return false;
        sum += words[index];
    }
    return fold_checksum(sum) == 0;
}

// Whether a fragment would end beyond the longest IPv4 datagram.
INLINE bool exceeds_max_datagram(const struct ipv4 *ip)
{
    return 8 * (bpf_ntohs(ip->fragment) & IPV4_OFFSET_MASK) + bpf_ntohs(ip->length) > 0xffff;
}

INLINE bool read_ipv4(const context *ctx, __u32 offset, struct payload *payload)
{
    const struct ipv4 *ip = frame_at(ctx, offset, sizeof(*ip));
    if (!ip)
        return false;
    __u16 fragment = bpf_ntohs(ip->fragment);
    payload->key.source = ipv4_address(ip->source);
    payload->key.group = ipv4_address(ip->destination);
    payload->length = bpf_ntohs(ip->length);
    payload->header_length = ipv4_header_length(ip);
    payload->ttl = ip->ttl;
    payload->protocol = ip->protocol;
    payload->may_fragment = !(fragment & IPV4_DONT_FRAGMENT);
    payload->is_later_fragment = (fragment & IPV4_OFFSET_MASK) != 0;
    payload->is_routable = is_routable_ipv4(ip, false);
    return ip->version_and_length >> 4 == 4 && !exceeds_max_datagram(ip) &&
           payload->header_length >= sizeof(*ip) && payload->length >= payload->header_length &&
           has_good_checksum(ip, frame_end(ctx));
}

INLINE bool read_ipv6(const context *ctx, __u32 offset, struct payload *payload)
{
    const struct ipv6 *ip = frame_at(ctx, offset, sizeof(*ip));
    if (!ip)
        return false;
    payload->key.source = ip->source;
    payload->key.group = ip->destination;
    payload->length = sizeof(*ip) + bpf_ntohs(ip->payload_length);
    payload->header_length = sizeof(*ip);
    payload->ttl = ip->hop_limit;
    payload->protocol = ip->next_header;
    payload->is_routable = is_routable_ipv6(ip, false);
    return bpf_ntohl(ip->first_word) >> 28 == 6;
}

// False if the packet at `offset` is malformed or cut short.
INLINE bool read_payload(const context *ctx, __u32 offset, __u8 family, struct payload *payload)
{
    __builtin_memset(payload, 0, sizeof(*payload));
    barrier(); // or clang clears it byte by byte, around what is written next
    payload->key.family = family;
    bool is_well_formed = family == 4 ? read_ipv4(ctx, offset, payload) : read_ipv6(ctx, offset, payload);
    return is_well_formed && offset + payload->length <= frame_length(ctx);
}

// At the ingress, puts the packet's VNI or VSID into its flow key. VXLAN may use any UDP port.
INLINE bool read_network(context *ctx, struct payload *payload)
{
    __be32 words[4];
    if (payload->is_later_fragment || payload->length < payload->header_length + sizeof(words) ||
        load_bytes(ctx, ETH_HLEN + payload->header_length, words, sizeof(words)))
        return false;
    __be32 id = words[3];
    if (payload->protocol == IPPROTO_GRE && bpf_ntohl(words[0]) == NVGRE_FIRST_WORD) {
        payload->key.network_kind = NETWORK_NVGRE;
        id = words[1];
    } else if (payload->protocol != IPPROTO_UDP) {
        return false;
    } else if ((bpf_ntohl(words[0]) & 0xffff) == GENEVE_PORT) {
        payload->key.network_kind = NETWORK_GENEVE;
    } else if (bpf_ntohl(words[2]) >> 24 & VXLAN_HAS_VNI) {
        payload->key.network_kind = NETWORK_VXLAN;
    } else {
        return false;
    }
    payload->key.network_id = bpf_ntohl(id) >> 8;
    return true;
}

// Never 0, which as a flow label would mean "none" (RFC 6437 §2).
INLINE __u32 entropy_of(const struct flow_key *key)
{
    __u64 hash = key->network_id;
#pragma unroll
    for (int half = 0; half < 2; half++) {
        hash = (hash ^ hash >> 32 ^ key->source.halves[half]) * GOLDEN_RATIO;
        hash = (hash ^ hash >> 32 ^ key->group.halves[half]) * GOLDEN_RATIO;
    }
    // A product's low bits do not depend on the last bytes of the group, which are the ones that differ.
    hash = (hash ^ hash >> 32) * GOLDEN_RATIO;
    return hash >> 44 ?: 1;
}

// RFC 1624 §3.
INLINE void lower_ipv4_ttl(struct ipv4 *ip)
{
    __u32 sum = ip->checksum + bpf_htons(0x0100);
    ip->checksum = sum + (sum >= 0xffff);
    ip->ttl--;
}
