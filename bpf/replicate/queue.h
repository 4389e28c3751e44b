// The per-port queues of queued replication. bierd_finish learns only its port, and runs in batches, after
// later packets have been planned. So bierd_plan queues one output per copy on that copy's port, and stamps
// the frame with a sequence number. Each copy then claims the next output with its number. The queues are per
// CPU, and need no locks.
#pragma once
#include "lib/maps.h"
#include "lib/output.h"
#include "replicate/stamp.h"

// A per-CPU array reaches each value through a pointer. Grouping outputs into blocks keeps those pointers
// few, and in the cache.
struct output_block {
    struct output outputs[BLOCK_OUTPUTS];
};

CPU_ARRAY(output_blocks, struct output_block);

INLINE struct output *queued_output(const struct port *port, __u32 position)
{
    __u32 index = port->queue_base + (position & port->queue_mask);
    struct output_block *block = LOOK_UP(output_blocks, index / BLOCK_OUTPUTS);
    return block ? &block->outputs[position % BLOCK_OUTPUTS] : NULL;
}

// `entry` and `port` are stored after `common` is copied: stored into `common` first, they would stall its
// wide loads.
INLINE void queue_output(struct port *device, const struct output *common, __u32 entry, __u16 port)
{
    struct output *slot = queued_output(device, device->queue_tail++);
    if (!slot)
        return;
    *slot = *common;
    slot->entry = entry;
    slot->port = port;
}

struct claim {
    struct port *port;
    __u64 sequence;
};

static long skip_lost_output(__u32 iteration, struct claim *claim)
{
    struct port *port = claim->port;
    struct output *output = queued_output(port, port->queue_head);
    if (port->queue_head == port->queue_tail || !output || output->sequence >= claim->sequence)
        return 1;
    port->queue_head++;
    return 0;
}

// Skips the outputs whose copies the kernel could not make, because the port was down or memory was short.
INLINE void skip_lost_outputs(struct port *port, __u64 sequence)
{
    __u32 depth = port->queue_mask + 1;
    if (port->queue_tail - port->queue_head > depth)
        port->queue_head = port->queue_tail - depth;
    bpf_loop(depth, skip_lost_output, &(struct claim){port, sequence}, 0);
}

// NULL for a surplus copy, which the plan did not ask for.
INLINE struct output *claim_output(struct port *port, __u64 sequence)
{
    __u32 queued = port->queue_tail - port->queue_head;
    if (!queued)
        return NULL;
    struct output *output = queued_output(port, port->queue_head);
    if (UNLIKELY(!output || output->sequence < sequence || queued > port->queue_mask + 1)) {
        skip_lost_outputs(port, sequence);
        if (port->queue_head == port->queue_tail)
            return NULL;
        output = queued_output(port, port->queue_head);
    }
    if (!output || output->sequence != sequence)
        return NULL;
    port->queue_head++;
    return output;
}

INLINE bool stamp_frame(context *ctx, struct port *from, __u32 copies, __u64 sequence, __u32 hidden)
{
    struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    if (!stamp)
        return false;
    stamp->sequence = sequence;
    mark_frame(stamp, from, copies, hidden << MARK_BITS);
    return true;
}
