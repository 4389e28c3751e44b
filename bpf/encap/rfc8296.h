// The RFC 8296 encapsulations: the BIER header directly after Ethernet, as an MPLS label (§2.1) or under its
// own EtherType (§2.2).
#pragma once
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "lib/resize.h"
#include "encap/common.h"

#define TRAFFIC_CLASS_BITS 0xe00
#define MPLS_NIBBLE 0x50000000
#define NIBBLE_BITS 0xf0000000
#define LABEL_TTL 255
#define IPV4_EXPLICIT_NULL 0
#define IPV6_EXPLICIT_NULL 2
// A root that is named by a label is written as an address in 100::/64. This is that prefix. A real outer
// source in it is refused.
#define RFC8296_ROOTS bpf_cpu_to_be64(0x100ull << 48)

// NULL unless `id` is a local label or BIFT-id.
INLINE const struct rfc8296_bift *find_rfc8296_bift(__u32 id, bool is_mpls)
{
    const struct rfc8296_bift *bift = LOOK_UP(rfc8296_bifts, id % settings.rfc8296_slots * 2 + is_mpls);
    return bift && bift->words && bift->id == id ? bift : NULL;
}

// Whether an MPLS packet has the form of BIER, whoever's its label is.
INLINE bool looks_like_bier(const struct bier_header *header)
{
    return bpf_ntohl(header->first_word) & BOTTOM_OF_STACK &&
           (bpf_ntohl(header->second_word) & NIBBLE_BITS) == MPLS_NIBBLE;
}

INLINE enum counter read_rfc8296(context *ctx, const struct port *port, bool is_mpls, struct arrival *arrival)
{
    const struct bier_header *header = frame_at(ctx, ETH_HLEN, sizeof(*header));
    if (!header)
        return is_mpls ? NOT_OURS : TRUNCATED;
    __u32 first = bpf_ntohl(header->first_word), second = bpf_ntohl(header->second_word);
    const struct rfc8296_bift *bift = find_rfc8296_bift(first >> 12, is_mpls);
    if (!bift)
        return is_mpls ? NOT_OURS : UNKNOWN_BIFT;
    if (!is_for_our_mac(ctx, port))
        return FOREIGN_MAC;
    if (is_mpls && !looks_like_bier(header))
        return BAD_NIBBLE;
    if (second >> 24 & 0xf)
        return BAD_VERSION;
    if ((second >> 20 & 0xf) != bift->bsl_code)
        return BAD_BSL;
    *arrival = (struct arrival){
        .bift = bift->index,
        .words = bift->words,
        .length = frame_length(ctx) - ETH_HLEN,
        .outer_length = header_size(bift->words),
        .proto = bpf_ntohl(header->third_word) >> 16 & 0x3f,
        .hops_left = 0xff,
        .is_rfc8296 = true,
        .sub_domain = bift->sub_domain,
    };
    return arrival->length < arrival->outer_length ? TRUNCATED : BIER_RECEIVED;
}

// PHP leaves the bare payload (draft-ietf-bier-php-07 §2). A multicast packet that is sent to this port's
// unicast MAC can only be such a payload.
INLINE bool read_popped_rfc8296(context *ctx, const struct port *port, __be16 type, struct arrival *arrival)
{
    const struct ipv4 *ipv4 = frame_at(ctx, ETH_HLEN, sizeof(*ipv4));
    const struct ipv6 *ipv6 = frame_at(ctx, ETH_HLEN, sizeof(*ipv6));
    __u8 proto = 0;
    if (type == bpf_htons(ETH_P_MPLS_MC))
        proto = PROTO_UPSTREAM_LABEL;
    else if (type == bpf_htons(ETH_P_IP) && ipv4 && is_routable_ipv4(ipv4, true))
        proto = PROTO_IPV4;
    else if (type == bpf_htons(ETH_P_IPV6) && ipv6 && is_multicast(ipv6) && is_routable_ipv6(ipv6, true))
        proto = PROTO_IPV6;
    if (!proto || !is_for_our_mac(ctx, port))
        return false;
    arrival->length = frame_length(ctx) - ETH_HLEN;
    arrival->proto = proto;
    arrival->is_rfc8296 = true;
    arrival->sub_domain = settings.popped_sub_domain;
    return true;
}

