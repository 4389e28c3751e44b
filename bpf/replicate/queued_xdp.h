// Queued replication in XDP, which can copy a packet only by a broadcast to a devmap.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/notice.h"
#include "replicate/flush.h"
#include "replicate/plan.h"
#include "replicate/queue.h"

// The kernel checks a frame against the port's MTU before bierd_finish has shortened it. A copy includes the
// headroom, so the first `length` bytes are hidden there. The bytes that the stamp will overwrite are saved
// where the MACs were.
INLINE bool hide_front(context *ctx, __u32 length)
{
    struct macs covered;
    struct macs *front = frame_at(ctx, 0, sizeof(*front));
    if (!front || load_bytes(ctx, length, &covered, sizeof(covered)))
        return false;
    *front = covered;
    return !bpf_xdp_adjust_head(ctx, length);
}

INLINE bool reveal_front(context *ctx, __u32 length)
{
    struct macs covered;
    return !bpf_xdp_adjust_head(ctx, -length) && !load_bytes(ctx, 0, &covered, sizeof(covered)) &&
           !store_bytes(ctx, length, &covered, sizeof(covered));
}

// A header that is longer than the headroom needs room at the tail. The kernel's copies have a page each, but
// the last entry of a devmap gets the original frame, which may have no room. So one more entry is added, and
// the original becomes a surplus copy.
INLINE void add_spare_copy(struct plan *plan, struct port *device)
{
    plan->set.key += device->token * GOLDEN_RATIO;
    plan->set.ports[plan->set.copies++ % MAX_SET_COPIES] = plan->spare_device;
}

INLINE int broadcast_copies(context *ctx, struct plan *plan, struct port *spare)
{
    void *devmap = find_replication_set(plan->set.key, plan->output.sequence);
    if (LIKELY(devmap)) {
        if (spare)
            expect_surplus(spare, plan->output.sequence, plan->spare_device_copies + 1);
        return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST);
    }
    count(REPLICATION_SET_MISS);
    request_set(&plan->set);
    expect_fallback(plan->output.sequence, frame_length(ctx) - ETH_HLEN, plan->fragmented);
    if (plan->fragmented) {
        int verdict = bpf_redirect_map(&fragment_fallback, 0, BPF_F_BROADCAST);
        barrier_var(verdict); // keeps clang from merging the calls: the verifier needs one map per call
        return verdict;
    }
    return bpf_redirect_map(&fallback_devmap, 0, BPF_F_BROADCAST);
}

INLINE int replicate_queued(context *ctx, struct plan *plan, struct port *from)
{
    count(REPLICATION_QUEUED);
    __u32 copies = plan->set.copies;
    struct port *spare = settings.has_long_headers ? LOOK_UP(ports, plan->spare_device) : NULL;
    if (spare)
        add_spare_copy(plan, spare);
    __u32 length = frame_length(ctx) - ETH_HLEN;
    __u32 hidden = 0;
    if (UNLIKELY(length > plan->smallest_mtu)) {
        hidden = length - plan->smallest_mtu + sizeof(struct macs);
        if (!hide_front(ctx, hidden))
            return drop(NO_HEADROOM);
    }
    if (!stamp_frame(ctx, from, copies, plan->output.sequence, hidden))
        return drop(TRUNCATED);
    if (plan->set.copies == 1)
        return bpf_redirect_map(&port_devices, plan->set.ports[0], DROP);
    return broadcast_copies(ctx, plan, spare);
}
