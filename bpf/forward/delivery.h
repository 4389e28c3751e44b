// Plans a payload's local deliveries; the same at ingress and egress.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "replicate/mtu.h"
#include "replicate/plan.h"

#define MAX_LIST_LENGTH 4096

static long deliver_to_next_port(__u32 iteration, struct planning *planning)
{
    struct plan *plan = planning->plan;
    const struct delivery *delivery = &plan->delivery;
    struct port_cell *cell = LOOK_UP(port_cells, plan->next_cell);
    if (!cell)
        return 1;
    struct port *port = LOOK_UP(ports, cell->port);
    if (port && cell->port != delivery->excluded_port) {
        plan->output.is_hop = delivery->is_hop && port->role != PORT_HOST;
        if (plan->output.is_hop && delivery->hop_problem)
            count_in_plan(plan, delivery->hop_problem);
        else
            add_output(planning->ctx, plan, port, cell->port, delivery->length, 0);
    }
    plan->next_cell = cell->next;
    return cell->next ? 0 : 1;
}

// A host interface is this machine itself, so neither entering nor leaving by it is a hop.
INLINE void choose_ports(struct plan *plan, const struct action *action, const struct payload *payload,
                         __u32 excluded_port, bool is_hop)
{
    plan->delivery.first_port = action->first_port;
    plan->delivery.excluded_port = excluded_port;
    plan->delivery.length = payload->length;
    plan->delivery.lane = has_bonds() ? lane_of(entropy_of(&payload->key)) : 0;
    enum counter problem = payload->ttl <= 1      ? PAYLOAD_TTL_EXPIRED
                           : payload->is_routable ? 0
                                                  : PAYLOAD_NOT_ROUTABLE;
    plan->delivery.hop_problem = is_hop ? problem : 0;
    plan->delivery.is_hop = is_hop;
}

// Adds an output for each port that choose_ports has selected.
INLINE void deliver_to_ports(context *ctx, struct plan *plan)
{
    if (!plan->delivery.first_port)
        return;
    __u32 copies_before = plan->set.copies;
    plan->output.kind = OUTPUT_DELIVER;
    plan->changes_length = true;
    plan->lane = plan->delivery.lane;
    plan->next_cell = plan->delivery.first_port;
    bpf_loop(MAX_LIST_LENGTH, deliver_to_next_port, &(struct planning){ctx, plan}, 0);
    plan->delivery.has_copies = plan->set.copies > copies_before;
}
