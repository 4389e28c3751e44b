// A multicast packet from an access port or a host interface.
#pragma once
#include "bift.h"
#include "flows.h"
#include "send.h"

// Never 0, which as a flow label would mean "none" (RFC 6437 §2).
INLINE __u32 entropy_of(const struct flow_key *key)
{
    __u64 hash = key->network_id;
#pragma unroll
    for (int half = 0; half < 2; half++) {
        hash = (hash ^ hash >> 32 ^ key->source.halves[half]) * GOLDEN_RATIO;
        hash = (hash ^ hash >> 32 ^ key->group.halves[half]) * GOLDEN_RATIO;
    }
    // A product's low bits do not depend on the last bytes of the group, which are the ones that differ.
    hash = (hash ^ hash >> 32) * GOLDEN_RATIO;
    return hash >> 44 ?: 1;
}

struct imposition {
    struct plan *plan;
    const struct instance *instance;
};

static long impose_next_set(__u32 turn, struct imposition *imposition)
{
    struct plan *plan = imposition->plan;
    struct set_cell *cell = LOOK_UP(set_cells, plan->next_cell);
    if (!cell)
        return 1;
    FOR_EACH_WORD (index, imposition->instance->words)
        plan->bits[index] = cell->bits[index];
    plan->output.set_cell = plan->next_cell;
    plan->next_cell = cell->next;
    walk_bift(plan, cell->bift, imposition->instance->words);
    return cell->next ? 0 : 1;
}

// RFC 8296 §3: the BFIR fragments or refuses what would not fit the domain once encapsulated.
INLINE bool make_fit(context *ctx, struct plan *plan, const struct payload *payload, __u32 max_payload)
{
    if (payload->length <= max_payload)
        return true;
    __u32 piece = (max_payload - payload->header_length) & ~7;
    __u32 fragments = (payload->length - payload->header_length + piece - 1) / piece;
    if (payload->may_fragment && fragments <= MAX_FRAGMENTS) {
        count(INGRESS_FRAGMENTED);
        plan->fragments = fragments;
        return true;
    }
    count(INGRESS_TOO_BIG);
    // IPv4 multicast gets no ICMP errors (RFC 1812 §4.3.2.7); IPv6 gets this one (RFC 4443 §2.4).
    if (payload->key.family == 6)
        notify(ctx, plan->ifindex, NOTICE_TOO_BIG, plan->output.entropy, max_payload);
    return false;
}

INLINE void impose_sets(context *ctx, struct plan *plan, const struct instance *instance,
                        const struct action *action, const struct payload *payload, bool is_hop)
{
    if (!action->first_set)
        return;
    if (is_hop && payload->ttl <= 1) {
        count(PAYLOAD_TTL_EXPIRED);
        return;
    }
    __u32 max_payload = instance->max_payload;
    if (!make_fit(ctx, plan, payload, max_payload))
        return;
    plan->output.kind = OUTPUT_IMPOSE;
    plan->output.is_hop = is_hop;
    plan->length = instance->overhead + (payload->length < max_payload ? payload->length : max_payload);
    plan->next_cell = action->first_set;
    bpf_loop(MAX_LIST_LENGTH, impose_next_set, &(struct imposition){plan, instance}, 0);
}

INLINE struct flow find_entering_flow(context *ctx, __u32 ifindex, const struct instance *instance,
                                      struct payload *payload)
{
    struct flow flow = find_flow(&payload->key);
    if (!flow.action) {
        if (instance->reports_sources)
            notify(ctx, ifindex, NOTICE_UNKNOWN_SOURCE, entropy_of(&payload->key), 0);
        flow = find_any_source_flow(&payload->key);
    }
    if (flow.action && flow.action->by_network && read_network(ctx, payload))
        flow = find_any_source_flow(&payload->key);
    return flow;
}

INLINE bool is_from_its_source(const struct flow_key *key, __u32 slot)
{
    const struct source_route *route = find_source(key);
    return route && route->port == slot && route->forwards;
}

// What is not forwarded goes on to the kernel, where a socket may want it.
INLINE int pass(enum counter reason)
{
    count(reason);
    return PASS;
}

INLINE int ingress(context *ctx, struct port *port, __u8 family)
{
    struct payload payload;
    if (!read_payload(ctx, ETH_HLEN, family, &payload))
        return drop(PAYLOAD_MALFORMED);
    payload.key.instance = port->instance;
    const struct instance *instance = LOOK_UP(instances, port->instance);
    struct plan *plan = start_plan(port);
    if (!instance || !plan)
        return pass(INGRESS_NO_FLOW);

    struct flow flow = find_entering_flow(ctx, port->ifindex, instance, &payload);
    if (!flow.action)
        return pass(INGRESS_NO_FLOW);
    if (flow.action->control)
        return drop(CONTROL_GROUP_BLOCKED);
    __u32 slot = port_slot(port->ifindex);
    bool is_hop = port->role != PORT_HOST;
    plan->output.entropy = entropy_of(&payload.key);
    if (flow.action->checks_source && is_hop && !is_from_its_source(&payload.key, slot)) {
        if (instance->reports_sources)
            notify(ctx, plan->ifindex, NOTICE_WRONG_PORT, plan->output.entropy, 0);
        return pass(INGRESS_WRONG_PORT);
    }
    add_traffic(LOOK_UP(flow_traffic, flow.slot), payload.length);

    plan->output.instance = port->instance;
    plan->output.outer_length = 0;
    plan->excluded_port = slot;
    if (settings.has_long_headers && instance->has_long_header) {
        plan->spare_device = port->device;
        plan->spare_device_copies = 0;
    }
    plan->exceeded_mtu = 0;
    deliver_to_ports(plan, flow.action, &payload, is_hop);
    if (UNLIKELY(plan->exceeded_mtu) && family == 6)
        notify(ctx, plan->ifindex, NOTICE_TOO_BIG, plan->output.entropy, plan->exceeded_mtu);
    impose_sets(ctx, plan, instance, flow.action, &payload, is_hop);
    if (!plan->set.copies)
        return pass(INGRESS_NO_RECEIVER);

    count(INGRESS_FORWARDED);
    add_traffic(&port->received, frame_length(ctx));
    trim_frame(ctx, ETH_HLEN + payload.length);
    return send_plan(ctx, plan);
}
