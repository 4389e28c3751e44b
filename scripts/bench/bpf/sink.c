// Counts the frames that reach a sink, as right or wrong, and drops them.
#include <linux/pkt_cls.h>
#include "lib/packet.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

// Every outer header, and the start of the payload.
#define CHECKED_WORDS 16
#define SHORT_FRAME_WORDS 9
#define FILLER_TYPE 0x9000
#define IPV6_MULTICAST_MAC 0x3333

// Only the router's core counts, so the counters need no atomics. sinks.ts has the same layout.
struct sink {
    __u64 right;
    __u64 wrong;
    __u64 length;
    __u64 words[CHECKED_WORDS];
};

// By ifindex.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __type(key, __u32);
    __type(value, struct sink);
} sinks SEC(".maps");

INLINE bool is_expected(const struct sink *sink, const __u64 *words, const void *end)
{
    if ((const void *)(words + SHORT_FRAME_WORDS) > end)
        return false;
    __u64 difference = (end - (const void *)words) ^ sink->length;
#pragma unroll
    for (int index = 0; index < CHECKED_WORDS; index++) {
        if (index == SHORT_FRAME_WORDS && (const void *)(words + CHECKED_WORDS) > end)
            break;
        difference |= words[index] ^ sink->words[index];
    }
    return !difference;
}

// Frames that the router originates: MLD, IGMP and, while it lacks a replication set, fillers.
INLINE bool is_routers_own(const void *start, const void *end)
{
    const struct ethhdr *ethernet = start;
    const struct ipv4 *ip = start + ETH_HLEN;
    return (const void *)(ip + 1) > end || *(const __u16 *)start == IPV6_MULTICAST_MAC ||
           ethernet->h_proto == bpf_htons(FILLER_TYPE) ||
           (ethernet->h_proto == bpf_htons(ETH_P_IP) && ip->protocol == IPPROTO_IGMP);
}

INLINE void judge(__u32 ifindex, const void *start, const void *end)
{
    struct sink *sink = bpf_map_lookup_elem(&sinks, &ifindex);
    if (!sink)
        return;
    if (is_expected(sink, start, end))
        sink->right++;
    else if (!is_routers_own(start, end))
        sink->wrong++;
}

SEC("xdp")
int xdp_sink(struct xdp_md *ctx)
{
    judge(ctx->ingress_ifindex, frame_start(ctx), frame_end(ctx));
    return XDP_DROP;
}

SEC("tc")
int tc_sink(struct __sk_buff *skb)
{
    judge(skb->ifindex, (void *)(long)skb->data, (void *)(long)skb->data_end);
    return TC_ACT_SHOT;
}
