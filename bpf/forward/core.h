// The slow path for core ports: parses a frame in any encapsulation, and plans it if it is BIER.
#pragma once
#include "lib/bitstring.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "encap/bierv6.h"
#include "encap/common.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_tail.h"
#include "replicate/plan.h"
#include "replicate/queued.h"
#include "replicate/stamped.h"
#include "forward/bift.h"
#include "forward/delivery.h"
#include "forward/echo.h"
#include "forward/egress.h"
#include "forward/handoff.h"

INLINE enum counter read_arrival(context *ctx, const struct port *port, struct arrival *arrival)
{
    *arrival = (struct arrival){};
    if (has_tunnels() && port->role == PORT_CORE) {
        enum counter result = read_tunnel(ctx, port_slot(port->ifindex));
        if (result != BIER_RECEIVED && result != NOT_OURS)
            return result;
    }
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    if (!ethernet)
        return NOT_OURS;
    __be16 type = ethernet->h_proto;
    bool is_mpls = type == bpf_htons(ETH_P_MPLS_UC);
    if (settings.rfc8296_slots && (is_mpls || type == bpf_htons(ETH_P_BIER)))
        return read_rfc8296(ctx, port, is_mpls, arrival);
    if (settings.takes_popped && read_popped_rfc8296(ctx, port, type, arrival))
        return BIER_RECEIVED;
    return settings.has_ipv6 && type == bpf_htons(ETH_P_IPV6) ? read_bierv6(ctx, port, arrival) : NOT_OURS;
}

// Copies the BitString into the plan. False if no bit is set.
INLINE bool load_bits(const context *ctx, struct plan *plan, const __u64 *bits, __u32 words)
{
    const void *frame_limit = frame_end(ctx);
    __u64 any = 0;
    FOR_EACH_WORD (index, words) {
        if ((const void *)(bits + index + 1) > frame_limit)
            return false;
        plan->bits[index] = bits[index];
        any |= bits[index];
        barrier_var(any); // or clang keeps every word on the stack until the end
    }
    return any != 0;
}

// Takes this router's own bit out of plan->bits.
INLINE void take_own_bit(struct plan *plan, const struct bift *bift)
{
    __u64 *word = &plan->bits[bift->own_word % MAX_WORDS];
    if (!bift->own_bit || !(*word & bift->own_bit))
        return;
    *word &= ~bift->own_bit;
    __u64 others = 0;
    FOR_EACH_WORD (index, plan->words) {
        others |= plan->bits[index];
        barrier_var(others);
    }
    plan->is_for_us = true;
    plan->has_neighbors = others != 0;
}

// Checks the TTL (RFC 8296 §2.1.1.2) and loads the BitString. `is_hop` is false for the daemon's own packets,
// since a BFIR does not lower the TTL that it chose.
INLINE enum counter read_bits(context *ctx, struct plan *plan, const struct arrival *arrival, bool is_hop)
{
    const struct bier_header *header = frame_at(ctx, header_offset(arrival), sizeof(*header));
    if (!header)
        return TRUNCATED;
    __u8 ttl = ttl_of(header);
    if (!ttl)
        return TTL_EXPIRED;
    if (!load_bits(ctx, plan, bits_of(header), arrival->words))
        return EMPTY_BITSTRING;
    plan->may_pop = !is_rfc8296_arrival(arrival) || popped_type(arrival->proto);
    plan->output.is_hop = is_hop;
    plan->output.entropy = entropy_in(header);
    const struct bift *bift = choose_table(plan, arrival->bift, arrival->words);
    if (!bift)
        return NO_ROUTE;
    plan->has_neighbors = true;
    take_own_bit(plan, bift);
    if (UNLIKELY(is_hop && (ttl == 1 || arrival->hops_left <= 1) && plan->has_neighbors)) {
        count_in_plan(plan, TTL_EXPIRED);
        plan->has_neighbors = false;
        plan->has_expired = true;
    }
    return BIER_RECEIVED;
}

INLINE enum counter plan_egress(context *ctx, struct plan *plan, struct arrival *arrival,
                                struct cached_replication **cached)
{
    struct address root;
    enum counter result = find_root(ctx, arrival, &root);
    if (result != BIER_RECEIVED)
        return result;
    return egress(ctx, plan, &root, arrival->outer_length & 0x3ff, arrival->proto, cached);
}

INLINE int queue_from_core(context *ctx, struct plan *plan, struct port *port)
{
    plan->output.kind = OUTPUT_FORWARD;
    if (plan->has_neighbors)
        walk_bift(ctx);
    deliver_to_ports(ctx, plan);
    return plan->set.copies ? replicate_queued(ctx, plan, port) : DROP;
}

// `is_parsed` if plan->arrival already describes the frame.
INLINE int from_core(context *ctx, struct port *port, bool is_parsed)
{
    struct plan *plan = start_plan(port);
    if (!plan)
        return PASS;
    struct arrival *arrival = &plan->arrival;
    enum counter result = is_parsed ? BIER_RECEIVED : read_arrival(ctx, port, arrival);
    if (result == NOT_OURS)
        return PASS;
    if (result != BIER_RECEIVED)
        return drop(result);
    barrier(); // or clang keeps the arrival on the stack, and writes all of it again before each test
    if (LIKELY(arrival->words))
        result = read_bits(ctx, plan, arrival, port->role == PORT_CORE);
    else
        plan->is_for_us = true;
    if (result != BIER_RECEIVED)
        return drop(result);
    if (has_tc_ports() && plan->has_neighbors && has_tc_neighbor())
        return hand_to_tc();
    plan->received_bytes = frame_length(ctx);
    plan->length = arrival->length;
    trim_frame(ctx, ETH_HLEN + arrival->length);

    struct cached_replication *cached = NULL;
    if ((plan->is_for_us || plan->has_expired) && !take_echo(ctx, plan, arrival) && plan->is_for_us) {
        result = plan_egress(ctx, plan, arrival, &cached);
        if (has_tc_ports() && result == HANDED_TO_TC)
            return hand_to_tc();
        if (result != BIER_RECEIVED)
            count(result);
    }
    count_taken(BIER_RECEIVED, port, plan->received_bytes);
    int verdict = replicate_stamped(ctx, plan, port, cached);
    if (verdict == UNSENT)
        verdict = queue_from_core(ctx, plan, port);
    if (plan->has_flow)
        count(plan->delivery.has_copies ? EGRESS_DELIVERED : EGRESS_NO_RECEIVER);
    return verdict;
}
