// The packets that XDP has to leave to tc. tc sees every frame that XDP passes and judges it afresh, so each
// test comes before XDP has changed or counted anything. On the tc hook they are all false.
#pragma once
#include "lib/maps.h"
#include "lib/vlan.h"
#include "replicate/plan.h"

#ifdef HOOK_TC
INLINE bool has_room_for_header(context *ctx, const struct instance *instance)
{
    return true;
}
#else
// A broadcast cannot copy such a frame, and older kernels read beyond its first buffer.
INLINE bool has_several_buffers(context *ctx)
{
    return UNLIKELY(bpf_xdp_get_buff_len(ctx) != frame_length(ctx));
}

// Unless a driver splits frames, it fills its first buffer with at least this much before it takes another.
#define SHORTEST_FIRST_BUFFER 1500

// The fast path saves the call where it can. It takes no frame that is shorter than its IP header says.
INLINE bool may_take_fast_path(context *ctx)
{
    return (!settings.splits_frames && frame_length(ctx) < SHORTEST_FIRST_BUFFER) ||
           !has_several_buffers(ctx);
}

// On i40e and mlx5 the number of a CPU is that of its transmit ring, and there may be fewer rings than CPUs.
INLINE bool lacks_transmit_ring(void)
{
    return settings.transmit_cpus && bpf_get_smp_processor_id() >= settings.transmit_cpus;
}

// Beside the BIER headers, a copy may gain a tag and a Fragment header.
#define MOST_ADDED (VLAN_TAG_LENGTH + sizeof(struct ipv6_fragment))
// A copy's page, less what the kernel keeps at its two ends.
#define COPY_BYTES (4096 - 320 - 64)

// Drivers leave from 24 to 216 bytes in front of a frame, and a copy keeps as many.
INLINE bool has_room_for_header(context *ctx, const struct instance *instance)
{
    int needed = instance->overhead + settings.tunnel_length + MOST_ADDED;
    // A long header goes in by growing the tail, behind a headroom that may be nearly as long.
    if (settings.has_long_headers && instance->has_long_header)
        return frame_length(ctx) + 2 * needed <= COPY_BYTES;
    return !bpf_xdp_adjust_head(ctx, -needed) && !bpf_xdp_adjust_head(ctx, needed);
}
#endif

INLINE bool has_tc_ports(void)
{
    return IS_XDP && settings.has_tc_ports;
}

static long find_tc_bits(__u64 word, struct plan **plan)
{
    if (word >= MAX_WORDS)
        return 1;
    const __u64 *bits = LOOK_UP(tc_bits, (*plan)->table.first_row + word);
    return (*plan)->needs_tc = bits && *bits & (*plan)->bits[word];
}

// Whether a neighbour of plan->bits is behind a port that is on tc. A broadcast would skip that port.
__noinline int has_tc_neighbor(void)
{
    struct plan *plan = LOOK_UP(plans, 0), *found = plan;
    if (!plan)
        return false;
    plan->needs_tc = false;
    bpf_loop(plan->words, find_tc_bits, &found, 0);
    return plan->needs_tc;
}
