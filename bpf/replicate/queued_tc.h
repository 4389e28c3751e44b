// Queued replication on the tc hook, which clones the packet once for each copy. Each copy passes the egress
// hook of its port, where the mark tells it from the kernel's own frames.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "replicate/plan.h"
#include "replicate/queue.h"

#define COPY_MARK 0xb1e2dc09

// Takes one copy off the end of plan->set.ports, and returns the ifindex of its port.
INLINE __u32 next_ifindex(struct plan *plan)
{
    struct port *port = LOOK_UP(ports, plan->set.ports[(plan->devices - 1) % MAX_SET_COPIES]);
    if (!port)
        return 0;
    if (!--port->pending_copies)
        plan->devices--;
    return port->ifindex;
}

static long send_clone(__u32 iteration, struct planning *sending)
{
    if (UNLIKELY(bpf_clone_redirect(sending->ctx, next_ifindex(sending->plan), 0)))
        count(COPY_LOST);
    return 0;
}

INLINE int replicate_queued(context *ctx, struct plan *plan, struct port *from)
{
    if (!stamp_frame(ctx, from, plan->set.copies, plan->output.sequence, 0))
        return drop(TRUNCATED);
    ctx->mark = COPY_MARK;
    bpf_loop(plan->set.copies - 1, send_clone, &(struct planning){ctx, plan}, 0);
    return bpf_redirect(next_ifindex(plan), 0);
}
