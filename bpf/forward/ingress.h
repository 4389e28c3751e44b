// The BFIR's slow path: plans a multicast packet from an access port or a host interface.
#pragma once
#include "lib/bitstring.h"
#include "lib/checksum.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/notice.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "replicate/mtu.h"
#include "replicate/plan.h"
#include "replicate/queued.h"
#include "replicate/stamped.h"
#include "forward/bift.h"
#include "forward/delivery.h"
#include "forward/flow_cache.h"

struct imposition {
    context *ctx;
    struct plan *plan;
    const struct instance *instance;
};

// Loads one set's BitString into the plan. False for a set beyond max-si.
INLINE bool choose_set(struct plan *plan, __u32 cell_index, const struct set_cell *cell, __u32 words)
{
    FOR_EACH_WORD (index, words)
        plan->bits[index] = cell->bits[index];
    plan->output.set_cell = cell_index;
    return choose_table(plan, cell->bift, words);
}

static long impose_next_set(__u32 iteration, struct imposition *imposition)
{
    struct plan *plan = imposition->plan;
    struct set_cell *cell = LOOK_UP(set_cells, plan->next_cell);
    if (!cell)
        return 1;
    if (choose_set(plan, plan->next_cell, cell, imposition->instance->words))
        walk_bift(imposition->ctx);
    else
        count(NO_ROUTE);
    plan->next_cell = cell->next;
    return cell->next ? 0 : 1;
}

// RFC 8296 §3: the BFIR fragments or refuses what would not fit the domain once encapsulated.
INLINE bool make_fit(context *ctx, struct plan *plan, const struct payload *payload, __u32 max_payload)
{
    if (payload->length <= max_payload)
        return true;
    // IPv4 multicast gets no ICMP errors (RFC 1812 §4.3.2.7); IPv6 gets this one (RFC 4443 §2.4).
    if (payload->key.family == 6)
        notify(ctx, plan->ifindex, NOTICE_TOO_BIG, plan->output.entropy, max_payload);
    if (!may_fragment(payload)) {
        count(INGRESS_TOO_BIG);
        return false;
    }
    plan->excess = payload->length - max_payload;
    return true;
}

INLINE void impose_sets(context *ctx, struct plan *plan, const struct instance *instance, __u32 first_set)
{
    const struct payload *payload = &plan->payload;
    if (plan->delivery.hop_problem == PAYLOAD_TTL_EXPIRED) {
        count(PAYLOAD_TTL_EXPIRED);
        return;
    }
    if (!make_fit(ctx, plan, payload, instance->max_payload))
        return;
    plan->output.kind = OUTPUT_IMPOSE;
    plan->output.is_hop = plan->delivery.is_hop;
    plan->length = instance->overhead + payload->length;
    plan->next_cell = first_set;
    bpf_loop(MAX_LIST_LENGTH, impose_next_set, &(struct imposition){ctx, plan, instance}, 0);
}

// Tries stamped replication, which needs a flow with at most one set, and a packet that needs neither
// trimming nor fragmenting.
INLINE int ingress_stamped(context *ctx, struct plan *plan, struct port *port,
                           const struct instance *instance, const struct action *action,
                           struct cached_replication *cached)
{
    __u32 length = plan->delivery.length, first_set = action->first_set;
    if (!HAS_STAMPED_REPLICATION || frame_length(ctx) != ETH_HLEN + length || plan->delivery.hop_problem)
        return UNSENT;
    if (first_set) {
        const struct set_cell *cell = LOOK_UP(set_cells, first_set);
        if (!cell || cell->next || length > instance->max_payload || instance->words > STAMPED_WORDS ||
            !choose_set(plan, first_set, cell, instance->words))
            return UNSENT;
        plan->has_neighbors = true;
        plan->output.is_hop = plan->delivery.is_hop;
        plan->length = instance->overhead + length;
    }
    return replicate_stamped(ctx, plan, port, cached);
}

// A packet that is not forwarded goes on to the kernel, where a socket may want it.
INLINE int pass(enum counter reason)
{
    count(reason);
    return PASS;
}

INLINE int queue_from_access(context *ctx, struct plan *plan, struct port *port,
                             const struct instance *instance, __u32 first_set)
{
    if (settings.has_long_headers && first_set && instance->has_long_header) {
        plan->spare_device = port->device;
        plan->spare_device_copies = 0;
    }
    plan->exceeded_mtu = 0;
    deliver_to_ports(ctx, plan);
    if (UNLIKELY(plan->exceeded_mtu) && plan->payload.key.family == 6)
        notify(ctx, plan->ifindex, NOTICE_TOO_BIG, plan->output.entropy, plan->exceeded_mtu);
    if (first_set)
        impose_sets(ctx, plan, instance, first_set);
    if (!plan->set.copies)
        return pass(INGRESS_NO_RECEIVER);

    count_taken(INGRESS_FORWARDED, port, frame_length(ctx));
    trim_frame(ctx, ETH_HLEN + plan->payload.length);
    finish_checksum(ctx, port, plan->payload.key.family);
    return replicate_queued(ctx, plan, port);
}

INLINE int ingress(context *ctx, struct port *port, __u8 family)
{
    struct plan *plan = start_plan(port);
    if (!plan)
        return PASS;
    struct payload *payload = &plan->payload;
    if (!read_payload(ctx, ETH_HLEN, family, payload))
        return drop(PAYLOAD_MALFORMED);
    payload->key.instance = port->instance;
    const struct instance *instance = LOOK_UP(instances, port->instance);
    struct flow_cache_entry *flow = find_flow(&payload->key, &(struct address){}, true);
    if (!instance || !flow)
        return pass(INGRESS_NO_FLOW);
    plan->is_cacheable = flow->is_exact || !instance->reports_sources;
    if (!plan->is_cacheable)
        notify(ctx, plan->ifindex, NOTICE_UNKNOWN_SOURCE, entropy_of(&payload->key), 0);

    __u32 flow_slot = flow->slot;
    const struct action *action = action_of(flow_slot);
    if (action && action->by_network) {
        plan->is_cacheable = false;
        if (read_network(ctx, payload))
            action = action_of(flow_slot = find_any_source_slot(&payload->key));
    }
    if (!action)
        return pass(INGRESS_NO_FLOW);
    if (action->control)
        return drop(CONTROL_GROUP_BLOCKED);
    __u32 slot = port_slot(port->ifindex);
    bool is_hop = port->role != PORT_HOST;
    plan->output.entropy = entropy_of(&payload->key);
    if (action->checks_rpf && is_hop && !(flow->rpf_port == slot && flow->rpf_forwards)) {
        if (instance->reports_sources)
            notify(ctx, plan->ifindex, NOTICE_WRONG_PORT, plan->output.entropy, 0);
        return pass(INGRESS_WRONG_PORT);
    }
    add_traffic(LOOK_UP(flow_traffic, flow_slot), payload->length);

    plan->output.instance = port->instance;
    plan->output.outer_length = 0;
    choose_ports(plan, action, payload, slot, is_hop);
    int verdict = ingress_stamped(ctx, plan, port, instance, action, &flow->replication);
    if (UNLIKELY(verdict == UNSENT))
        return queue_from_access(ctx, plan, port, instance, action->first_set);
    count_taken(INGRESS_FORWARDED, port, frame_length(ctx));
    finish_checksum(ctx, port, family);
    return verdict;
}
