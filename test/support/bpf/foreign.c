// Programs that stand for other software on a router.
#include "lib/map_types.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define LONGEST_FRAME 3000

// As a monitoring agent that ends the hook for every program behind it.
SEC("tc")
int accept_all(struct __sk_buff *skb)
{
    return TC_ACT_OK;
}

SEC("xdp")
int pass_all(context *ctx)
{
    return PASS;
}

const volatile struct {
    __u32 ifindex;
    __u32 bytes;
} narrowing SEC(".rodata.narrowing");

__u8 moved[LONGEST_FRAME];

// Redirects the frame with less room in front of it, as an Intel NIC receives it.
SEC("xdp")
int use_headroom(context *ctx)
{
    __u64 length = load_some(ctx, 0, frame_length(ctx), LONGEST_FRAME, moved, LONGEST_FRAME);
    if (bpf_xdp_adjust_head(ctx, -narrowing.bytes) || !move_tail(ctx, -narrowing.bytes) ||
        !store_some(ctx, 0, moved, length, LONGEST_FRAME))
        return DROP;
    return bpf_redirect(narrowing.ifindex, 0);
}
