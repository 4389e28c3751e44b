// Wire formats. None is packed, because clang reads packed fields byte by byte.
#pragma once
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include "lib/hook.h"
#include <bpf/bpf_endian.h>

#define ETH_P_BIER 0xab37
#define LABEL_LENGTH 4
#define BOTTOM_OF_STACK 0x100

// RFC 8296 §4.
enum {
    PROTO_DOWNSTREAM_LABEL = 1,
    PROTO_UPSTREAM_LABEL = 2,
    PROTO_IPV4 = 4,
    PROTO_OAM = 5,
    PROTO_IPV6 = 6,
};

enum {
    IPV4_DONT_FRAGMENT = 0x4000,
    IPV4_MORE_FRAGMENTS = 0x2000,
    IPV4_OFFSET_MASK = 0x1fff,
    IPV4_MAX_HEADER = 60,
    IPV6_MORE_FRAGMENTS = 1,
    IPV6_OFFSET_MASK = 0xfff8,
};

struct ipv4 {
    __u8 version_and_length;
    __u8 traffic_class;
    __be16 length;
    __be16 id;
    __be16 fragment;
    __u8 ttl;
    __u8 protocol;
    __u16 checksum;
    __be32 source;
    __be32 destination;
};

struct ipv6 {
    __be32 first_word; // version, traffic class, flow label
    __be16 payload_length;
    __u8 next_header;
    __u8 hop_limit;
    struct address source;
    struct address destination;
};

// How the Hop-by-Hop Options, Routing and Destination Options headers start.
struct ipv6_extension {
    __u8 next_header;
    __u8 length; // in units of 8 bytes, after the first
};

struct ipv6_fragment {
    __u8 next_header;
    __u8 reserved;
    __be16 offset; // in bytes, above the M flag
    __be32 id;
};

// RFC 8296 §2. The BitString follows.
struct bier_header {
    __be32 first_word;  // BIFT-id, TC, S, TTL
    __be32 second_word; // nibble, version, BSL, entropy
    __be32 third_word;  // OAM, DSCP, Proto, BFIR-id
};

// A Destination Options header that holds the BIER header as its only option.
struct bier_options {
    __u8 next_header;
    __u8 extension_length;
    __u8 option_type;
    __u8 option_length;
    struct bier_header header;
};

#define IPV6_END (ETH_HLEN + sizeof(struct ipv6))
#define ENTROPY_MASK 0xfffff
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ull

#define BIERV6_BITS (IPV6_END + sizeof(struct bier_options))
#define STAMPED_BYTES (8 * STAMPED_WORDS)

// The bytes at `offset`, as one load.
#define BYTES_AT(type, start, offset) (*(type *)((void *)(start) + (offset)))

// A hash of a small number, good in its upper half.
INLINE __u64 mix(__u32 value, __u32 seed)
{
    __u64 hash = (value ^ seed) * GOLDEN_RATIO;
    return (hash ^ hash >> 32) * GOLDEN_RATIO;
}

INLINE __u64 *bits_of(const struct bier_header *header)
{
    return (__u64 *)(header + 1);
}

INLINE __u8 ttl_of(const struct bier_header *header)
{
    return bpf_ntohl(header->first_word);
}

INLINE __u32 entropy_in(const struct bier_header *header)
{
    return bpf_ntohl(header->second_word) & ENTROPY_MASK;
}

// MPLS has no protocol field, so the first four bits after the last label tell the IP version.
INLINE __u8 proto_after(const __be32 *label)
{
    return *(const __u8 *)(label + 1) >> 4 == 4 ? PROTO_IPV4 : PROTO_IPV6;
}

INLINE void write_ethernet(void *frame, const struct macs *macs, __be16 type)
{
    *(__u64 *)frame = *(const __u64 *)macs;
    ((__u32 *)frame)[2] = macs->words[2];
    ((__be16 *)frame)[6] = type;
}

INLINE __u32 header_size(__u32 words)
{
    return sizeof(struct bier_header) + 8 * words;
}

INLINE __u32 options_size(__u32 words)
{
    return sizeof(struct bier_options) + 8 * words;
}

INLINE bool same_address(const struct address *a, const struct address *b)
{
    return !((a->halves[0] ^ b->halves[0]) | (a->halves[1] ^ b->halves[1]));
}

INLINE bool is_multicast(const struct ipv6 *ip)
{
    return bpf_be64_to_cpu(ip->destination.halves[0]) >> 56 == 0xff;
}

INLINE struct address ipv4_address(__be32 address)
{
    return (struct address){{address}}; // little-endian, as the daemon takes the maps to be
}

INLINE __u64 sum_of_fixed_header(const struct ipv4 *ip)
{
    const __u32 *words = (const __u32 *)ip;
    return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

INLINE __u32 ipv4_header_length(const struct ipv4 *ip)
{
    return (ip->version_and_length & 0xf) * 4;
}

// Destination Unreachable, Time Exceeded or Parameter Problem (RFC 792).
INLINE bool is_icmp_error(__u8 type)
{
    return type == 3 || type == 11 || type == 12;
}

INLINE __u16 fold_checksum(__u64 sum)
{
    sum = (sum & 0xffffffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(sum + (sum >> 16));
}
