// The plan: the slow path's state for one packet, and the outputs that it has collected. replicate/stamped.h
// or replicate/queued.h then has the kernel make one copy for each output.
#pragma once
#include "lib/bond.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "encap/common.h"
#include "replicate/queue.h"

// The payload's local deliveries.
struct delivery {
    __u32 first_port; // the first cell of the list of ports; 0 for none
    __u32 excluded_port;
    __u32 length;
    __u32 lane;
    enum counter hop_problem; // why the payload may not take another hop, or 0
    __u8 is_hop;
    __u8 has_copies;
};

// One of a BIFT's equal-cost tables.
struct table {
    __u32 first_row;
    __u32 first_port_neighbor;
};

#define UNPREPARED COUNTER_COUNT

// In a map and not on the stack, so that the verifier need not follow the plan's values through the loops.
struct plan {
    struct output output; // the template for the next outputs
    struct arrival arrival;
    struct payload payload;
    struct delivery delivery;
    __u32 length; // of the next outputs' packets, after the Ethernet header
    __u32 excess; // bytes by which they exceed the domain's MTU, whatever their ports take
    __u32 smallest_mtu;
    __u32 exceeded_mtu;
    __u32 reported_mtu; // to an IPv6 source whose packet is too big, or 0
    __u32 received_bytes;
    __u32 flow_slot;
    __u32 replication_version; // as read before the first table lookup
    __u32 bank;
    struct table table;
    __u32 next_cell;
    __u32 ifindex; // of the port that the packet came from
    __u32 words;
    __u32 lane;         // of the next outputs; see lib/bond.h
    __u32 spare_device; // gets one surplus copy, the last; see replicate/queued_xdp.h
    __u32 spare_device_copies;
    __u32 last_ifindex;    // on the tc hook, of the port that gets the original
    __u32 devices;         // on the tc hook, the number of entries in set.ports
    __u8 fragmented;       // a bit for each kind of output that has fragments
    __u8 fragment_problem; // UNPREPARED, 0, or why the payload cannot be fragmented
    __u8 may_pop;
    __u8 has_neighbors; // `bits` has bits to forward
    __u8 has_flow;
    __u8 is_for_us;
    __u8 has_expired;
    __u8 changes_length; // some output is more than a forwarded packet with new addresses and bits
    __u8 has_problems;
    __u8 needs_tc;
    __u8 is_cacheable; // any valid packet with the same addresses would be treated alike
    __u64 bits[MAX_WORDS];
    __u32 problems[COUNTER_COUNT]; // not counted yet
    struct replication_set set;
};

CPU_ARRAY(plans, struct plan);

// For the callbacks of loops that add outputs.
struct planning {
    context *ctx;
    struct plan *plan;
};

INLINE struct plan *start_plan(const struct port *port)
{
    struct plan *plan = LOOK_UP(plans, 0);
    if (!plan)
        return NULL;
    plan->output.sequence++;
    plan->output.cut.step = 0;
    plan->output.set_cell = 0;
    plan->delivery.first_port = 0;
    plan->delivery.has_copies = false;
    plan->excess = 0;
    plan->smallest_mtu = ~0u;
    plan->replication_version = replication_version;
    order_loads();
    plan->bank = active_bank;
    plan->ifindex = port->ifindex;
    plan->spare_device = NO_PORT;
    plan->devices = 0;
    plan->fragmented = 0;
    plan->fragment_problem = UNPREPARED;
    plan->may_pop = true;
    plan->has_neighbors = false;
    plan->has_flow = false;
    plan->is_for_us = false;
    plan->has_expired = false;
    plan->changes_length = false;
    plan->set.key = 0;
    plan->set.copies = 0;
    return plan;
}

// If XDP passes the packet after all, tc plans it again. So what goes wrong during planning is only counted
// by settle_problems.
INLINE void count_in_plan(struct plan *plan, enum counter problem)
{
    note_for_capture(problem);
    __u64 index = problem;
    barrier_var(index);
    if (index < COUNTER_COUNT)
        plan->problems[index]++;
    plan->has_problems = true;
}

struct settling {
    struct plan *plan;
    __u64 are_counted;
};

static long settle_problem(__u64 counter, struct settling *settling)
{
    if (counter >= COUNTER_COUNT)
        return 1;
    __u32 *amount = &settling->plan->problems[counter];
    if (*amount && settling->are_counted)
        add_to_counter(counter, *amount);
    *amount = 0;
    return 0;
}

__noinline int settle_problems(__u32 are_counted)
{
    struct plan *plan = LOOK_UP(plans, 0);
    if (!plan || LIKELY(!plan->has_problems))
        return 0;
    plan->has_problems = false;
    return bpf_loop(COUNTER_COUNT, settle_problem, &(struct settling){plan, are_counted}, 0);
}

// One hit in 64 is counted, to tell the daemon which replication sets are in use.
#define USE_SAMPLE_SHIFT 58

INLINE void *find_replication_set(__u64 key, __u64 packet_number)
{
    __u32 index = ((key >> 32) * settings.set_buckets >> 32) * SET_WAYS;
#pragma nounroll
    for (int way = 0;; way++, index++) {
        const volatile __u64 *installed = LOOK_UP(set_keys, index);
        if (UNLIKELY(!installed || !key || way == SET_WAYS))
            return NULL;
        if (LIKELY(*installed == key))
            break;
    }
    __u64 *uses =
        UNLIKELY(packet_number * GOLDEN_RATIO >> USE_SAMPLE_SHIFT == 0) ? LOOK_UP(set_uses, index) : NULL;
    if (uses)
        ++*uses;
    order_loads();
    return LOOK_UP(replication_sets, index);
}

// Adds one copy to the replication set. The tc hook lists each device once, with a count of its copies.
INLINE void list_copy(struct plan *plan, struct port *device, __u32 slot)
{
#ifdef HOOK_TC
    if (device->pending_sequence != plan->output.sequence) {
        device->pending_sequence = plan->output.sequence;
        device->pending_copies = 0;
        plan->set.ports[plan->devices++ % MAX_SET_COPIES] = slot;
    }
    device->pending_copies++;
    plan->set.copies++;
#else
    if (device->mtu < plan->smallest_mtu)
        plan->smallest_mtu = device->mtu;
    if (settings.has_long_headers && slot == plan->spare_device)
        plan->spare_device_copies++;
    plan->set.key += device->token;
    plan->set.ports[plan->set.copies++ % MAX_SET_COPIES] = slot;
#endif
}

INLINE void add_copy(struct plan *plan, struct port *port, __u32 slot, __u32 entry)
{
    __u32 device_slot = has_stacked_ports() ? member_for(port->device, plan->lane) : slot;
    struct port *device = has_stacked_ports() ? LOOK_UP(ports, device_slot) : port;
    if (!device) {
        count_in_plan(plan, COPY_LOST);
        return;
    }
    queue_output(device, &plan->output, entry, slot);
    list_copy(plan, device, device_slot);
}
