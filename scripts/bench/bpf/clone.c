// The tc baseline: BIERv6 transit (RFC 8279 §6.5) at BSL 256, copying with clone_redirect.
#include <linux/pkt_cls.h>
#include "lib/packet.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define WORDS 4
#define MAX_COPIES 64
// BPF cannot count trailing zeros. Times a single bit, this gives 64 different values in the top six bits.
#define DE_BRUIJN 0x03f79d71b4cb0a89ull

// contenders/tc.ts has the same layouts.
const volatile struct {
    struct address address;
    __u32 bift_id;
    __u32 option_type;
} router SEC(".rodata.router");

struct neighbor {
    __u64 fbm[WORDS];
    struct address address;
    struct macs macs;
    __u32 ifindex;
};

// A slot for each bit.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 64 * WORDS);
    __type(key, __u32);
    __type(value, struct neighbor);
} bift SEC(".maps");

// NULL if the frame is too short. Each clone makes earlier pointers stale.
INLINE struct ipv6 *outer_header(const struct __sk_buff *skb)
{
    void *start = (void *)(long)skb->data;
    return start + IPV6_END + options_size(WORDS) <= (void *)(long)skb->data_end ? start + ETH_HLEN : NULL;
}

INLINE bool may_forward(const struct ipv6 *ip, const struct bier_options *options)
{
    const struct ethhdr *ethernet = (const void *)ip - ETH_HLEN;
    struct address own = router.address;
    __u32 first_word = bpf_ntohl(options->header.first_word);
    return ethernet->h_proto == bpf_htons(ETH_P_IPV6) && ip->next_header == IPPROTO_DSTOPTS &&
           same_address(&ip->destination, &own) && options->option_type == router.option_type &&
           options->extension_length == 1 + WORDS && first_word >> 12 == router.bift_id &&
           (first_word & 0xff) > 1 && ip->hop_limit > 1;
}

INLINE const struct neighbor *neighbor_of_lowest_bit(const __u64 *bits)
{
#pragma unroll
    for (int index = WORDS - 1; index >= 0; index--) {
        if (!bits[index])
            continue;
        __u64 word = bpf_be64_to_cpu(bits[index]);
        __u32 slot = 64 * (WORDS - 1 - index) + ((word & -word) * DE_BRUIJN >> 58);
        return bpf_map_lookup_elem(&bift, &slot);
    }
    return NULL;
}

// Moves the neighbour's bits from `bits` into the packet. Returns whether any are left.
INLINE bool address_to(struct ipv6 *ip, const struct neighbor *neighbor, __u64 *bits)
{
    struct bier_options *options = (void *)(ip + 1);
    *(struct macs *)((void *)ip - ETH_HLEN) = neighbor->macs;
    ip->destination = neighbor->address;
    __u64 remaining = 0;
#pragma unroll
    for (int index = 0; index < WORDS; index++) {
        bits_of(&options->header)[index] = bits[index] & neighbor->fbm[index];
        bits[index] &= ~neighbor->fbm[index];
        remaining |= bits[index];
    }
    return remaining != 0;
}

SEC("tc")
int transit(struct __sk_buff *skb)
{
    struct ipv6 *ip = outer_header(skb);
    if (!ip)
        return TC_ACT_OK;
    struct bier_options *options = (void *)(ip + 1);
    if (!may_forward(ip, options))
        return TC_ACT_OK;
    ip->hop_limit--;
    options->header.first_word = bpf_htonl(bpf_ntohl(options->header.first_word) - 1);
    __u64 bits[WORDS];
    __builtin_memcpy(bits, bits_of(&options->header), sizeof(bits));

    for (int copy = 0; copy < MAX_COPIES; copy++) {
        const struct neighbor *neighbor = neighbor_of_lowest_bit(bits);
        ip = outer_header(skb);
        if (!neighbor || !ip)
            break;
        // The last neighbour gets the original.
        if (!address_to(ip, neighbor, bits))
            return bpf_redirect(neighbor->ifindex, 0);
        bpf_clone_redirect(skb, neighbor->ifindex, 0);
    }
    return TC_ACT_SHOT;
}
