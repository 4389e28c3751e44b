// Finds a payload's flow and plans its local deliveries; the same at ingress and egress.
#pragma once
#include "payload.h"
#include "plan.h"

#define MAX_LIST_LENGTH 4096

struct flow {
    __u32 slot;
    const struct action *action; // NULL if there is no flow
};

INLINE struct flow find_flow(const struct flow_key *key)
{
    struct flow flow = {};
    __u32 *slot = bpf_map_lookup_elem(&flows, key);
    if (!slot)
        return flow;
    flow.slot = *slot;
    volatile __u32 *action = LOOK_UP(flow_actions, flow.slot);
    if (action)
        flow.action = LOOK_UP(actions, *action);
    return flow;
}

INLINE struct flow find_any_source_flow(const struct flow_key *key)
{
    struct flow_key any_source = *key;
    any_source.source = (struct address){};
    return find_flow(&any_source);
}

INLINE const struct source_route *find_source(const struct flow_key *key)
{
    return match_prefix(&source_routes, key->instance, key->family, &key->source);
}

struct delivery {
    struct plan *plan;
    bool is_hop;
    enum counter hop_problem; // 0 if the packet may take another hop
};

static long deliver_to_next_port(__u32 turn, struct delivery *delivery)
{
    struct plan *plan = delivery->plan;
    struct port_cell *cell = LOOK_UP(port_cells, plan->next_cell);
    if (!cell)
        return 1;
    struct port *port = LOOK_UP(ports, cell->port);
    if (port && cell->port != plan->excluded_port) {
        plan->output.is_hop = delivery->is_hop && port->role != PORT_HOST;
        if (plan->output.is_hop && delivery->hop_problem)
            count(delivery->hop_problem);
        else
            add_output(plan, port, cell->port, plan->length, 0);
    }
    plan->next_cell = cell->next;
    return cell->next ? 0 : 1;
}

// A host interface is this machine itself, so neither entering nor leaving by it is a hop.
INLINE void deliver_to_ports(struct plan *plan, const struct action *action, const struct payload *payload,
                             bool is_hop)
{
    if (!action->first_port)
        return;
    enum counter problem = payload->ttl <= 1      ? PAYLOAD_TTL_EXPIRED
                           : payload->is_routable ? 0
                                                  : PAYLOAD_NOT_ROUTABLE;
    struct delivery delivery = {plan, is_hop, problem};
    plan->output.kind = OUTPUT_DELIVER;
    plan->length = payload->length;
    plan->next_cell = action->first_port;
    bpf_loop(MAX_LIST_LENGTH, deliver_to_next_port, &delivery, 0);
}
