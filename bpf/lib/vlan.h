// VLAN tags. A tag with id 0 carries only a priority, and its frame counts as untagged (IEEE 802.1Q). XDP
// runs on a trunk, not on its 802.1Q sub-interfaces, so there the tag also picks the port, and is added to
// each copy. Tags are removed while a frame is planned, and put back if the frame goes to the kernel.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/payload.h"
#include "lib/resize.h"

#define VLAN_TAG_LENGTH 4
#define VLAN_ID_MASK 0xfff
#define MAX_REMOVED_TAGS 2

struct tagged_header {
    struct macs macs;
    __be16 tag_type;
    __be16 control;
    __be16 type;
};

// Each tag is its type << 16 | its control field. The last to come off is in the low half.
typedef __u64 tag_stack;

INLINE tag_stack push_tag(tag_stack tags, __u16 type, __u16 control)
{
    return tags << 32 | (__u32)type << 16 | control;
}

INLINE bool is_tag(__be16 type)
{
    return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

INLINE struct tagged_header *find_tag(const context *ctx)
{
    struct tagged_header *header = frame_at(ctx, 0, sizeof(*header));
    return header && is_tag(header->tag_type) ? header : NULL;
}

INLINE bool is_ip(__be16 type)
{
    return type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6);
}

// Whether the packet at `offset`, after its EtherType, is for a routable group, and no IGMP or MLD.
INLINE bool is_multicast_data(const context *ctx, __u32 offset)
{
    const __be16 *type = frame_at(ctx, offset - sizeof(*type), sizeof(*type) + sizeof(struct ipv4));
    if (!type)
        return false;
    const struct ipv4 *ipv4 = (const void *)(type + 1);
    if (*type == bpf_htons(ETH_P_IP))
        return is_routable_ipv4(ipv4, true) && ipv4->protocol != IPPROTO_IGMP;
    const struct ipv6 *ipv6 = frame_at(ctx, offset, sizeof(*ipv6) + 1);
    return *type == bpf_htons(ETH_P_IPV6) && ipv6 && is_multicast(ipv6) && is_routable_ipv6(ipv6, true) &&
           !(ipv6->next_header == IPPROTO_HOPOPTS && BYTES_AT(__u8, ipv6, sizeof(*ipv6)) == IPPROTO_ICMPV6);
}

INLINE struct port *find_vlan(const struct port *trunk, __u16 control)
{
    __u64 key = (__u64)trunk->ifindex << 32 | (control & VLAN_ID_MASK);
    const __u32 *slot = bpf_map_lookup_elem(&vlan_ports, &key);
    return slot ? LOOK_UP(ports, *slot) : NULL;
}

#ifdef HOOK_TC
// Counts multicast data whose tag names no port. That tag is in the skb's metadata.
__noinline int count_unknown_vlan(context *ctx)
{
#pragma unroll
    for (__u32 tags = 0; tags <= MAX_REMOVED_TAGS; tags++) {
        __u32 offset = ETH_HLEN + tags * VLAN_TAG_LENGTH;
        if (is_multicast_data(ctx, offset))
            count(UNKNOWN_VLAN);
        const __be16 *type = frame_at(ctx, offset - sizeof(*type), sizeof(*type));
        if (!type || !is_tag(*type))
            break;
    }
    return 0;
}

// The kernel keeps the outermost tag in the skb's metadata.
INLINE bool is_for_vlan_port(const context *ctx, const struct port *trunk)
{
    return ctx->vlan_proto == bpf_htons(ETH_P_8021Q) && find_vlan(trunk, ctx->vlan_tci);
}

INLINE tag_stack remove_priority_tags(context *ctx, const struct port *port)
{
    tag_stack tags = 0;
#pragma unroll
    for (int iteration = 0; iteration < MAX_REMOVED_TAGS; iteration++) {
        if (LIKELY(!ctx->vlan_present))
            break;
        __u16 type = bpf_ntohs(ctx->vlan_proto), control = ctx->vlan_tci;
        if (control & VLAN_ID_MASK || is_for_vlan_port(ctx, port) || bpf_skb_vlan_pop(ctx))
            break;
        tags = push_tag(tags, type, control);
    }
    return tags;
}

INLINE bool add_tag(context *ctx, __u16 type, __u16 control)
{
    return !bpf_skb_vlan_push(ctx, bpf_htons(type), control);
}
#else
// Takes off the tags that give a priority or name a port, and returns the port that the frame is for.
INLINE struct port *remove_tags(context *ctx, struct port *port, tag_stack *tags)
{
#pragma nounroll
    for (int iteration = 0; iteration < MAX_REMOVED_TAGS; iteration++) {
        struct tagged_header *header = find_tag(ctx);
        if (LIKELY(!header))
            return port;
        __u16 type = bpf_ntohs(header->tag_type), control = bpf_ntohs(header->control);
        struct port *vlan = settings.has_vlans && type == ETH_P_8021Q ? find_vlan(port, control) : NULL;
        if (!vlan && control & VLAN_ID_MASK)
            break;
        struct macs macs = header->macs;
        *(struct macs *)((void *)header + VLAN_TAG_LENGTH) = macs;
        cut_front(ctx, VLAN_TAG_LENGTH);
        *tags = push_tag(*tags, type, control);
        port = vlan ?: port;
    }
    return port;
}

INLINE bool add_tag(context *ctx, __u16 type, __u16 control)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    if (!ethernet)
        return false;
    struct macs macs = *(const struct macs *)ethernet;
    __be16 inner_type = ethernet->h_proto;
    struct tagged_header *header =
        grow_front(ctx, VLAN_TAG_LENGTH) ? frame_at(ctx, 0, ETH_HLEN + VLAN_TAG_LENGTH) : NULL;
    if (!header)
        return false;
    write_ethernet(header, &macs, bpf_htons(type));
    header->control = bpf_htons(control);
    header->type = inner_type;
    return true;
}
#endif

// Not inlined, or the verifier would follow the whole plan once for each number of tags.
__noinline int pass_with_tags(context *ctx, tag_stack tags)
{
    // The kernel strips any number of priority tags, so behind more tags it could find a port that XDP
    // missed.
    if (settings.has_vlans && tags >> 32 && find_tag(ctx))
        return drop(ACCESS_BIER_BLOCKED);
#pragma unroll
    for (int iteration = 0; iteration < MAX_REMOVED_TAGS; iteration++, tags >>= 32) {
        if ((__u32)tags && !add_tag(ctx, tags >> 16, tags))
            return drop(NO_HEADROOM);
    }
    return PASS;
}
