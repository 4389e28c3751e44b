// The BIER header in an IPv6 Destination Option. BIERv6 and G-BIER differ only in fields that a receiver
// ignores. The rules are those of draft-xie-bier-ipv6-encapsulation-10 §3.2 and §5.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/notice.h"
#include "lib/output.h"
#include "lib/resize.h"
#include "encap/common.h"

#define ICMPV6_HEADER_LENGTH 8
#define ICMPV6_FIRST_INFORMATIONAL 128
#define HOP_LIMIT 255
#define DSCP_MASK 0xfc

INLINE const struct bier_options *find_options(const context *ctx, __u32 ip_offset)
{
    const struct ipv6 *ip = frame_at(ctx, ip_offset, sizeof(*ip) + sizeof(struct bier_options));
    if (!ip || ip->next_header != IPPROTO_DSTOPTS)
        return NULL;
    const struct bier_options *options = (const void *)(ip + 1);
    return options->option_type == settings.option_type ? options : NULL;
}

// Over IPv6, local BIFT-ids are static: BSL code, sub-domain, set. NULL unless the BIFT exists and the packet
// is addressed to that sub-domain's BIER address.
INLINE const struct length *find_length(const struct ipv6 *ip, __u32 bift_id)
{
    __u32 bsl_code = bift_id >> 16, sub_domain = bift_id >> 8 & 0xff, set = bift_id & 0xff;
    if (bsl_code > 7)
        return NULL;
    const struct length *length = LOOK_UP(lengths, sub_domain << 3 | bsl_code);
    return length && set < length->sets && same_address(&length->address, &ip->destination) ? length : NULL;
}

INLINE __u8 proto_of(__u8 next_header)
{
    return next_header == IPPROTO_IPIP ? PROTO_IPV4 : next_header == IPPROTO_IPV6 ? PROTO_IPV6 : 0;
}

// Checks the outer IPv6 header, of BIER packets and of packets that the penultimate hop has popped.
INLINE enum counter admit(context *ctx, const struct port *port, const struct ipv6 *ip,
                          struct arrival *arrival)
{
    if (!is_for_our_mac(ctx, port))
        return FOREIGN_MAC;
    if (settings.filters_sources && port->role == PORT_CORE && !match_ipv6(&allowed_sources, &ip->source))
        return SOURCE_NOT_ALLOWED;
    if (bpf_ntohl(ip->first_word) >> 28 != 6)
        return BAD_VERSION;
    arrival->length = sizeof(*ip) + bpf_ntohs(ip->payload_length);
    arrival->hops_left = ip->hop_limit;
    if (ETH_HLEN + arrival->length > frame_length(ctx))
        return TRUNCATED;
    return ip->hop_limit ? BIER_RECEIVED : TTL_EXPIRED;
}

// RFC 8296 §2.1.2. The length comes from the BIFT-id; the other fields have to agree with it.
INLINE enum counter read_options(const struct bier_options *options, const struct length *length,
                                 struct arrival *arrival)
{
    __u32 first = bpf_ntohl(options->header.first_word), second = bpf_ntohl(options->header.second_word);
    __u32 words = (1u << (first >> 28 & 7)) / 2;
    if (options->option_length != 8 * options->extension_length + 4)
        return BAD_OPTION;
    if (second >> 24 & 0xf)
        return BAD_VERSION;
    if (options->extension_length != 1 + words || (length->checks_bsl && (second >> 20 & 0xf) != first >> 28))
        return BAD_BSL;
    arrival->bift = length->first_bift + (first >> 12 & 0xff);
    arrival->words = words;
    arrival->outer_length = sizeof(struct ipv6) + options_size(words);
    arrival->proto = proto_of(options->next_header);
    return arrival->length < arrival->outer_length ? TRUNCATED : BIER_RECEIVED;
}

// §5.2: a BFIR counts and logs the errors that routers without BIER send about its packets.
INLINE void note_icmp_error(context *ctx, const struct port *port, const struct ipv6 *ip)
{
    const __u8 *type = frame_at(ctx, IPV6_END, 1);
    const struct ipv6 *quoted = frame_at(ctx, IPV6_END + ICMPV6_HEADER_LENGTH, sizeof(*quoted));
    if (!type || *type >= ICMPV6_FIRST_INFORMATIONAL || !quoted)
        return;
    bool was_popped = proto_of(quoted->next_header) && match_ipv6(&bier_addresses, &quoted->destination);
    if (!was_popped && !find_options(ctx, IPV6_END + ICMPV6_HEADER_LENGTH))
        return;
    count(ICMP_ERROR_RECEIVED);
    notify(ctx, port->ifindex, NOTICE_ICMP_ERROR, ip->source.halves[1], 0);
}

