// Stamped replication in XDP, for the usual packet: one set, and no output to cut or to pop. bierd_finish can
// then derive a copy's output from its device and the stamp, so nothing is queued. Any other packet is left
// unchanged, for queued replication.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "replicate/plan.h"
#include "replicate/stamp.h"
#include "replicate/tokens.h"

// Returned in place of a verdict: the packet was not sent, and the caller has to try the next, slower method.
#define UNSENT (-2)

// How a flow's last packet was replicated. For a packet from the core, `tokens` has only the local
// deliveries, since each packet's BitString names its own neighbours.
struct cached_replication {
    struct token_sum tokens;
    __u32 version; // replication_version at that time
    __u32 ifindex; // of the port that received the packet
    __u32 size;    // of its frame, so frames up to this size fit all outputs; 0 if nothing is cached
    __u32 marks;
    __u32 first_port_neighbor;
    __u32 set_cell;
};

#define PREFETCHED_COPIES 16

// The kernel would miss the cache for each devmap entry in turn, with a packet copy in between. Reading the
// entries first lets the misses overlap.
INLINE void prefetch_devmap(void *devmap, __u32 copies)
{
#pragma nounroll
    for (__u32 index = 0; index < PREFETCHED_COPIES && index < copies; index++) {
        const __u32 *ifindex = bpf_map_lookup_elem(devmap, &(__u32){index});
        if (ifindex)
            PREFETCH(*ifindex);
    }
}

// Redirects the frame to the ports in `tokens` and writes the stamp's marks. The caller writes the stamp's
// other fields. UNSENT if there are no copies, or their replication set is not installed.
INLINE int send_stamped(struct stamp *stamp, struct port *from, struct token_sum tokens, __u32 marks)
{
    __u64 key = tokens.key;
    __u32 copies = key % (1 << TOKEN_COUNT_BITS);
    if (copies == 1) {
        mark_frame(stamp, from, 1, marks);
        int verdict = bpf_redirect_map(&port_devices, tokens.last_device, DROP);
        barrier_var(verdict); // keeps clang from merging the calls: the verifier needs one map per call
        return verdict;
    }
    void *devmap = find_replication_set(key, from->received.packets);
    if (UNLIKELY(!devmap))
        return UNSENT;
    if (UNLIKELY(sets_are_cold))
        prefetch_devmap(devmap, copies);
    mark_frame(stamp, from, copies, marks);
    return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST);
}

// Stamps and sends the frame as `replication` says. Returns UNSENT when send_stamped does.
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

// Sends a planned packet, or returns UNSENT unless all of plan->delivery and plan->bits can be stamped. The
// replication is also saved in `cached`, if that is not NULL, for the fast path.
INLINE int replicate_stamped(context *ctx, struct plan *plan, struct port *from,
                             struct cached_replication *cached)
{
    if (!IS_XDP || plan->set.copies)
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
