// XDP runs on a trunk, not on its 802.1Q sub-interfaces. So the tag picks the port, comes off while the frame
// is planned, and goes on each copy.
#pragma once
#include "resize.h"

#define VLAN_TAG_LENGTH 4
#define VLAN_ID_MASK 0xfff

struct tagged_header {
    struct macs macs;
    __be16 tag_type;
    __be16 control;
    __be16 type;
};

INLINE struct port *find_vlan(const struct port *trunk, __u16 control)
{
    __u64 key = (__u64)trunk->ifindex << 32 | (control & VLAN_ID_MASK);
    const __u32 *slot = bpf_map_lookup_elem(&vlan_ports, &key);
    return slot ? LOOK_UP(ports, *slot) : NULL;
}

// NULL, with the frame as it was, unless its tag is that of a port.
INLINE struct port *remove_tag(context *ctx, const struct port *trunk, __u16 *control)
{
    struct tagged_header *header = frame_at(ctx, 0, sizeof(*header));
    if (!header || header->tag_type != bpf_htons(ETH_P_8021Q))
        return NULL;
    *control = bpf_ntohs(header->control);
    struct port *port = find_vlan(trunk, *control);
    if (!port)
        return NULL;
    struct macs macs = header->macs;
    *(struct macs *)((void *)header + VLAN_TAG_LENGTH) = macs;
    cut_front(ctx, VLAN_TAG_LENGTH);
    return port;
}

INLINE bool add_tag(context *ctx, __u16 control)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN);
    if (!ethernet)
        return false;
    struct tagged_header tagged = {*(const struct macs *)ethernet, bpf_htons(ETH_P_8021Q), bpf_htons(control),
                                   ethernet->h_proto};
    return grow_front(ctx, VLAN_TAG_LENGTH) && !store_bytes(ctx, 0, &tagged, ETH_HLEN + VLAN_TAG_LENGTH);
}
