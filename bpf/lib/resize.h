// Adds and removes headers. Afterwards the Ethernet header has to be written anew.
#pragma once
#include "lib/maps.h"
#include "lib/skb.h"

struct frame_copy {
    __u8 bytes[MAX_FRAME_BYTES];
};

CPU_ARRAY(moved_frames, struct frame_copy);

// Moves bytes by copying, for when the kernel cannot move the start of the frame. The frame then ends with
// the moved bytes.
INLINE bool move_bytes(context *ctx, __u32 from, __u32 to, __u32 length)
{
    struct frame_copy *copy = LOOK_UP(moved_frames, 0);
    return copy && length <= MAX_FRAME_BYTES && load_frame(ctx, from, copy, length) &&
           set_length(ctx, to + length) && store_some(ctx, to, copy, length, MAX_FRAME_BYTES);
}

INLINE bool move_payload(context *ctx, __u32 from, __u32 to)
{
    return move_bytes(ctx, from, to, frame_length(ctx) - from);
}

// Keeps only the `length` bytes at offset `from`, and puts them at offset `to`. The caller has to rewrite the
// bytes before them.
INLINE bool keep_slice(context *ctx, __u32 from, __u32 to, __u32 length)
{
#ifdef HOOK_TC
    return (from == to && move_tail(ctx, to + length - frame_length(ctx))) ||
           move_bytes(ctx, from, to, length);
#else
    return move_tail(ctx, from + length - frame_length(ctx)) &&
           (!bpf_xdp_adjust_head(ctx, from - to) || move_payload(ctx, from, to));
#endif
}

INLINE bool grow_front(context *ctx, __u32 length)
{
#ifdef HOOK_TC
    if (!settings.has_raw_ip_ports)
        return !bpf_skb_change_head(ctx, length, 0);
    // For a port without Ethernet the kernel removes all before the network header, which only this moves.
    return (is_recorded_as_ip(ctx) || set_protocol(ctx, bpf_htons(ETH_P_IP))) &&
           !bpf_skb_adjust_room(ctx, length, BPF_ADJ_ROOM_MAC, 0);
#else
    return !UNLIKELY(bpf_xdp_adjust_head(ctx, -length)) || move_payload(ctx, ETH_HLEN, ETH_HLEN + length);
#endif
}

#ifdef HOOK_TC
// bpf_skb_adjust_room accepts only packets that are recorded as IP, and leaves no less than an IPv6 header's
// length. Moving the payload instead would not work: behind a veth, a frame cannot end before the offset of
// its sender's transport header.
INLINE bool cut_front(context *ctx, __u32 length)
{
    int missing = IPV6_END + length - frame_length(ctx);
    if (UNLIKELY(missing > 0))
        move_tail(ctx, missing);
    if (!is_recorded_as_ip(ctx)) {
        __u8 first = 0;
        load_bytes(ctx, ETH_HLEN + length, &first, sizeof(first));
        set_protocol(ctx, bpf_htons(first >> 4 == 6 ? ETH_P_IPV6 : ETH_P_IP));
    }
    return !bpf_skb_adjust_room(ctx, -length, BPF_ADJ_ROOM_MAC, 0);
}
#else
INLINE bool cut_front(context *ctx, __u32 length)
{
    return !bpf_xdp_adjust_head(ctx, length);
}
#endif
