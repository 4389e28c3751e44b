// A packet from the core whose payload is for this router.
#pragma once
#include "dual_root.h"
#include "flows.h"

INLINE void punt(struct plan *plan, __u32 length)
{
    struct port *port = LOOK_UP(ports, settings.daemon_port);
    if (!port)
        return;
    plan->output.kind = OUTPUT_PUNT;
    add_output(plan, port, settings.daemon_port, length, 0);
}

// Adds the local outputs, and returns the counter that tells how it went.
INLINE enum counter egress(context *ctx, struct plan *plan, const struct address *root, __u32 outer_length,
                           __u8 proto)
{
    const __u32 *instance = match_ipv6(&roots, root);
    if (!instance)
        return EGRESS_UNKNOWN_ROOT;
    if (proto != PROTO_IPV4 && proto != PROTO_IPV6)
        return EGRESS_UNSUPPORTED_PAYLOAD;
    struct payload payload;
    if (!read_payload(ctx, ETH_HLEN + outer_length, proto == PROTO_IPV4 ? 4 : 6, &payload))
        return PAYLOAD_MALFORMED;
    payload.key.instance = *instance;

    struct flow flow = find_flow(&payload.key);
    if (!flow.action)
        flow = find_any_source_flow(&payload.key);
    if (!flow.action)
        return EGRESS_NO_FLOW;
    if (flow.action->checks_root) {
        struct root_watch *watch = flow.action->watch ? LOOK_UP(root_watches, flow.action->watch) : NULL;
        bool is_primary = same_address(&flow.action->root, root);
        if (!is_primary && !(watch && same_address(&watch->standby, root)))
            return EGRESS_WRONG_ROOT;
        if (watch && !takes_from(ctx, plan->ifindex, watch, is_primary ? PRIMARY : STANDBY,
                                 ETH_HLEN + outer_length, &payload))
            return EGRESS_SPARE_ROOT;
    }
    add_traffic(LOOK_UP(flow_traffic, flow.slot), payload.length);

    __u32 copies_before = plan->set.copies;
    plan->output.instance = payload.key.instance;
    plan->output.outer_length = outer_length;
    if (flow.action->control) {
        punt(plan, frame_length(ctx) - ETH_HLEN);
    } else {
        const struct source_route *route = flow.action->checks_source ? find_source(&payload.key) : NULL;
        plan->excluded_port = route ? route->port : NO_PORT;
        deliver_to_ports(plan, flow.action, &payload, true);
    }
    return plan->set.copies > copies_before ? EGRESS_DELIVERED : EGRESS_NO_RECEIVER;
}
