// Copies frames to `bierctl capture`. While nothing captures, the verifier removes all of this.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/payload.h"
#include "lib/tunnel.h"

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
} captured_frames SEC(".maps");

// One buffer for each direction, since on the tc hook copies leave while their packet is being planned.
CPU_ARRAY(capture_copies, struct captured);

// By port slot: whether the port's frames are captured.
SHARED_ARRAY(captured_ports, __u32);

// Finds the multicast packet in a frame, behind any encapsulation.
INLINE bool find_payload(const context *ctx, volatile __u32 *scratch, struct payload *payload)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    const struct ipv6 *ip = frame_at(ctx, ETH_HLEN, sizeof(*ip) + 2);
    __u32 offset = ETH_HLEN;
    if (ethernet && ip && ethernet->h_proto == bpf_htons(ETH_P_IPV6) && !is_multicast(ip)) {
        const struct bier_options *options = (const void *)(ip + 1);
        offset = IPV6_END + (ip->next_header == IPPROTO_DSTOPTS ? 8 + 8 * options->extension_length : 0);
    }
    const struct bier_header *header = frame_at(ctx, ETH_HLEN, sizeof(*header));
    __be16 ether_type = ethernet ? ethernet->h_proto : 0;
    struct address source, destination;
    if (find_tunnel(ctx, &source, &destination) &&
        (is_tunnel_address(&source) || is_tunnel_address(&destination))) {
        offset = ETH_HLEN + settings.tunnel_length;
        header = frame_at(ctx, offset, sizeof(*header));
        bool is_popped = header && bpf_ntohl(header->second_word) >> 28 != 5;
        ether_type = is_popped ? bpf_htons(ETH_P_MPLS_MC) : bpf_htons(ETH_P_MPLS_UC);
    }
    if (header && (ether_type == bpf_htons(ETH_P_MPLS_UC) || ether_type == bpf_htons(ETH_P_BIER))) {
        bool has_label = (bpf_ntohl(header->third_word) >> 16 & 0x3f) == PROTO_UPSTREAM_LABEL;
        offset += sizeof(*header) + (4 << (bpf_ntohl(header->second_word) >> 20 & 7)) + (has_label ? 4 : 0);
    } else if (ether_type == bpf_htons(ETH_P_MPLS_MC)) {
        offset += 4;
    }
    // The offset passes through a map, so that the verifier follows one unknown value and not each possible
    // one.
    *scratch = offset;
    offset = *scratch & 0xfff;
    const __u8 *version = frame_at(ctx, offset, 1);
    return version && read_payload(ctx, offset, *version >> 4 == 4 ? 4 : 6, payload);
}

INLINE bool is_of_captured_flow(const context *ctx, struct captured *copy)
{
    if (!capture.family)
        return true;
    struct payload payload;
    struct address source = capture.source, group = capture.group;
    return find_payload(ctx, &copy->kept, &payload) && payload.key.family == capture.family &&
           (!capture.has_source || same_address(&payload.key.source, &source)) &&
           (!capture.has_group || same_address(&payload.key.group, &group));
}

// Copies the frame as it is now. NULL if the filter rejects it.
INLINE struct captured *copy_frame(context *ctx, __u32 ifindex, bool is_outgoing)
{
    struct captured *copy = LOOK_UP(capture_copies, is_outgoing);
    const __u32 *is_captured = LOOK_UP(captured_ports, port_slot(ifindex));
    if (!copy || !is_captured || !*is_captured || !is_of_captured_flow(ctx, copy))
        return NULL;
    copy->time = bpf_ktime_get_ns();
    copy->ifindex = ifindex;
    copy->is_outgoing = is_outgoing;
    copy->is_dropped = false;
    copy->length = frame_length(ctx);
    copy->kept = load_frame(ctx, 0, copy->frame, capture.snap_length);
    return copy;
}

INLINE void submit_copy(struct captured *copy, enum counter problem)
{
    struct captured *first = LOOK_UP(capture_copies, 0); // counts for both directions
    __u64 kept = copy->kept;
    barrier_var(kept);
    if (!first || kept > MAX_FRAME_BYTES || ++first->matched % capture.one_in)
        return;
    copy->problem = problem;
    if (bpf_ringbuf_output(&captured_frames, copy, offsetof(struct captured, frame) + kept, 0))
        count(CAPTURE_LOST);
}

// end_capture looks the copy up again: holding its pointer would make the verifier walk the plan many times.
INLINE void start_capture(context *ctx, __u32 ifindex)
{
    struct captured *copy = capture.incoming ? LOOK_UP(capture_copies, 0) : NULL;
    if (!copy)
        return;
    copy->length = 0;
    take_problem();
    copy_frame(ctx, ifindex, false);
}

// A frame that passes to the kernel without a problem is not captured, since tcpdump shows it. One that XDP
// passes is captured on tc.
INLINE void end_capture(bool is_forwarded, bool is_dropped)
{
    struct captured *copy = capture.incoming ? LOOK_UP(capture_copies, 0) : NULL;
    if (!copy || !copy->length)
        return;
    enum counter problem = take_problem();
    copy->is_dropped = is_dropped;
    if (is_forwarded || is_dropped ? problem || !capture.problems_only : problem && !IS_XDP)
        submit_copy(copy, problem);
    copy->length = 0;
}

INLINE void capture_outgoing(context *ctx, __u32 ifindex)
{
    struct captured *copy = capture.outgoing ? copy_frame(ctx, ifindex, true) : NULL;
    if (copy)
        submit_copy(copy, 0);
}
