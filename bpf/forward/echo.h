// An echo request goes to the daemon where it ends or expires (draft-ietf-bier-ping-28 §4.1).
#pragma once
#include "lib/counters.h"
#include "lib/notice.h"
#include "lib/packet.h"
#include "encap/common.h"
#include "replicate/plan.h"

// Over IPv6 an echo request is a packet to ::ffff:127.0.0.1. No customer can send one, since the ingress
// accepts only multicast.
INLINE bool is_echo(const context *ctx, const struct arrival *arrival)
{
    if (is_rfc8296_arrival(arrival))
        return arrival->proto == PROTO_OAM;
    if (arrival->proto != PROTO_IPV6)
        return false;
    const struct ipv6 *ip = frame_at(ctx, ETH_HLEN + (arrival->outer_length & 0x3ff), sizeof(*ip));
    return ip && same_address(&ip->destination, &(struct address){{0, bpf_cpu_to_be64(0xffff7f000001)}});
}

// Passes an echo request to the daemon. False for any other payload.
INLINE bool take_echo(context *ctx, const struct plan *plan, const struct arrival *arrival)
{
    if (!UNLIKELY(is_echo(ctx, arrival)))
        return false;
    count(ECHO_RECEIVED);
    notify(ctx, plan->ifindex, NOTICE_ECHO, plan->output.sequence, 0);
    return true;
}
