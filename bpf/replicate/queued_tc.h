// Queued replication on the tc hook, which clones the packet once for each copy. A copy that needs more than
// new headers goes by way of bierd_finish, at the egress of one end of the segmenter. So only finished copies
// ever reach a port, whatever other programs it has.
#pragma once
#include "lib/bitstring.h"
#include "lib/capture.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/raw_ip.h"
#include "lib/refusals.h"
#include "replicate/finish.h"
#include "replicate/plan.h"
#include "replicate/queue.h"

// The mark of an unfinished copy is this plus the slot of its port.
#define COPY_MARK 0xb1e30000
#define COPY_SLOT_MASK 0xffff

// The outgoing and the incoming programs of a swap each have an end of their own.
INLINE __u32 finishing_end(void)
{
    return settings.epoch ? settings.segmenter_exit : settings.segmenter_entry;
}

// Whether the port's qdiscs drop only by refusing a packet. The daemon reads the drops of any other from the
// kernel's counters, where they are mixed with the kernel's own.
INLINE bool is_shaped(__u32 slot)
{
    const volatile __u32 *shaped = LOOK_UP(shaped_ports, slot);
    return shaped && *shaped;
}

INLINE void send_clone(context *ctx, __u32 ifindex)
{
    int result = bpf_clone_redirect(ctx, ifindex, 0);
    if (UNLIKELY(result < 0))
        count(COPY_LOST);
    else if (UNLIKELY(result) && is_shaped(port_slot(ifindex)))
        count_refused(port_slot(ifindex), 1);
}

// Only a clone tells whether the qdisc took it, which costs one more copy.
INLINE int send_original(context *ctx, __u32 ifindex)
{
    if (LIKELY(!is_shaped(port_slot(ifindex))))
        return bpf_redirect(ifindex, 0);
    send_clone(ctx, ifindex);
    return DROP;
}

// Takes one copy off the end of plan->set.ports, and returns the slot of its port.
INLINE __u32 next_slot(struct plan *plan)
{
    __u32 slot = plan->set.ports[(plan->devices - 1) % MAX_SET_COPIES];
    struct port *port = LOOK_UP(ports, slot);
    if (port && !--port->pending_copies)
        plan->devices--;
    return slot;
}

// A clone that the kernel cannot make is missed when the finished copies are counted.
static long send_unfinished(__u32 iteration, struct planning *sending)
{
    sending->ctx->mark = COPY_MARK | next_slot(sending->plan);
    if (iteration + 1 == sending->plan->set.copies)
        return 1;
    bpf_clone_redirect(sending->ctx, finishing_end(), 0);
    return 0;
}

// Rewrites the packet itself for the next neighbour, and clones it. The last neighbour gets the original.
static long send_finished(__u32 iteration, struct planning *sending)
{
    struct plan *plan = sending->plan;
    context *ctx = sending->ctx;
    struct port *port = LOOK_UP(ports, next_slot(plan));
    const struct output *queued = port ? claim_output(port, plan->output.sequence) : NULL;
    const struct bift_entry *entry = queued ? LOOK_UP(bift_entries, queued->entry) : NULL;
    struct bier_header *header = frame_at(ctx, header_offset(&plan->arrival), sizeof(*header));
    struct output output = {.kind = OUTPUT_FORWARD, .is_hop = plan->output.is_hop};
    plan->last_ifindex = 0;
    if (!entry || !header || !write_bits(ctx, header, plan->bits, entry) || !forward(ctx, &output, entry)) {
        count(COPY_LOST);
        return 0;
    }
    add_traffic(LOOK_UP(neighbor_traffic, entry->meter), frame_length(ctx));
    plan->output.is_hop = false;
    if (!fits_port(ctx, port)) {
        count(NO_NEXT_HOP);
        return 0;
    }
    plan->last_ifindex = port->ifindex;
    hand_to_port(ctx, port);
    if (iteration + 1 < plan->set.copies)
        send_clone(ctx, port->ifindex);
    return 0;
}

// For a packet whose copies differ only in their addresses and BitStrings.
__noinline int forward_in_place(context *ctx)
{
    struct plan *plan = LOOK_UP(plans, 0);
    if (!plan || !load_some(ctx, header_offset(&plan->arrival) + sizeof(struct bier_header), 8 * plan->words,
                            sizeof(plan->bits), plan->bits, sizeof(plan->bits)))
        return drop(TRUNCATED);
    bpf_loop(plan->set.copies, send_finished, &(struct planning){ctx, plan}, 0);
    return plan->last_ifindex ? send_original(ctx, plan->last_ifindex) : DROP;
}

INLINE int replicate_queued(context *ctx, struct plan *plan, struct port *from)
{
    end_capture(true, false); // ahead of the copies
    ctx->mark = 0;
    if (!plan->changes_length)
        return forward_in_place(ctx);
    if (!stamp_frame(ctx, from, plan->set.copies, plan->output.sequence, 0))
        return drop(TRUNCATED);
    bpf_loop(plan->set.copies, send_unfinished, &(struct planning){ctx, plan}, 0);
    return bpf_redirect(finishing_end(), 0);
}
