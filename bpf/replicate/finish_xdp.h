// bierd_finish in XDP, for stamped and for queued copies.
#pragma once
#include "lib/bond.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/refusals.h"
#include "lib/vlan.h"
#include "replicate/finish.h"
#include "replicate/flush.h"
#include "replicate/queue.h"
#include "replicate/queued.h"
#include "replicate/sharers.h"
#include "replicate/stamp.h"

// bierd_finish by epoch. The outgoing and the incoming programs share this map during a swap.
UNTYPED_MAP(finishers, PROG_ARRAY, sizeof(__u32), 0);

// While programs are swapped, a copy may reach the bierd_finish of the other epoch, which then tail-calls the
// right one. NULL if that call fails.
INLINE const struct stamp *own_stamp(context *ctx)
{
    const struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    if (!stamp || LIKELY((stamp->marks & MARK_EPOCH) == settings.epoch))
        return stamp;
    bpf_tail_call(ctx, &finishers, stamp->marks & MARK_EPOCH);
    return NULL;
}

// The slot under which stamped replication knows a device: for a member, that of its bond.
INLINE __u32 link_of(const struct port *device, __u32 slot)
{
    return has_bonds() ? device->device : slot;
}

// Tags a finished copy, and lets it go to the driver.
INLINE int transmit(context *ctx, const struct port *port, __u32 device_slot)
{
    if (settings.has_vlans && port->vlan && !add_tag(ctx, ETH_P_8021Q, port->vlan))
        return drop(NO_HEADROOM);
    struct batch *batch = settings.traces_refusals ? LOOK_UP(batches, 0) : NULL;
    if (batch)
        *batch = (struct batch){device_slot, batch->copies + 1};
    return PASS;
}

INLINE int finish_stamped(context *ctx, const struct stamp *stamp, struct port *device, __u32 slot)
{
    __u32 marks = stamp->marks, set_cell = stamp->set_cell, link = link_of(device, slot);
    count_finished(device, marks);
    count_in_batch(device, true);
    struct port *port = has_bonds() ? LOOK_UP(ports, link) : device;
    if (!port)
        return drop(COPY_LOST);
    struct output output = {.set_cell = set_cell, .entropy = marks >> MARK_BITS, .instance = stamp->instance};
    bool is_done;
    if (port->role == PORT_ACCESS || port->role == PORT_HOST) {
        output.is_hop = marks & MARK_DELIVERY_HOP && port->role != PORT_HOST;
        output.outer_length = set_cell ? 0 : marks >> MARK_BITS;
        is_done = deliver(ctx, &output, port);
    } else {
        const struct bift_entry *entry =
            stamped_neighbor(ctx, slot, stamp->first_port_neighbor + link, set_cell);
        if (!entry || (settings.has_vlans && !(port = LOOK_UP(ports, entry->port))))
            return drop(COPY_LOST);
        output.kind = set_cell ? OUTPUT_IMPOSE : OUTPUT_FORWARD;
        output.is_hop = marks / MARK_NEIGHBOR_HOP & 1;
        is_done = to_neighbor(ctx, &output, entry);
    }
    if (!is_done)
        return drop(NO_HEADROOM);
    hand_to_port(ctx, port);
    return transmit(ctx, port, slot);
}

INLINE int finish_queued(context *ctx, const struct stamp *stamp, struct port *device, __u32 slot)
{
    __u64 sequence = stamp->sequence;
    __u32 marks = stamp->marks, hidden = marks >> MARK_BITS;
    const struct output *output = claim_output(device, sequence);
    bool is_needed = must_flush(device, sequence, output);
    if (UNLIKELY(!output))
        return is_needed ? send_filler(ctx, device) : drop(SURPLUS_COPY);
    count_finished(device, marks);
    struct port *port = has_stacked_ports() ? LOOK_UP(ports, output->port) : device;
    if (!port || (UNLIKELY(hidden) && !reveal_front(ctx, hidden)) || !finish(ctx, output, port))
        return drop(NO_HEADROOM);
    hand_to_port(ctx, port);
    return transmit(ctx, port, slot);
}
