// Fast path: forwards well-formed packets by stamped replication, without a plan. Anything else falls through
// to the slow path, unchanged and uncounted, so this code need not find the reason for a drop.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "encap/bierv6.h"
#include "encap/common.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_tail.h"
#include "replicate/plan.h"
#include "replicate/stamp.h"
#include "replicate/stamped.h"
#include "replicate/tokens.h"
#include "forward/bift.h"
#include "fastpath/edge.h"

INLINE int fast_transit(void *frame, struct port *port, const struct arrival *arrival,
                        __u32 first_port_neighbor, struct walk walk)
{
    struct token_sum tokens = {};
    if (!add_neighbor_tokens(&tokens, walk))
        return UNSENT;
    struct stamp *stamp = frame;
    int verdict = send_stamped(stamp, port, tokens, MARK_TRANSIT);
    if (UNLIKELY(verdict == UNSENT))
        return UNSENT;
    stamp->first_port_neighbor = first_port_neighbor;
    count_taken(BIER_RECEIVED, port, ETH_HLEN + arrival->length);
    return verdict;
}

INLINE bool has_own_bit(const context *ctx, const __u64 *bits, const struct bift *bift)
{
    if (!bift->own_bit)
        return false;
    const __u64 *word = bits + bift->own_word % STAMPED_WORDS;
    return (const void *)(word + 1) <= frame_end(ctx) && *word & bift->own_bit;
}

// Forwards a parsed BIER packet. The caller has checked that at least STAMPED_BYTES follow the header.
INLINE int fast_bier(context *ctx, void *frame, struct port *port, const struct bier_header *header,
                     const struct arrival *arrival)
{
    const struct bift *bift = find_bift(active_bank, arrival->bift);
    if (UNLIKELY(!bift || ttl_of(header) <= 1))
        return UNSENT;
    if (UNLIKELY(arrival->words > STAMPED_WORDS))
        return arrival->length < arrival->outer_length ? UNSENT : hand_to_slow_path(arrival);
    const __u64 *received = bits_of(header);
    struct table table = table_of(bift, entropy_in(header), arrival->words);
    struct walk walk = {
        .first_row = table.first_row, .length = arrival->length, .lane = lane_of(entropy_in(header))};
#pragma unroll
    for (int word = 0; word < STAMPED_WORDS; word++)
        walk.bits[word] = received[word] & bift->other_bits[word];
    if (LIKELY(!has_own_bit(ctx, received, bift)))
        return fast_transit(frame, port, arrival, table.first_port_neighbor, walk);
    return fast_egress(ctx, port, arrival, table.first_port_neighbor, walk);
}

// Accepts a subset of what read_bierv6 does. The shifts leave the source MAC and the next header out of the
// comparisons.
INLINE int fast_bierv6(context *ctx, void *frame, __u64 size, struct port *port)
{
    const struct ipv6 *ip = frame + ETH_HLEN;
    const struct bier_options *options = frame + IPV6_END;
    PREFETCH(BYTES_AT(__u8, frame, BIERV6_BITS)); // the second cache line
    if (UNLIKELY((BYTES_AT(__u64, frame, 0) ^ BYTES_AT(__u64, port->mac, 0)) << 16))
        return UNSENT;
    if (UNLIKELY(BYTES_AT(__u8, ip, 0) >> 4 != 6 || ip->next_header != IPPROTO_DSTOPTS ||
                 ip->hop_limit <= 1 || bpf_ntohs(ip->payload_length) + IPV6_END != size))
        return UNSENT;
    __u32 bift_id = bpf_ntohl(options->header.first_word) >> 12;
    const struct length *length = find_length(ip, bift_id);
    if (UNLIKELY(!length || (BYTES_AT(__u32, options, 0) ^ BYTES_AT(__u32, length->options, 0)) >> 8))
        return UNSENT;
    if (UNLIKELY((BYTES_AT(__u16, &options->header.second_word, 0) &
                  BYTES_AT(__u16, length->second_word_mask, 0)) != BYTES_AT(__u16, length->second_word, 0)))
        return UNSENT;
    if (settings.filters_sources && !match_ipv6(&allowed_sources, &ip->source))
        return UNSENT;
    struct arrival arrival = {
        .bift = length->first_bift + (bift_id & 0xff),
        .words = length->words,
        .length = size - ETH_HLEN,
        .outer_length = sizeof(*ip) + options_size(length->words),
        .proto = proto_of(options->next_header),
        .hops_left = 2, // any value above 1 is treated alike
    };
    return fast_bier(ctx, frame, port, &options->header, &arrival);
}

// Returns a verdict, UNSENT or PARSED. A frame that falls through may have left its tunnel.
INLINE int fast_path(context *ctx, struct port *port)
{
    if (has_tunnels() && !capture.incoming && port->role == PORT_CORE)
        leave_tunnel(ctx, port, false);
    void *frame = frame_start(ctx), *end = frame_end(ctx);
    if (capture.incoming || UNLIKELY(frame + ETH_HLEN + sizeof(struct ipv4) > end))
        return UNSENT;
    __u64 size = end - frame;
    barrier_var(size);
    __be16 type = BYTES_AT(__be16, frame, offsetof(struct ethhdr, h_proto));
    if (port->role != PORT_CORE) {
        if (port->role != PORT_ACCESS && port->role != PORT_HOST)
            return UNSENT;
        if (type == bpf_htons(ETH_P_IP))
            return fast_ingress(ctx, port, 4, size);
        return type == bpf_htons(ETH_P_IPV6) ? fast_ingress(ctx, port, 6, size) : UNSENT;
    }
    if (settings.has_ipv6 && LIKELY(type == bpf_htons(ETH_P_IPV6)))
        return LIKELY(frame + BIERV6_BITS + STAMPED_BYTES <= end) ? fast_bierv6(ctx, frame, size, port)
                                                                  : UNSENT;
    // The shortest frame that needs no padding has STAMPED_BYTES after this header.
    bool is_mpls = type == bpf_htons(ETH_P_MPLS_UC);
    const struct bier_header *header = frame + ETH_HLEN;
    struct arrival arrival;
    if (!settings.rfc8296_slots || !(is_mpls || type == bpf_htons(ETH_P_BIER)) || frame + ETH_ZLEN > end ||
        read_rfc8296(ctx, port, is_mpls, &arrival) != BIER_RECEIVED)
        return UNSENT;
    return fast_bier(ctx, frame, port, header, &arrival);
}
