// Bare XDP forwarding, which never looks at a frame. It is both the ceiling and the generator's multiplier.
#include "variant.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

// Sized at load time, because a broadcast visits every slot.
struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(struct bpf_devmap_val));
} devices SEC(".maps");

#define TOUCHED_BYTES 65

struct bitstring {
    __u64 words[4];
};

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __type(key, __u32);
    __type(value, struct bitstring);
} bitstrings SEC(".maps");

__u32 next_bitstring SEC(".data.next");

// Gives each of the generator's copies the next BitString in turn.
SEC("xdp/devmap")
int vary(struct xdp_md *ctx)
{
    __u32 index = next_bitstring++;
    const struct bitstring *next = bpf_map_lookup_elem(&bitstrings, &index);
    if (!next) {
        next_bitstring = 1;
        next = bpf_map_lookup_elem(&bitstrings, &(__u32){0});
    }
    struct bitstring *bits = frame_at(ctx, IPV6_END + sizeof(struct bier_options), sizeof(*bits));
    if (!next || !bits)
        return XDP_DROP;
    *bits = *next;
    return XDP_PASS;
}

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __type(key, __u32);
    __type(value, struct variant);
} variants SEC(".maps");

__u32 next_variant SEC(".data.next");

// Makes each of the generator's copies the next variant in turn.
SEC("xdp/devmap")
int rotate(struct xdp_md *ctx)
{
    __u32 index = next_variant++;
    const struct variant *next = bpf_map_lookup_elem(&variants, &index);
    if (!next) {
        next_variant = 1;
        next = bpf_map_lookup_elem(&variants, &(__u32){0});
    }
    __u64 *words = frame_at(ctx, 0, sizeof(next->input_mask));
    struct trailer *trailer = trailer_of(ctx);
    if (!next || !words || !trailer)
        return XDP_DROP;
#pragma unroll
    for (int word = 0; word < CHECKED_WORDS; word++)
        words[word] ^= next->input_mask[word];
    *trailer = next->trailer;
    return XDP_PASS;
}

// The least that a router can do to a copy: write to each cache line of its headers. The bytes stay the same.
SEC("xdp/devmap")
int touch(struct xdp_md *ctx)
{
    volatile __u8 *headers = frame_at(ctx, 0, TOUCHED_BYTES);
    if (!headers)
        return XDP_DROP;
    headers[0] = headers[0];
    headers[TOUCHED_BYTES - 1] = headers[TOUCHED_BYTES - 1];
    return XDP_PASS;
}

SEC("xdp")
int redirect(struct xdp_md *ctx)
{
    return bpf_redirect_map(&devices, 0, XDP_DROP);
}

SEC("xdp")
int broadcast(struct xdp_md *ctx)
{
    return bpf_redirect_map(&devices, 0, BPF_F_BROADCAST);
}