// An upstream-assigned label has meaning only with its sub-domain and BFIR-id (RFC 8556 §2). The three are
// packed into an address, as labelRoot in src/bier/roots.ts does, so that roots are matched alike in every
// encapsulation. The label then counts as part of the outer headers.
INLINE void find_rfc8296_root(const context *ctx, struct arrival *arrival, struct address *root)
{
    const struct bier_header *header = arrival->words ? frame_at(ctx, ETH_HLEN, sizeof(*header)) : NULL;
    __u64 name = (__u64)arrival->sub_domain << 48 | (header ? bpf_ntohl(header->third_word) & 0xffff : 0);
    const __be32 *entry = frame_at(ctx, ETH_HLEN + (arrival->outer_length & 0x3ff), LABEL_LENGTH + 1);
    if (arrival->proto == PROTO_UPSTREAM_LABEL && entry && bpf_ntohl(*entry) & BOTTOM_OF_STACK) {
        name |= (__u64)(1 << 20 | bpf_ntohl(*entry) >> 12) << 16;
        arrival->outer_length += LABEL_LENGTH;
        arrival->proto = proto_after(entry);
    }
    *root = (struct address){{RFC8296_ROOTS, bpf_cpu_to_be64(name)}};
}

// The EtherType of a payload after PHP, or 0 if it cannot travel without the BIER header. RFC 5332 §4 tells
// the two kinds of label apart.
INLINE __be16 popped_type(__u8 proto)
{
    if (proto == PROTO_IPV4 || proto == PROTO_IPV6)
        return bpf_htons(proto == PROTO_IPV4 ? ETH_P_IP : ETH_P_IPV6);
    if (proto == PROTO_DOWNSTREAM_LABEL || proto == PROTO_UPSTREAM_LABEL)
        return bpf_htons(proto == PROTO_UPSTREAM_LABEL ? ETH_P_MPLS_MC : ETH_P_MPLS_UC);
    return 0;
}

INLINE bool forward_rfc8296(context *ctx, const struct output *output, const struct bift_entry *entry)
{
    void *frame = frame_at(ctx, 0, ETH_HLEN + sizeof(struct bier_header));
    if (!frame)
        return false;
    struct bier_header *header = frame + ETH_HLEN;
    if (UNLIKELY(entry->popped)) {
        __be16 type = popped_type(bpf_ntohl(header->third_word) >> 16 & 0x3f);
        frame = cut_front(ctx, entry->popped) ? frame_at(ctx, 0, ETH_HLEN) : NULL;
        if (frame)
            write_ethernet(frame, &entry->macs, type);
        return frame;
    }
    bool is_mpls = entry->ether_type == bpf_htons(ETH_P_MPLS_UC);
    __u32 first = bpf_ntohl(header->first_word);
    write_ethernet(frame, &entry->macs, entry->ether_type);
    header->first_word = bpf_htonl(entry->first_word | (is_mpls ? first & TRAFFIC_CLASS_BITS : 0) |
                                   ((first & 0xff) - output->is_hop));
    header->second_word =
        (header->second_word & ~bpf_htonl(NIBBLE_BITS)) | (is_mpls ? bpf_htonl(MPLS_NIBBLE) : 0);
    return write_bits(ctx, header, bits_of(header), entry);
}

INLINE bool impose_rfc8296(context *ctx, const struct output *output, const struct bift_entry *entry,
                           const struct instance *instance, const struct inner *inner, const __u64 *bits)
{
    __u32 label = inner->is_ipv4 ? instance->ipv4_label : instance->ipv6_label;
    __u32 proto = label ? PROTO_UPSTREAM_LABEL : inner->is_ipv4 ? PROTO_IPV4 : PROTO_IPV6;
    __u32 size = header_size(entry->words) - entry->popped;
    __u32 traffic_class = inner->traffic_class >> 5 << 9;
    __be32 label_entry = bpf_htonl(label << 12 | traffic_class | BOTTOM_OF_STACK | LABEL_TTL);
    if (!grow_front(ctx, size + (label ? LABEL_LENGTH : 0)) ||
        (label && store_bytes(ctx, ETH_HLEN + size, &label_entry, LABEL_LENGTH)))
        return false;
    void *frame = frame_at(ctx, 0, ETH_HLEN + sizeof(struct bier_header));
    if (!frame)
        return false;
    write_ethernet(frame, &entry->macs, size ? entry->ether_type : popped_type(proto));
    if (!size)
        return true;

    // The class of service goes in the label's TC bits, or else in the DSCP field.
    bool is_mpls = entry->ether_type == bpf_htons(ETH_P_MPLS_UC);
    __u32 dscp = is_mpls ? 0 : inner->traffic_class >> 2;
    struct bier_header *header = frame + ETH_HLEN;
    header->first_word = bpf_htonl(entry->first_word | (is_mpls ? traffic_class : 0) | settings.ttl);
    header->second_word = bpf_htonl((is_mpls ? MPLS_NIBBLE : 0) | instance->bsl_code << 20 | output->entropy);
    header->third_word = bpf_htonl(dscp << 22 | proto << 16 | instance->bfir_id);
    return write_bits(ctx, header, bits, entry);
}
