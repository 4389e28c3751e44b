// Collects a packet's outputs. send.h then has the kernel make one copy for each.
#pragma once
#include "notice.h"
#include "output.h"
#include "payload.h"

// What an encapsulation's reader has made of a frame from the core.
struct arrival {
    __u32 bift;
    __u32 words;  // 0 if the penultimate hop has popped the header
    __u32 length; // after the Ethernet header, without padding
    __u32 outer_length;
    __u8 proto; // as RFC 8296 §4 numbers payloads
    __u8 hops_left;
    __u8 is_native;
    __u8 sub_domain; // if native
};

// Where the payload goes on this router.
struct delivery {
    __u32 first_port; // 0 for nowhere
    __u32 excluded_port;
    __u32 length;
    enum counter hop_problem; // 0 if the packet may take another hop
    __u8 is_hop;
    __u8 has_copies;
};

// One of a BIFT's equal-cost tables.
struct table {
    __u32 first_row;
    __u32 first_outlet;
};

#define UNPREPARED COUNTER_COUNT

// In a map and not on the stack, so that the verifier need not follow its values through the loops.
struct plan {
    struct output output; // what the next outputs will be
    struct arrival arrival;
    struct payload payload;
    struct delivery delivery;
    __u32 length; // of the next outputs' packets, after the Ethernet header
    __u32 excess; // by how much they are too long for the domain, whatever their ports take
    __u32 smallest_mtu;
    __u32 exceeded_mtu;
    __u32 outcome_version; // from before the first look at the tables
    __u32 bank;
    struct table table;
    __u32 next_cell;
    __u32 ifindex; // of the port that the packet came from
    __u32 words;
    __u32 spare_device; // gets one surplus copy, the last; see send_xdp.h
    __u32 spare_device_copies;
    __u32 devices;         // on the tc hook, how many are in set.ports
    __u8 fragmented;       // a bit for each kind of output that has fragments
    __u8 fragment_problem; // UNPREPARED, 0, or why the payload cannot be fragmented
    __u8 may_pop;
    __u8 has_neighbors; // in `bits`
    __u8 has_flow;
    __u8 is_for_us;
    __u8 has_expired;
    __u8 is_typical; // any sound packet with the same addresses would be treated alike
    __u64 bits[MAX_WORDS];
    struct replication_set set;
};

CPU_ARRAY(plans, struct plan);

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
    plan->outcome_version = outcome_version;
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
    plan->set.key = 0;
    plan->set.copies = 0;
    return plan;
}

// One hit in 64 is counted, to tell the daemon which replication sets are in use.
#define USE_SAMPLE_SHIFT 58

INLINE void *find_exact_set(const __u64 *key, __u64 turn)
{
    void *exact = bpf_map_lookup_elem(&exact_sets, key);
    if (exact && UNLIKELY(turn * GOLDEN_RATIO >> USE_SAMPLE_SHIFT == 0)) {
        __u64 *uses = bpf_map_lookup_elem(&set_uses, key);
        if (uses)
            ++*uses;
    }
    return exact;
}

INLINE void list_copy(struct plan *plan, struct port *device, __u32 slot)
{
#ifdef HOOK_TC
    if (device->cover_sequence != plan->output.sequence) {
        device->cover_sequence = plan->output.sequence;
        device->cover_left = 0;
        plan->set.ports[plan->devices++ % MAX_EXACT_COPIES] = slot;
    }
    device->cover_left++;
    plan->set.copies++;
#else
    if (device->mtu < plan->smallest_mtu)
        plan->smallest_mtu = device->mtu;
    if (settings.has_long_headers && slot == plan->spare_device)
        plan->spare_device_copies++;
    plan->set.key += device->token;
    plan->set.ports[plan->set.copies++ % MAX_EXACT_COPIES] = slot;
#endif
}

INLINE void add_copy(struct plan *plan, struct port *port, __u32 slot, __u32 entry)
{
    __u32 device_slot = settings.has_vlans ? port->device : slot;
    struct port *device = settings.has_vlans ? LOOK_UP(ports, device_slot) : port;
    if (!device)
        return;
    queue_output(device, &plan->output, entry, slot);
    list_copy(plan, device, device_slot);
}
