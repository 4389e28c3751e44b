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
#include "forward/handoff.h"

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
        count_in_plan(plan, NO_ROUTE);
    plan->next_cell = cell->next;
    return cell->next ? 0 : 1;
}

static long find_tc_set(__u32 iteration, struct plan **found)
{
    struct plan *plan = *found;
    const struct set_cell *cell = plan->next_cell ? LOOK_UP(set_cells, plan->next_cell) : NULL;
    if (!cell || (choose_set(plan, plan->next_cell, cell, plan->words) && has_tc_neighbor()))
        return 1;
    plan->next_cell = cell->next;
    return 0;
}

// As has_tc_neighbor, for all of a flow's sets.
__noinline int has_tc_neighbor_in(__u32 first_set, __u32 words)
{
    struct plan *plan = LOOK_UP(plans, 0), *found = plan;
    if (!plan)
        return false;
    plan->needs_tc = false;
    plan->next_cell = first_set;
    plan->words = words;
    bpf_loop(MAX_LIST_LENGTH, find_tc_set, &found, 0);
    return plan->needs_tc;
}

// RFC 8296 §3: the BFIR fragments or refuses what would not fit the domain once encapsulated.
INLINE bool make_fit(struct plan *plan, const struct payload *payload, __u32 max_payload)
{
    if (payload->length <= max_payload)
        return true;
    plan->reported_mtu = plan->reported_mtu ?: max_payload;
    if (!may_fragment(payload)) {
        count_in_plan(plan, INGRESS_TOO_BIG);
        return false;
    }
    plan->excess = payload->length - max_payload;
    return true;
}

INLINE void impose_sets(context *ctx, struct plan *plan, const struct instance *instance, __u32 first_set)
{
    const struct payload *payload = &plan->payload;
    if (plan->delivery.hop_problem == PAYLOAD_TTL_EXPIRED) {
        count_in_plan(plan, PAYLOAD_TTL_EXPIRED);
        return;
    }
    if (!make_fit(plan, payload, instance->max_payload))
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
    if (!IS_XDP || frame_length(ctx) != ETH_HLEN + length || plan->delivery.hop_problem)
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

// A packet that is not forwarded goes on to the kernel, where a socket may want it. tc counts it on the way.
INLINE int pass(enum counter reason)
{
    if (!IS_XDP)
        count(reason);
    return PASS;
}

INLINE int queue_from_access(context *ctx, struct plan *plan, struct port *port,
                             const struct instance *instance, __u32 first_set)
{
    if (IS_XDP && settings.has_long_headers && first_set && instance->has_long_header) {
        plan->spare_device = member_for(port->device, plan->delivery.lane);
        plan->spare_device_copies = 0;
    }
    plan->exceeded_mtu = 0;
    deliver_to_ports(ctx, plan);
    plan->reported_mtu = plan->exceeded_mtu;
    plan->changes_length = true;
    if (first_set)
        impose_sets(ctx, plan, instance, first_set);
    // IPv4 multicast gets no ICMP errors (RFC 1812 §4.3.2.7); IPv6 gets this one (RFC 4443 §2.4).
    if (UNLIKELY(plan->reported_mtu) && plan->payload.key.family == 6 && (!IS_XDP || plan->set.copies))
        notify(ctx, plan->ifindex, NOTICE_TOO_BIG, plan->output.entropy, plan->reported_mtu);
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
    __u32 flow_slot = flow->slot;
    if (!plan->is_cacheable && (!IS_XDP || flow_slot))
        notify(ctx, plan->ifindex, NOTICE_UNKNOWN_SOURCE, entropy_of(&payload->key), 0);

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
    __u32 slot = slot_of(port);
    bool is_hop = port->role != PORT_HOST;
    plan->output.entropy = entropy_of(&payload->key);
    if (action->checks_rpf && is_hop && !(flow->rpf_port == slot && flow->rpf_forwards)) {
        if (!IS_XDP && instance->reports_sources)
            notify(ctx, plan->ifindex, NOTICE_WRONG_PORT, plan->output.entropy, 0);
        return pass(INGRESS_WRONG_PORT);
    }
    if (action->first_set && !has_room_for_header(ctx, instance))
        return hand_to_tc();
    if (has_tc_ports() && (action->has_tc_port || has_tc_neighbor_in(action->first_set, instance->words)))
        return hand_to_tc();

    plan->flow_slot = flow_slot;
    plan->output.instance = port->instance;
    plan->output.outer_length = 0;
    choose_ports(plan, action, payload, slot, is_hop);
    int verdict = ingress_stamped(ctx, plan, port, instance, action, &flow->replication);
    if (UNLIKELY(verdict == UNSENT)) {
        verdict = queue_from_access(ctx, plan, port, instance, action->first_set);
    } else {
        count_taken(INGRESS_FORWARDED, port, frame_length(ctx));
        finish_checksum(ctx, port, family);
    }
    if (!IS_XDP || verdict != PASS)
        add_traffic(LOOK_UP(flow_traffic, plan->flow_slot), payload->length);
    return verdict;
}