INLINE enum counter read_bierv6(context *ctx, const struct port *port, struct arrival *arrival)
{
    const struct ipv6 *ip = frame_at(ctx, ETH_HLEN, sizeof(*ip));
    if (!ip)
        return NOT_OURS;
    const struct bier_options *options = find_options(ctx, ETH_HLEN);
    const struct length *length =
        options ? find_length(ip, bpf_ntohl(options->header.first_word) >> 12) : NULL;
    if (LIKELY(length)) {
        enum counter result = admit(ctx, port, ip, arrival);
        return result == BIER_RECEIVED ? read_options(options, length, arrival) : result;
    }

    const enum address_role *role = bpf_map_lookup_elem(&own_addresses, &ip->destination);
    if (!role)
        return NOT_OURS;
    if (ip->next_header == IPPROTO_ICMPV6) {
        if (!IS_XDP)
            note_icmp_error(ctx, port, ip);
        return NOT_OURS;
    }
    if (*role == ADDRESS_SOURCE)
        return NOT_OURS;
    if (options)
        return UNKNOWN_BIFT;
    if (ip->next_header == IPPROTO_DSTOPTS)
        return frame_at(ctx, IPV6_END, sizeof(*options)) ? BAD_OPTION : TRUNCATED;
    if (*role != ADDRESS_BIER_PHP)
        return NOT_BIER;
    arrival->outer_length = sizeof(*ip);
    arrival->proto = proto_of(ip->next_header);
    return admit(ctx, port, ip, arrival);
}

INLINE void address_to(void *frame, const struct bift_entry *entry)
{
    write_ethernet(frame, &entry->macs, bpf_htons(ETH_P_IPV6));
    ((struct ipv6 *)(frame + ETH_HLEN))->destination = entry->address;
}

// PHP removes only the options header. The outer source stays, since it tells the egress router the instance.
INLINE bool pop_options(context *ctx, struct ipv6 *ip, const struct bift_entry *entry)
{
    struct ipv6 popped = *ip;
    popped.next_header = ((struct bier_options *)(ip + 1))->next_header;
    popped.payload_length = bpf_htons(bpf_ntohs(ip->payload_length) - entry->popped);
    void *frame = cut_front(ctx, entry->popped) ? frame_at(ctx, 0, IPV6_END) : NULL;
    if (!frame)
        return false;
    *(struct ipv6 *)(frame + ETH_HLEN) = popped;
    address_to(frame, entry);
    return true;
}

INLINE bool forward_bierv6(context *ctx, const struct output *output, const struct bift_entry *entry)
{
    void *frame = frame_at(ctx, 0, IPV6_END + sizeof(struct bier_options));
    if (!frame)
        return false;
    struct ipv6 *ip = frame + ETH_HLEN;
    struct bier_header *header = &((struct bier_options *)(ip + 1))->header;
    ip->hop_limit -= output->is_hop;
    if (UNLIKELY(entry->popped))
        return pop_options(ctx, ip, entry);
    address_to(frame, entry);
    __u32 ttl = (bpf_ntohl(header->first_word) & 0xff) - output->is_hop;
    header->first_word = bpf_htonl(entry->first_word | ttl);
    return write_bits(ctx, header, bits_of(header), entry);
}

INLINE bool impose_bierv6(context *ctx, const struct output *output, const struct bift_entry *entry,
                          const struct instance *instance, const struct inner *inner, const __u64 *bits)
{
    __u8 payload_type = inner->is_ipv4 ? IPPROTO_IPIP : IPPROTO_IPV6;
    __u32 size = options_size(entry->words) - entry->popped;
    if (!grow_front(ctx, sizeof(struct ipv6) + size))
        return false;
    void *frame = frame_at(ctx, 0, IPV6_END + sizeof(struct bier_options));
    if (!frame)
        return false;
    // ECN stays out of the outer header, since no egress copies it back (RFC 6040 §4.1).
    struct ipv6 *ip = frame + ETH_HLEN;
    ip->first_word = bpf_htonl(6 << 28 | (inner->traffic_class & DSCP_MASK) << 20 | output->entropy);
    ip->payload_length = bpf_htons(size + inner->length);
    ip->next_header = size ? IPPROTO_DSTOPTS : payload_type;
    ip->hop_limit = HOP_LIMIT;
    ip->source = instance->source;
    address_to(frame, entry);
    if (!size)
        return true;

    struct bier_options *options = frame + IPV6_END;
    options->next_header = payload_type;
    options->extension_length = size / 8 - 1;
    options->option_type = settings.option_type;
    options->option_length = size - 4;
    options->header.first_word = bpf_htonl(entry->first_word | settings.ttl);
    options->header.second_word = bpf_htonl(instance->bsl_code << 20 | output->entropy);
    options->header.third_word = bpf_htonl(instance->bfir_id);
    return write_bits(ctx, &options->header, bits, entry);
}
