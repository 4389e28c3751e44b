// Cuts one copy down to one fragment of its payload, behind the outer headers that it came with.
#pragma once
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/resize.h"

#define MAX_FRONT_BYTES 1024

enum {
    OPTION_END = 0,
    OPTION_NO_OPERATION = 1,
    OPTION_IS_COPIED = 0x80,
};

struct ipv4_header {
    struct ipv4 fixed;
    __u8 options[IPV4_MAX_HEADER - sizeof(struct ipv4) + 4]; // with room to read a length past the end
};

// Scratch space. It is in a map, so that the verifier need not follow its values through the loop.
struct fragmenting {
    union {
        struct ipv4_header ipv4;
        struct ipv6 ipv6;
        __u8 bytes[MAX_REPEATED_BYTES];
    } header;
    __u8 front[MAX_FRONT_BYTES]; // the Ethernet header and the outer ones
    __u8 option_bytes_left;
    __u8 keeps_option;
};

CPU_ARRAY(fragmentings, struct fragmenting);

// Options without the copied flag belong in the first fragment only. Blanking keeps the header's length.
static long blank_option_byte(__u32 at, struct fragmenting **context)
{
    struct fragmenting *state = *context;
    __u64 index = at;
    barrier_var(index);
    if (index >= IPV4_MAX_HEADER - sizeof(struct ipv4))
        return 1;
    __u8 *byte = &state->header.ipv4.options[index];
    if (!state->option_bytes_left) {
        if (*byte == OPTION_END)
            return 1;
        state->option_bytes_left = *byte == OPTION_NO_OPERATION ? 1 : byte[1];
        state->keeps_option = *byte & OPTION_IS_COPIED;
    }
    state->option_bytes_left--;
    if (!state->keeps_option)
        *byte = OPTION_NO_OPERATION;
    return 0;
}

// A fragment's share of the data that follows the repeated headers.
struct slice {
    __u32 start;
    __u32 length;
    bool is_last;
};

// RFC 791 §3.2. DF comes off, so that other routers may fragment further.
INLINE void rewrite_ipv4(struct fragmenting *state, const struct cut *cut, struct slice slice)
{
    struct ipv4 *ip = &state->header.ipv4.fixed;
    __u16 place = (bpf_ntohs(ip->fragment) & ~IPV4_DONT_FRAGMENT) + slice.start / 8;
    ip->length = bpf_htons(cut->header_length + slice.length);
    ip->id = bpf_htons(cut->id);
    ip->fragment = bpf_htons(place | (slice.is_last ? 0 : IPV4_MORE_FRAGMENTS));
    ip->checksum = 0;
    if (LIKELY(cut->header_length == sizeof(*ip))) {
        ip->checksum = fold_checksum(sum_of_fixed_header(ip));
        return;
    }
    state->option_bytes_left = 0;
    if (slice.start)
        bpf_loop(cut->header_length - sizeof(*ip), blank_option_byte, &state, 0);
    ip->checksum = fold_checksum((__u32)bpf_csum_diff(NULL, 0, (__be32 *)ip, IPV4_MAX_HEADER, 0));
}

// RFC 8200 §4.5. The headers are `header_length` long with the Fragment header, which is the last of them.
INLINE bool rewrite_ipv6(struct fragmenting *state, const struct cut *cut, struct slice slice,
                         __u32 header_length)
{
    __u64 at = header_length - sizeof(struct ipv6_fragment);
    barrier_var(at);
    if (at > MAX_REPEATED_BYTES - sizeof(struct ipv6_fragment))
        return false;
    struct ipv6_fragment *fragment = (void *)&state->header.bytes[at];
    if (cut->link) {
        __u8 *link = &state->header.bytes[cut->link % MAX_REPEATED_BYTES];
        *fragment = (struct ipv6_fragment){.next_header = *link, .id = bpf_htonl(cut->id)};
        *link = IPPROTO_FRAGMENT;
    }
    fragment->offset =
        bpf_htons((bpf_ntohs(fragment->offset) + slice.start) | (slice.is_last ? 0 : IPV6_MORE_FRAGMENTS));
    state->header.ipv6.payload_length = bpf_htons(header_length - sizeof(struct ipv6) + slice.length);
    return true;
}

// A global function, so that the verifier checks it once, and apart from its callers.
__noinline int cut_fragment(context *ctx, const struct cut *cut, __u32 outer_length)
{
    struct fragmenting *state = LOOK_UP(fragmentings, 0);
    if (!state || !cut)
        return false;
    __u32 front = ETH_HLEN + outer_length;
    __builtin_memset(&state->header.ipv4, 0, sizeof(state->header.ipv4));
    if (!load_some(ctx, 0, front, MAX_FRONT_BYTES, state->front, MAX_FRONT_BYTES) ||
        !load_some(ctx, front, cut->header_length, MAX_REPEATED_BYTES, &state->header, MAX_REPEATED_BYTES))
        return false;

    const struct ipv4 *ipv4 = &state->header.ipv4.fixed;
    bool is_ipv4 = ipv4->version_and_length >> 4 == 4;
    __u32 whole = is_ipv4 ? bpf_ntohs(ipv4->length)
                          : sizeof(struct ipv6) + bpf_ntohs(state->header.ipv6.payload_length);
    __u32 start = cut->index * cut->step, rest = whole - cut->header_length - start;
    struct slice slice = {start, rest < cut->step ? rest : cut->step, rest <= cut->step};
    __u32 header_length = cut->header_length + (cut->link ? sizeof(struct ipv6_fragment) : 0);
    if (is_ipv4)
        rewrite_ipv4(state, cut, slice);
    else if (!rewrite_ipv6(state, cut, slice, header_length))
        return false;
    // Of the outer headers only IPv6 has a length.
    if (outer_length && ((struct ethhdr *)state->front)->h_proto == bpf_htons(ETH_P_IPV6))
        BYTES_AT(__be16, state->front, ETH_HLEN + offsetof(struct ipv6, payload_length)) =
            bpf_htons(outer_length - sizeof(struct ipv6) + header_length + slice.length);

    return keep_slice(ctx, front + cut->header_length + start, front + header_length, slice.length) &&
           store_some(ctx, 0, state->front, front, MAX_FRONT_BYTES) &&
           store_some(ctx, front, &state->header, header_length, MAX_REPEATED_BYTES);
}
