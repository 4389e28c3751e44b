// The short way for the usual packet: one set, and at most one copy on each port. Then a copy can tell its
// output from its port and the stamp, so nothing is queued. Whatever is unusual leaves the packet
// untouched, for the way of lib/output.h.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "replicate/plan.h"
#include "replicate/stamp.h"
#include "replicate/tokens.h"

#ifdef HOOK_TC
#define HAS_STAMPED_REPLICATION false
#else
#define HAS_STAMPED_REPLICATION true
#endif

#define UNSENT (-2)

// Where a flow's last packet went. From the core, only the deliveries: the BitString tells the rest.
struct cached_replication {
    struct token_sum tokens;
    __u32 version;
    __u32 ifindex; // of the port that it came from
    __u32 size;    // of its frame, so any up to that fits all outputs. 0 without an outcome
    __u32 marks;
    __u32 first_port_neighbor;
    __u32 set_cell;
};

#define PREFETCHED_COPIES 16

// The kernel misses the cache for each entry in turn, with a copy between them. Here the misses overlap.
INLINE void prefetch_devmap(void *devmap, __u32 copies)
{
#pragma nounroll
    for (__u32 index = 0; index < PREFETCHED_COPIES && index < copies; index++) {
        const volatile __u32 *ifindex = bpf_map_lookup_elem(devmap, &(__u32){index});
        if (ifindex)
            (void)*ifindex;
    }
}

// Marks the stamp, whose other fields are the caller's to write if it gets a verdict. UNSENT without copies,
// and while their replication set is not installed.
INLINE int send_stamped(struct stamp *stamp, struct port *from, struct token_sum tokens, __u32 marks)
{
    __u64 key = tokens.key;
    __u32 copies = key % (1 << TOKEN_COUNT_BITS);
    if (copies == 1) {
        mark_frame(stamp, from, 1, marks);
        int verdict = bpf_redirect_map(&port_devices, tokens.last_port, DROP);
        barrier_var(verdict); // a call must name one map
        return verdict;
    }
    void *devmap = find_replication_set(&key, from->received.packets);
    if (UNLIKELY(!devmap))
        return UNSENT;
    if (UNLIKELY(sets_are_cold))
        prefetch_devmap(devmap, copies);
    mark_frame(stamp, from, copies, marks);
    return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST);
}

// UNSENT as send_stamped.
INLINE int send_cached(context *ctx, struct port *from, const struct cached_replication *replication,
                       __u16 instance)
{
    struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    int verdict = stamp ? send_stamped(stamp, from, replication->tokens, replication->marks) : UNSENT;
    if (UNLIKELY(verdict == UNSENT))
        return UNSENT;
    stamp->first_port_neighbor = replication->first_port_neighbor;
    stamp->set_cell = replication->set_cell;
    stamp->instance = instance;
    return verdict;
}

// UNSENT unless it can serve all of plan->delivery and plan->bits. `kept` is its flow's outcome, or NULL.
INLINE int replicate_stamped(context *ctx, struct plan *plan, struct port *from,
                             struct cached_replication *cached)
{
    if (!HAS_STAMPED_REPLICATION || plan->set.copies)
        return UNSENT;
    struct token_sum tokens = {};
    struct delivery *delivery = &plan->delivery;
    if (delivery->first_port) {
        if (delivery->hop_problem || !add_delivery_tokens(&tokens, delivery, frame_length(ctx) - ETH_HLEN))
            return UNSENT;
        delivery->has_copies = tokens.key != 0;
    }
    struct token_sum delivered = tokens;
    if (plan->has_neighbors && !add_planned_tokens(&tokens, plan))
        return UNSENT;

    const struct output *output = &plan->output;
    __u32 number = output->set_cell ? output->entropy : output->outer_length;
    __u32 hops = output->is_hop * MARK_NEIGHBOR_HOP | delivery->is_hop * MARK_DELIVERY_HOP;
    struct cached_replication replication = {
        .tokens = tokens,
        .version = plan->replication_version,
        .ifindex = plan->ifindex,
        .size = frame_length(ctx),
        .marks = number << MARK_BITS | MARK_STAMPED | hops,
        .first_port_neighbor = plan->table.first_port_neighbor,
        .set_cell = output->set_cell,
    };
    if (cached && plan->is_cacheable) {
        *cached = replication;
        if (plan->is_for_us)
            cached->tokens = delivered;
    }
    int verdict = send_cached(ctx, from, &replication, output->instance);
    if (verdict != UNSENT)
        count(REPLICATION_PLANNED);
    return verdict;
}

// What the stamp means on this port.
INLINE bool stamped_output(const struct stamp *stamp, const struct port *port, __u32 slot,
                           struct output *output)
{
    __u32 marks = stamp->marks, set_cell = stamp->set_cell;
    if (port->role != PORT_CORE) {
        output->kind = OUTPUT_DELIVER;
        output->is_hop = marks & MARK_DELIVERY_HOP && port->role != PORT_HOST;
        output->outer_length = set_cell ? 0 : marks >> MARK_BITS;
        return true;
    }
    const __u32 *entry = LOOK_UP(port_neighbors, stamp->first_port_neighbor + slot);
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
