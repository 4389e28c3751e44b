// Cuts one copy of an IPv4 packet down to one of its fragments (RFC 791 §3.2).
#pragma once
#include "resize.h"

enum {
    OPTION_END = 0,
    OPTION_NO_OPERATION = 1,
    OPTION_IS_COPIED = 0x80,
};

struct ipv4_header {
    struct ipv4 fixed;
    __u8 options[IPV4_MAX_HEADER - sizeof(struct ipv4) + 4]; // with room to read a length past the end
};

// In a map, so that the verifier need not follow the values through the loop.
struct fragmenting {
    struct ipv4_header header;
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
    __u8 *byte = &state->header.options[index];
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

INLINE bool cut_fragment(context *ctx, __u32 index, __u32 max_length)
{
    struct fragmenting *state = LOOK_UP(fragmentings, 0);
    const struct ipv4 *original = frame_at(ctx, ETH_HLEN, sizeof(*original));
    if (!state || !original)
        return false;
    __u32 header_length = ipv4_header_length(original);
    *state = (struct fragmenting){};
    if (!load_some(ctx, ETH_HLEN, header_length, IPV4_MAX_HEADER, &state->header, IPV4_MAX_HEADER))
        return false;

    struct ipv4 *ip = &state->header.fixed;
    __u32 piece = (max_length - header_length) & ~7;
    __u32 start = index * piece;
    __u32 rest = bpf_ntohs(ip->length) - header_length - start;
    __u32 length = rest < piece ? rest : piece;
    ip->length = bpf_htons(header_length + length);
    ip->fragment =
        bpf_htons((bpf_ntohs(ip->fragment) + start / 8) | (rest > piece ? IPV4_MORE_FRAGMENTS : 0));
    if (index)
        bpf_loop(header_length - sizeof(*ip), blank_option_byte, &state, 0);
    ip->checksum = 0;
    ip->checksum = fold_checksum((__u32)bpf_csum_diff(NULL, 0, (__be32 *)ip, IPV4_MAX_HEADER, 0));

    return move_tail(ctx, length - rest) && cut_front(ctx, start) &&
           store_some(ctx, ETH_HLEN, &state->header, header_length, IPV4_MAX_HEADER);
}
