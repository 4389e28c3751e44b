// Counts the frames that reach a sink, as right or wrong, and drops them.
#include <linux/pkt_cls.h>
#include "variant.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define SHARED_SLOTS 16
#define SHORT_FRAME_WORDS 9
#define PROBE_BYTES (IPV6_END + 8) // an empty UDP datagram
#define FILLER_TYPE 0x9000
#define IPV6_MULTICAST_MAC 0x3333
#define TUNNEL_PORT 6635
#define BIER_OAM 5

// sinks.ts has the same layout.
struct sink {
    __u64 right;
    __u64 wrong;
    __u64 length;
    __u64 words[CHECKED_WORDS];
};

// By ifindex, or on a shared port by the end of the destination MAC. Per CPU, as a router may use several.
struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __type(key, __u32);
    __type(value, struct sink);
} sinks SEC(".maps");

// Whether each variant of a rotation has arrived.
__u8 seen[MAX_VARIANTS] SEC(".data.seen");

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

// BIER's Proto is in the header's tenth byte (RFC 8296 §2.1.2).
INLINE bool is_tunnelled_oam(const void *start, const void *end)
{
    const struct ethhdr *ethernet = start;
    const __u8 *udp = start + (ethernet->h_proto == bpf_htons(ETH_P_IP) ? ETH_HLEN + 20 : IPV6_END);
    return (const void *)(udp + 18) <= end && (udp[2] << 8 | udp[3]) == TUNNEL_PORT &&
           (udp[17] & 0x3f) == BIER_OAM;
}

// Frames that the router originates: MLD, IGMP, the check that a neighbour is adjacent, a new tunnel's MTU
// probes and, while it lacks a replication set, fillers.
INLINE bool is_routers_own(const void *start, const void *end)
{
    const struct ethhdr *ethernet = start;
    const struct ipv4 *ip = start + ETH_HLEN;
    return (const void *)(ip + 1) > end || start + PROBE_BYTES >= end ||
           *(const __u16 *)start == IPV6_MULTICAST_MAC || ethernet->h_proto == bpf_htons(FILLER_TYPE) ||
           (ethernet->h_proto == bpf_htons(ETH_P_IP) && ip->protocol == IPPROTO_IGMP) ||
           is_tunnelled_oam(start, end);
}

INLINE void judge(__u32 slot, const void *start, const void *end)
{
    struct sink *sink = bpf_map_lookup_elem(&sinks, &slot);
    if (!sink)
        return;
    if (is_expected(sink, start, end))
        sink->right++;
    else if (!is_routers_own(start, end))
        sink->wrong++;
}

// A veth with a jumbo MTU takes only a frags program. A frame in several buffers has the wrong length here.
SEC("xdp.frags")
int xdp_sink(struct xdp_md *ctx)
{
    judge(ctx->ingress_ifindex, frame_start(ctx), frame_end(ctx));
    return XDP_DROP;
}

SEC("xdp.frags")
int xdp_shared_sink(struct xdp_md *ctx)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    if (ethernet)
        judge(ethernet->h_dest[ETH_ALEN - 1] % SHARED_SLOTS, frame_start(ctx), frame_end(ctx));
    return XDP_DROP;
}

// Undoes the frame's variation, which leaves the first variant's copy if the router was right.
SEC("xdp.frags")
int xdp_rotation_sink(struct xdp_md *ctx)
{
    __u64 *words = frame_at(ctx, 0, 8 * CHECKED_WORDS);
    const struct trailer *trailer = trailer_of(ctx);
    if (words && trailer && trailer->number < MAX_VARIANTS) {
        __u8 *is_seen = &seen[trailer->number % MAX_VARIANTS];
        // Written only once, or two cores would contend for the cache line.
        if (!*is_seen)
            *is_seen = 1;
#pragma unroll
        for (int index = 0; index < CHECKED_WORDS; index++)
            words[index] ^= trailer->copy_mask[index];
    }
    judge(ctx->ingress_ifindex, frame_start(ctx), frame_end(ctx));
    return XDP_DROP;
}

SEC("tc")
int tc_sink(struct __sk_buff *skb)
{
    judge(skb->ifindex, (void *)(long)skb->data, (void *)(long)skb->data_end);
    return TC_ACT_SHOT;
}
