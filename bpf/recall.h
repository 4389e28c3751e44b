// The express way at the edges: a packet goes where the last one of its flow went.
#pragma once
#include "checksum.h"
#include "direct.h"
#include "egress.h"

// A subset of what read_payload takes: unpadded, without options, and no IGMP or MLD.
INLINE bool read_plain_payload(const context *ctx, __u32 offset, __u32 length, bool is_hop,
                               struct flow_key *key)
{
    if (key->family == 4) {
        const struct ipv4 *ip = frame_at(ctx, offset, sizeof(*ip));
        if (UNLIKELY(!ip || ip->version_and_length != 0x45 || bpf_ntohs(ip->length) != length ||
                     ip->protocol == IPPROTO_IGMP || (ip->ttl <= 1 && is_hop)))
            return false;
        if (UNLIKELY(ip->fragment & bpf_htons(IPV4_OFFSET_MASK)) && ends_too_late(ip))
            return false;
        key->source = ipv4_address(ip->source);
        key->group = ipv4_address(ip->destination);
        return !fold_checksum(sum_of_fixed_header(ip));
    }
    const struct ipv6 *ip = frame_at(ctx, offset, sizeof(*ip));
    if (UNLIKELY(!ip || bpf_ntohl(ip->first_word) >> 28 != 6 ||
                 sizeof(*ip) + bpf_ntohs(ip->payload_length) != length ||
                 ip->next_header == IPPROTO_HOPOPTS || (ip->hop_limit <= 1 && is_hop)))
        return false;
    key->source = ip->source;
    key->group = ip->destination;
    return true;
}

// UNSENT, with nothing changed or counted, unless the outcome holds.
INLINE int enter_again(context *ctx, struct port *port, __u8 family, __u64 size)
{
    struct flow_key key = {.family = family, .instance = port->instance};
    if (!read_plain_payload(ctx, ETH_HLEN, size - ETH_HLEN, port->role != PORT_HOST, &key))
        return UNSENT;
    const struct found_flow *flow = recall_flow(&key, &(struct address){}, true, size);
    if (UNLIKELY(!flow || flow->outcome.ifindex != port->ifindex))
        return UNSENT;
    int verdict = send_outcome(ctx, port, &flow->outcome, flow->instance);
    if (UNLIKELY(verdict == UNSENT))
        return UNSENT;
    count_taken(INGRESS_FORWARDED, port, size);
    add_traffic(bpf_map_lookup_elem(&flow_traffic, &flow->slot), size - ETH_HLEN);
    finish_checksum(ctx, port, family);
    return verdict;
}

// NULL unless the payload of this packet from the core has deliveries that still hold.
INLINE const struct found_flow *recall_deliveries(const context *ctx, struct arrival *arrival)
{
    struct address root;
    if (find_root(ctx, arrival, &root) != BIER_RECEIVED ||
        (arrival->proto != PROTO_IPV4 && arrival->proto != PROTO_IPV6))
        return NULL;
    struct flow_key key = {.family = arrival->proto == PROTO_IPV4 ? 4 : 6};
    __u32 outer_length = arrival->outer_length & 0x3ff;
    if (!read_plain_payload(ctx, ETH_HLEN + outer_length, arrival->length - outer_length, true, &key))
        return NULL;
    const struct found_flow *flow = recall_flow(&key, &root, false, ETH_HLEN + arrival->length);
    // Behind shorter outer headers, the payload could be longer than the one that was found to fit.
    return flow && flow->outcome.gathered.key && flow->outcome.marks >> MARK_BITS == outer_length ? flow
                                                                                                  : NULL;
}
