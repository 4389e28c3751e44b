// The BFER's slow path: finds the flow of a packet that has this router's bit, and chooses its local outputs.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "encap/common.h"
#include "encap/rfc8296.h"
#include "replicate/mtu.h"
#include "replicate/plan.h"
#include "replicate/stamped.h"
#include "forward/delivery.h"
#include "forward/dual_root.h"
#include "forward/flow_cache.h"
#include "forward/handoff.h"

// 239.255.98.0, as NAMES_GROUP in src/overlay/bmld/names/messages.ts.
#define NAMES_GROUP bpf_htonl(0xefff6200)

// Finds the packet's root: its outer source, or the address that stands for its label. Returns BIER_RECEIVED,
// or a reason to drop. A label is added to arrival->outer_length.
INLINE enum counter find_root(const context *ctx, struct arrival *arrival, struct address *root)
{
    if (is_rfc8296_arrival(arrival)) {
        find_rfc8296_root(ctx, arrival, root);
        return BIER_RECEIVED;
    }
    const struct ipv6 *ip = frame_at(ctx, ETH_HLEN, sizeof(*ip));
    if (!ip)
        return TRUNCATED;
    *root = ip->source;
    return settings.rfc8296_slots && root->halves[0] == RFC8296_ROOTS ? EGRESS_UNKNOWN_ROOT : BIER_RECEIVED;
}

INLINE void punt(context *ctx, struct plan *plan)
{
    struct port *port = LOOK_UP(ports, settings.daemon_port);
    if (!port)
        return;
    plan->output.kind = OUTPUT_PUNT;
    plan->changes_length = true;
    plan->lane = 0;
    add_output(ctx, plan, port, settings.daemon_port, frame_length(ctx) - ETH_HLEN, 0);
    plan->delivery.has_copies = plan->set.copies > 0;
}

// A root announces its VPN's name in IGMP, and the daemon needs the message whichever instance the root maps
// to here, if any. Customers cannot forge it, since the ingress accepts no IGMP.
INLINE bool is_name_message(const struct payload *payload)
{
    struct address group = ipv4_address(NAMES_GROUP);
    return payload->protocol == IPPROTO_IGMP && payload->key.family == 4 &&
           same_address(&payload->key.group, &group);
}

// Chooses the local outputs. Returns BIER_RECEIVED, HANDED_TO_TC, or why there are none.
INLINE enum counter egress(context *ctx, struct plan *plan, const struct address *root, __u32 outer_length,
                           __u8 proto, struct cached_replication **cached)
{
    if (proto != PROTO_IPV4 && proto != PROTO_IPV6)
        return EGRESS_UNSUPPORTED_PAYLOAD;
    struct payload *payload = &plan->payload;
    if (!read_payload(ctx, ETH_HLEN + outer_length, proto == PROTO_IPV4 ? 4 : 6, payload))
        return PAYLOAD_MALFORMED;
    if (UNLIKELY(is_name_message(payload))) {
        plan->output.instance = 0;
        plan->output.outer_length = outer_length;
        punt(ctx, plan);
        return BIER_RECEIVED;
    }
    struct flow_cache_entry *flow = find_flow(&payload->key, root, false);
    if (!flow)
        return EGRESS_UNKNOWN_ROOT;
    const struct action *action = action_of(flow->slot);
    if (UNLIKELY(flow->is_wrong_vpn) && !(action && action->control))
        return EGRESS_WRONG_VPN;
    if (!action)
        return EGRESS_NO_FLOW;
    if (has_tc_ports() && action->has_tc_port)
        return HANDED_TO_TC;
    if (action->checks_root) {
        struct root_watch *watch = action->watch ? LOOK_UP(root_watches, action->watch) : NULL;
        bool is_primary = same_address(&action->root, root);
        if (!is_primary && !(watch && same_address(&watch->standby, root)))
            return EGRESS_WRONG_ROOT;
        if (watch && !accepts_from(ctx, plan->ifindex, watch, is_primary ? PRIMARY : STANDBY,
                                   ETH_HLEN + outer_length, payload))
            return EGRESS_SPARE_ROOT;
    }
    add_traffic(LOOK_UP(flow_traffic, flow->slot), payload->length);

    plan->has_flow = true;
    plan->is_cacheable = !action->watch;
    *cached = &flow->replication;
    plan->output.instance = flow->instance;
    plan->output.outer_length = outer_length;
    if (action->control)
        punt(ctx, plan);
    else
        choose_ports(plan, action, payload,
                     action->checks_rpf && !flow->rpf_is_loose ? flow->rpf_port : NO_PORT, true);
    return BIER_RECEIVED;
}
