// Sorts the frames of a core port, and plans those that are BIER, whatever their encapsulation.
#pragma once
#include "bierv6.h"
#include "echo.h"
#include "egress.h"
#include "native.h"
#include "send.h"

INLINE enum counter read_arrival(context *ctx, const struct port *port, struct arrival *arrival)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    if (!ethernet)
        return NOT_OURS;
    __be16 type = ethernet->h_proto;
    bool is_mpls = type == bpf_htons(ETH_P_MPLS_UC);
    if (settings.native_slots && (is_mpls || type == bpf_htons(ETH_P_BIER)))
        return read_native(ctx, port, is_mpls, arrival);
    if (settings.takes_popped && read_popped_native(ctx, port, type, arrival))
        return BIER_RECEIVED;
    return settings.has_ipv6 && type == bpf_htons(ETH_P_IPV6) ? read_bierv6(ctx, port, arrival) : NOT_OURS;
}

// False if no bit is set.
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

// RFC 8296 §2.1.1.2. The daemon's packets start here, and a BFIR does not lower the TTL that it chose.
INLINE enum counter plan_transit(context *ctx, struct plan *plan, const struct arrival *arrival, bool is_hop)
{
    const struct bier_header *header = arrival->header;
    __u8 ttl = bpf_ntohl(header->first_word);
    if (!ttl)
        return TTL_EXPIRED;
    if (!load_bits(ctx, plan, bits_of(header), arrival->words))
        return EMPTY_BITSTRING;
    plan->may_forward = !is_hop || (ttl > 1 && arrival->hops_left > 1);
    plan->may_pop = !arrival->is_native || popped_type(arrival->proto);
    plan->output.kind = OUTPUT_FORWARD;
    plan->output.is_hop = is_hop;
    plan->output.entropy = bpf_ntohl(header->second_word) & ENTROPY_MASK;
    plan->length = arrival->length;
    walk_bift(plan, arrival->bift, arrival->words);
    if (UNLIKELY(plan->has_expired))
        count(TTL_EXPIRED);
    return BIER_RECEIVED;
}

INLINE enum counter plan_egress(context *ctx, struct plan *plan, struct arrival *arrival)
{
    struct address root;
    if (arrival->is_native) {
        find_native_root(ctx, arrival, &root);
    } else {
        const struct ipv6 *ip = frame_at(ctx, ETH_HLEN, sizeof(*ip));
        if (!ip)
            return TRUNCATED;
        root = ip->source;
        if (settings.native_slots && root.halves[0] == NATIVE_ROOTS)
            return EGRESS_UNKNOWN_ROOT;
    }
    return egress(ctx, plan, &root, arrival->outer_length & 0x3ff, arrival->proto);
}

INLINE int from_core(context *ctx, struct port *port)
{
    struct arrival arrival = {};
    enum counter outcome = read_arrival(ctx, port, &arrival);
    if (outcome == NOT_OURS)
        return PASS;
    struct plan *plan = start_plan(port);
    if (outcome != BIER_RECEIVED || !plan)
        return drop(outcome);
    if (LIKELY(arrival.header))
        outcome = plan_transit(ctx, plan, &arrival, port->role == PORT_CORE);
    else
        plan->is_for_us = true;
    if (outcome != BIER_RECEIVED)
        return drop(outcome);
    count(BIER_RECEIVED);
    add_traffic(&port->received, frame_length(ctx));
    trim_frame(ctx, ETH_HLEN + arrival.length);

    if ((plan->is_for_us || plan->has_expired) && !take_echo(ctx, plan, &arrival) && plan->is_for_us)
        count(plan_egress(ctx, plan, &arrival));
    return plan->set.copies ? send_plan(ctx, plan) : DROP;
}
