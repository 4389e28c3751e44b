// The parts of the two programs that both hooks share. bierd_plan runs on every frame that a port receives,
// and works out its outputs. bierd_finish runs on every copy. docs/internals/architecture.md explains the
// split.
#pragma once
#include "lib/capture.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "forward/access.h"
#include "forward/core.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

// Puts into BTF the shared types that no map refers to.
const volatile struct {
    enum limit limit;
    enum network_kind network_kind;
    enum root_flag root_flag;
    struct set_cell set_cell;
    struct bift_entry entry;
    struct cpu_queue cpu_queue;
} described_types SEC(".rodata.types");

INLINE struct port *find_port(__u32 ifindex)
{
    struct port *port = LOOK_UP(ports, port_slot(ifindex));
    return port && port->ifindex == ifindex ? port : NULL;
}

// The slow path. `is_parsed` if plan->arrival already describes the frame.
INLINE int plan_frame(context *ctx, struct port *port, bool is_parsed)
{
    if (port->role == PORT_IDLE)
        return PASS;
    start_capture(ctx, port->ifindex);
    bool is_inside = port->role == PORT_CORE || port->role == PORT_DAEMON;
    int verdict = is_inside ? from_core(ctx, port, is_parsed) : from_access(ctx, port);
    settle_problems(!IS_XDP || verdict != PASS);
    end_capture(verdict == TAKEN, verdict == DROP);
    return verdict;
}
