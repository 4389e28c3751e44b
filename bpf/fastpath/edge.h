// Fast ingress and fast egress: a packet reuses the cached replication of its flow's last planned packet.
#pragma once
#include "lib/checksum.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/payload.h"
#include "encap/common.h"
#include "replicate/plan.h"
#include "replicate/stamp.h"
#include "replicate/stamped.h"
#include "replicate/tokens.h"
#include "forward/egress.h"
#include "forward/flow_cache.h"
#include "forward/handoff.h"

// Accepts a subset of what read_payload does: no padding, no options, and no IGMP or MLD.
INLINE bool read_plain_payload(const context *ctx, __u32 offset, __u32 length, bool is_hop,
                               struct flow_key *key)
{
    if (key->family == 4) {
        const struct ipv4 *ip = frame_at(ctx, offset, sizeof(*ip));
        if (UNLIKELY(!ip || ip->version_and_length != 0x45 || bpf_ntohs(ip->length) != length ||
                     ip->protocol == IPPROTO_IGMP || (ip->ttl <= 1 && is_hop)))
            return false;
        if (UNLIKELY(ip->fragment & bpf_htons(IPV4_OFFSET_MASK)) && exceeds_max_datagram(ip))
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

// Returns UNSENT, with nothing changed or counted, unless the flow has a cached replication for this port.
INLINE int fast_ingress(context *ctx, struct port *port, __u8 family, __u64 size)
{
    struct flow_key key = {.family = family, .instance = port->instance};
    if (!read_plain_payload(ctx, ETH_HLEN, size - ETH_HLEN, port->role != PORT_HOST, &key))
        return UNSENT;
    const struct flow_cache_entry *flow = find_cached_flow(&key, &(struct address){}, true, size);
    if (UNLIKELY(!flow || flow->replication.ifindex != port->ifindex))
        return UNSENT;
    // With many flows both miss the CPU's cache, so they are read together, and ahead of their use.
    struct traffic *traffic = bpf_map_lookup_elem(&flow_traffic, &flow->slot);
    const struct set_cell *cell = bpf_map_lookup_elem(&set_cells, &flow->replication.set_cell);
    if (UNLIKELY(!traffic || !cell))
        return UNSENT;
    PREFETCH(*traffic);
    PREFETCH(cell->bits[0]);
    PREFETCH(cell->bits[settings.words - 1]);
    const struct instance *instance = flow->replication.set_cell ? LOOK_UP(instances, flow->instance) : NULL;
    if (instance && UNLIKELY(!has_room_for_header(ctx, instance)))
        return hand_to_tc();
    int verdict = send_cached(ctx, port, &flow->replication, flow->instance);
    if (UNLIKELY(verdict == UNSENT))
        return UNSENT;
    count_taken(INGRESS_FORWARDED, port, size);
    add_traffic(traffic, size - ETH_HLEN);
    finish_checksum(ctx, port, family);
    return verdict;
}

// For a packet from the core. NULL unless its flow has cached local deliveries that are still valid.
INLINE const struct flow_cache_entry *find_cached_deliveries(const context *ctx, struct arrival *arrival)
{
    struct address root;
    if (find_root(ctx, arrival, &root) != BIER_RECEIVED ||
        (arrival->proto != PROTO_IPV4 && arrival->proto != PROTO_IPV6))
        return NULL;
    struct flow_key key = {.family = arrival->proto == PROTO_IPV4 ? 4 : 6};
    __u32 outer_length = arrival->outer_length & 0x3ff;
    if (!read_plain_payload(ctx, ETH_HLEN + outer_length, arrival->length - outer_length, true, &key))
        return NULL;
    const struct flow_cache_entry *flow = find_cached_flow(&key, &root, false, ETH_HLEN + arrival->length);
    // Behind shorter outer headers, the payload could be longer than the one that was found to fit.
    return flow && flow->replication.tokens.key && flow->replication.marks >> MARK_BITS == outer_length
               ? flow
               : NULL;
}

// As UNSENT, but plan->arrival already describes the frame, so the slow path need not parse it again.
#define PARSED (-3)

INLINE int hand_to_slow_path(const struct arrival *arrival)
{
    struct plan *plan = LOOK_UP(plans, 0);
    if (!plan)
        return UNSENT;
    plan->arrival = *arrival;
    return PARSED;
}

// Delivers the payload to its flow's cached ports, and forwards the packet to the neighbours of its other
// bits.
INLINE int fast_egress(context *ctx, struct port *port, const struct arrival *arrival,
                       __u32 first_port_neighbor, struct walk walk)
{
    struct arrival whole = *arrival;
    const struct flow_cache_entry *flow = find_cached_deliveries(ctx, &whole);
    if (UNLIKELY(!flow))
        return hand_to_slow_path(arrival);
    struct traffic *traffic = bpf_map_lookup_elem(&flow_traffic, &flow->slot);
    if (traffic)
        PREFETCH(*traffic);
    struct token_sum tokens = flow->replication.tokens;
    if (has_neighbors(&walk) && !call_add_neighbor_tokens(&tokens, &walk))
        return UNSENT;
    struct cached_replication replication = {
        .tokens = tokens,
        .marks = whole.outer_length << MARK_BITS | MARK_STAMPED | MARK_NEIGHBOR_HOP | MARK_DELIVERY_HOP,
        .first_port_neighbor = first_port_neighbor,
    };
    int verdict = send_cached(ctx, port, &replication, flow->instance);
    if (UNLIKELY(verdict == UNSENT))
        return UNSENT;
    count(EGRESS_DELIVERED);
    add_traffic(traffic, whole.length - whole.outer_length);
    count_taken(BIER_RECEIVED, port, ETH_HLEN + whole.length);
    return verdict;
}
