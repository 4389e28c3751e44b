// Spreads the frames of a receive queue over dataplane.cpus. The entropy alone picks the CPU, so each flow
// keeps its order. Unicast and the protocols' own frames stay where they are.
#pragma once
#include "lib/checksum.h"
#include "lib/counters.h"
#include "lib/cpu_queues.h"
#include "lib/maps.h"
#include "lib/payload.h"
#include "lib/vlan.h"
#include "encap/bierv6.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_tail.h"

SHARED_ARRAY(spread_cpus, __u32);

#define NO_ENTROPY (-1)
#define CPU_SEED 0x5bd1e995
// Returned in place of a verdict: this CPU is to forward the frame.
#define STAYS (-1)

// Another vendor's ingress may fill in only one of the flow label and the BIER entropy.
INLINE int bierv6_entropy(const context *ctx)
{
    const struct ipv6 *ip = frame_at(ctx, ETH_HLEN, sizeof(*ip));
    if (!ip)
        return NO_ENTROPY;
    __u32 label = bpf_ntohl(ip->first_word) & ENTROPY_MASK;
    const struct bier_options *options = find_options(ctx, ETH_HLEN);
    if (options)
        return entropy_in(&options->header) ?: label;
    bool is_popped = proto_of(ip->next_header) && bpf_map_lookup_elem(&own_addresses, &ip->destination);
    return is_popped ? (int)label : NO_ENTROPY;
}

// After PHP only the source port has the entropy.
INLINE int tunnel_entropy(context *ctx, const struct udp *udp)
{
    __u32 offset = ETH_HLEN + settings.tunnel_length;
    const struct bier_header *header = frame_at(ctx, offset, sizeof(*header));
    if (header && has_tunnel_label(ctx, udp))
        return entropy_in(header) ?: udp->source_port;
    return settings.tunnel_takes_popped && popped_tunnel_type(ctx, offset) ? udp->source_port : NO_ENTROPY;
}

// The packet may be in several buffers. One that is too long for finish_before_queue stays.
INLINE int payload_entropy(const context *ctx, __u8 family)
{
    struct payload payload = {};
    bool is_sound = family == 4 ? read_ipv4(ctx, ETH_HLEN, &payload) : read_ipv6(ctx, ETH_HLEN, &payload);
    return is_sound && payload.length <= MAX_FRAME_BYTES ? (int)entropy_of(&payload.key) : NO_ENTROPY;
}

__noinline int entropy_of_frame(context *ctx, __u32 slot)
{
    const struct port *port = LOOK_UP(ports, slot);
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN + sizeof(struct bier_header));
    if (!port || !ethernet || (port->role != PORT_CORE && port->role != PORT_ACCESS))
        return NO_ENTROPY;
    __be16 type = ethernet->h_proto;
    const struct bier_header *header = (const void *)ethernet + ETH_HLEN;
    if (is_multicast_data(ctx, ETH_HLEN))
        return payload_entropy(ctx, type == bpf_htons(ETH_P_IP) ? 4 : 6);
    if (port->role != PORT_CORE)
        return NO_ENTROPY;
    const struct udp *udp = find_own_tunnel(ctx, &(struct address){});
    if (udp)
        return tunnel_entropy(ctx, udp);
    if (type == bpf_htons(ETH_P_IPV6))
        return bierv6_entropy(ctx);
    bool is_bier =
        type == bpf_htons(ETH_P_BIER) || (type == bpf_htons(ETH_P_MPLS_UC) && looks_like_bier(header));
    return is_bier ? (int)entropy_in(header) : NO_ENTROPY;
}

// A frame loses the kernel's note of an unfinished checksum on its way to another CPU, where it may yet be
// passed to the kernel.
__noinline int finish_before_queue(context *ctx, __u32 slot)
{
    const struct port *port = LOOK_UP(ports, slot);
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    if (port && ethernet && port->role == PORT_ACCESS)
        finish_checksum(ctx, port, ethernet->h_proto == bpf_htons(ETH_P_IP) ? 4 : 6);
    return 0;
}

// The kernel drops without a count when its queue is full, so this limit is lower than the kernel's.
INLINE bool enter_queue(struct cpu_queue *queue)
{
    __u64 place = __sync_fetch_and_add(&queue->queued, 1);
    if (LIKELY((__s64)(place - queue->known_taken) < CPU_QUEUE_FRAMES))
        return true;
    __u64 taken = queue->known_taken = *(volatile __u64 *)&queue->taken;
    if ((__s64)(place - taken) < CPU_QUEUE_FRAMES)
        return true;
    __sync_fetch_and_add(&queue->queued, -1);
    return false;
}

// `tags` have come off the frame. Returns a verdict, or STAYS.
INLINE int spread(context *ctx, const struct port *port, tag_stack tags)
{
    __u32 slot = port_slot(port->ifindex);
    int entropy = entropy_of_frame(ctx, slot);
    if (entropy < 0)
        return STAYS;
    const __u32 *cpu = LOOK_UP(spread_cpus, (mix(entropy, CPU_SEED) >> 32) * settings.spread_cpus >> 32);
    struct cpu_queue *queue = cpu ? bpf_map_lookup_elem(&cpu_queues, cpu) : NULL;
    // This CPU skips its own queue while nothing waits there.
    if (!queue || (*cpu == bpf_get_smp_processor_id() && queue->taken == queue->queued))
        return STAYS;
    if (settings.takes_offloads && port->takes_offloads)
        finish_before_queue(ctx, slot);
    if (UNLIKELY(tags) && pass_with_tags(ctx, tags) != PASS)
        return DROP;
    if (!enter_queue(queue))
        return drop(CPU_QUEUE_FULL);
    count(CPU_SPREAD);
    return bpf_redirect_map(&cpu_map, *cpu, 0);
}
