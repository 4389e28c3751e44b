// Workarounds for changes to an skb that no tc helper makes.
#pragma once
#include "lib/packet.h"

#ifdef HOOK_TC
#define MAX_ROOM_CHANGE 0xfff

// No helper sets the protocol that the kernel has recorded for a packet, but popping a tag reads it anew.
INLINE bool set_protocol(context *ctx, __be16 type)
{
    __be16 tag_type = bpf_htons(ETH_P_8021Q);
    if (type == ctx->protocol)
        return true;
    return !bpf_skb_vlan_push(ctx, tag_type, 0) && !bpf_skb_vlan_push(ctx, tag_type, 0) &&
           !store_bytes(ctx, ETH_HLEN + sizeof(__be16), &type, sizeof(type)) && !bpf_skb_vlan_pop(ctx) &&
           !bpf_skb_vlan_pop(ctx);
}

INLINE bool is_recorded_as_ip(const context *ctx)
{
    return ctx->protocol == bpf_htons(ETH_P_IP) || ctx->protocol == bpf_htons(ETH_P_IPV6);
}

INLINE bool record_protocol(context *ctx)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    return ethernet && set_protocol(ctx, ethernet->h_proto);
}

// bpf_skb_change_tail refuses a packet that a kernel tunnel made with an offload. bpf_skb_adjust_room still
// adds and removes bytes behind the Ethernet header, if the packet is recorded as IP.
__noinline int set_length_at_front(context *ctx, __u32 length)
{
    if (!set_protocol(ctx, bpf_htons(ETH_P_IP)))
        return false;
#pragma nounroll
    for (int iteration = 0; iteration <= MAX_FRAME_BYTES / MAX_ROOM_CHANGE && ctx->len != length;
         iteration++) {
        int change = length - ctx->len;
        if (bpf_skb_adjust_room(ctx, change < -MAX_ROOM_CHANGE ? -MAX_ROOM_CHANGE : change, BPF_ADJ_ROOM_MAC,
                                0))
            return false;
    }
    return ctx->len == length;
}
#endif

// Afterwards the whole frame has to be written anew.
INLINE bool set_length(context *ctx, __u32 length)
{
    if (LIKELY(move_tail(ctx, length - frame_length(ctx))))
        return true;
#ifdef HOOK_TC
    return set_length_at_front(ctx, length);
#else
    return false;
#endif
}
