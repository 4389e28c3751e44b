// The short way for the usual packet: one set, and at most one copy on each port. Then a copy can tell its
// output from its port and the stamp, so nothing is queued. Whatever is unusual leaves the packet
// untouched, for the way of output.h.
#pragma once
#include "gather.h"

#ifdef HOOK_TC
#define HAS_DIRECT_WAY false
#else
#define HAS_DIRECT_WAY true
#endif

#define UNSENT (-2)

#define FETCHED_COPIES 16

// The kernel misses the cache for each entry in turn, with a copy between them. Here the misses overlap.
INLINE void fetch_set(void *exact, __u32 copies)
{
#pragma nounroll
    for (__u32 index = 0; index < FETCHED_COPIES && index < copies; index++) {
        const volatile __u32 *ifindex = bpf_map_lookup_elem(exact, &(__u32){index});
        if (ifindex)
            (void)*ifindex;
    }
}

// Marks the stamp, whose other fields are the caller's to write if it gets a verdict. UNSENT without copies,
// and while their replication set is not installed.
INLINE int send_gathered(struct stamp *stamp, struct port *from, struct gathered gathered, __u32 marks)
{
    __u64 key = gathered.key;
    __u32 copies = key % (1 << TOKEN_COUNT_BITS);
    if (copies == 1) {
        mark_frame(stamp, from, 1, marks);
        int verdict = bpf_redirect_map(&port_devices, gathered.last_port, DROP);
        barrier_var(verdict); // a call must name one map
        return verdict;
    }
    void *exact = find_exact_set(&key, from->received.packets);
    if (UNLIKELY(!exact))
        return UNSENT;
    if (UNLIKELY(sets_are_cold))
        fetch_set(exact, copies);
    mark_frame(stamp, from, copies, marks);
    return bpf_redirect_map(exact, 0, BPF_F_BROADCAST);
}

// UNSENT as send_gathered.
INLINE int send_outcome(context *ctx, struct port *from, const struct outcome *outcome, __u16 instance)
{
    struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    int verdict = stamp ? send_gathered(stamp, from, outcome->gathered, outcome->marks) : UNSENT;
    if (UNLIKELY(verdict == UNSENT))
        return UNSENT;
    stamp->direct.first_outlet = outcome->first_outlet;
    stamp->direct.set_cell = outcome->set_cell;
    stamp->instance = instance;
    return verdict;
}

// UNSENT unless it can serve all of plan->delivery and plan->bits. `kept` is its flow's outcome, or NULL.
INLINE int send_directly(context *ctx, struct plan *plan, struct port *from, struct outcome *kept)
{
    if (!HAS_DIRECT_WAY || plan->set.copies)
        return UNSENT;
    struct gathered gathered = {};
    struct delivery *delivery = &plan->delivery;
    if (delivery->first_port) {
        if (delivery->hop_problem || !gather_deliveries(&gathered, delivery, frame_length(ctx) - ETH_HLEN))
            return UNSENT;
        delivery->has_copies = gathered.key != 0;
    }
    struct gathered delivered = gathered;
    if (plan->has_neighbors && !gather_planned(&gathered, plan))
        return UNSENT;

    const struct output *output = &plan->output;
    __u32 number = output->set_cell ? output->entropy : output->outer_length;
    __u32 hops = output->is_hop * MARK_NEIGHBOR_HOP | delivery->is_hop * MARK_DELIVERY_HOP;
    struct outcome outcome = {
        .gathered = gathered,
        .version = plan->outcome_version,
        .ifindex = plan->ifindex,
        .size = frame_length(ctx),
        .marks = number << MARK_BITS | MARK_DIRECT | hops,
        .first_outlet = plan->table.first_outlet,
        .set_cell = output->set_cell,
    };
    if (kept && plan->is_typical) {
        *kept = outcome;
        if (plan->is_for_us)
            kept->gathered = delivered;
    }
    int verdict = send_outcome(ctx, from, &outcome, output->instance);
    if (verdict != UNSENT)
        count(REPLICATION_PLANNED);
    return verdict;
}

// What the stamp means on this port.
INLINE bool direct_output(const struct stamp *stamp, const struct port *port, __u32 slot,
                          struct output *output)
{
    __u32 marks = stamp->marks, set_cell = stamp->direct.set_cell;
    if (port->role != PORT_CORE) {
        output->kind = OUTPUT_DELIVER;
        output->is_hop = marks & MARK_DELIVERY_HOP && port->role != PORT_HOST;
        output->outer_length = set_cell ? 0 : marks >> MARK_BITS;
        return true;
    }
    const __u32 *entry = LOOK_UP(outlets, stamp->direct.first_outlet + slot);
    if (!entry)
        return false;
    output->kind = set_cell ? OUTPUT_IMPOSE : OUTPUT_FORWARD;
    output->is_hop = marks / MARK_NEIGHBOR_HOP & 1;
    output->entry = *entry;
    output->set_cell = set_cell;
    output->entropy = marks >> MARK_BITS;
    output->instance = stamp->instance;
    return true;
}
