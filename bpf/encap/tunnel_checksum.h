// The sums for a tunnel's UDP checksum, which IPv6 requires (RFC 7510 §3.1).
#pragma once
#include "lib/maps.h"
#include "lib/resize.h"
#include "lib/tunnel.h"

#define SUMMED_BYTES 512 // the most that bpf_csum_diff takes before Linux 6.13
#define UNKNOWN_SUM 0

INLINE __u64 sum_of_word(__u64 word)
{
    return (__u64)(__u32)word + (word >> 32);
}

INLINE __u64 sum_of_address(const struct address *address)
{
    return sum_of_word(address->halves[0]) + sum_of_word(address->halves[1]);
}

// RFC 768 and RFC 8200 §8.1. `peer` is the tunnel's other end.
INLINE __u64 tunnel_pseudo_sum(const struct address *peer, __be16 udp_length)
{
    return settings.tunnel_address_sum + sum_of_address(peer) + udp_length + bpf_htons(IPPROTO_UDP);
}

// The bytes from the start of a BIER header to its IP payload, if it has one.
INLINE __u32 payload_offset(const struct bier_header *header)
{
    bool has_label = (BYTES_AT(__u8, &header->third_word, 1) & 0x3f) == PROTO_UPSTREAM_LABEL;
    return sizeof(*header) + (4 << (BYTES_AT(__u8, &header->second_word, 1) >> 4 & 7)) +
           has_label * LABEL_LENGTH;
}

// A whole UDP datagram with a checksum sums to the negative of its pseudo-header, whatever its data. Its
// receiver checks that, so the tunnel's checksum loses nothing by relying on it.
INLINE __u64 sum_of_datagram(const void *packet, const void *end, __u32 length)
{
    if (packet + IPV4_TUNNEL_LENGTH > end)
        return UNKNOWN_SUM;
    const struct ipv4 *ipv4 = packet;
    const struct ipv6 *ipv6 = packet;
    const struct udp *udp;
    __u64 sum; // of the IP header without its addresses, which the pseudo-header cancels
    if (ipv4->version_and_length == 0x45) {
        if (ipv4->protocol != IPPROTO_UDP ||
            ipv4->fragment & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK))
            return UNKNOWN_SUM;
        sum = sum_of_word(BYTES_AT(__u64, packet, 0)) + BYTES_AT(__u32, packet, 8);
        udp = (const void *)(ipv4 + 1);
        length -= sizeof(*ipv4);
    } else {
        if (packet + IPV6_TUNNEL_LENGTH > end || ipv4->version_and_length >> 4 != 6 ||
            ipv6->next_header != IPPROTO_UDP)
            return UNKNOWN_SUM;
        sum = sum_of_word(BYTES_AT(__u64, packet, 0));
        udp = (const void *)(ipv6 + 1);
        length -= sizeof(*ipv6);
    }
    if (!udp->checksum || bpf_ntohs(udp->length) != length)
        return UNKNOWN_SUM;
    return sum + (__u16)~udp->length + (__u16)~bpf_htons(IPPROTO_UDP);
}

// The sum of a BIER packet of `length` bytes, from its headers alone. UNKNOWN_SUM unless it has a short
// BitString and carries UDP with a checksum.
INLINE __u64 sum_from_headers(const struct bier_header *header, const void *end, __u32 length)
{
    if ((const void *)(header + 1) + STAMPED_BYTES + LABEL_LENGTH > end)
        return UNKNOWN_SUM;
    __u8 proto = BYTES_AT(__u8, &header->third_word, 1) & 0x3f;
    __u8 bsl_code = BYTES_AT(__u8, &header->second_word, 1) >> 4;
    if (bsl_code < 1 || bsl_code > 3 ||
        (proto != PROTO_IPV4 && proto != PROTO_IPV6 && proto != PROTO_UPSTREAM_LABEL))
        return UNKNOWN_SUM;
    const __u64 *bits = bits_of(header);
    __u64 sum = sum_of_word(BYTES_AT(__u64, header, 0)) + header->third_word + sum_of_word(bits[0]);
    const void *payload = bits + 1;
    if (bsl_code > 1) {
        sum += sum_of_word(bits[1]);
        payload = bits + 2;
    }
    if (bsl_code > 2) {
        sum += sum_of_word(bits[2]) + sum_of_word(bits[3]);
        payload = bits + 4;
    }
    if (proto == PROTO_UPSTREAM_LABEL) {
        if (!(BYTES_AT(__be32, payload, 0) & bpf_htonl(BOTTOM_OF_STACK)))
            return UNKNOWN_SUM;
        sum += BYTES_AT(__u32, payload, 0);
        payload += LABEL_LENGTH;
    }
    __u64 rest = sum_of_datagram(payload, end, length - payload_offset(header));
    return rest == UNKNOWN_SUM ? UNKNOWN_SUM : sum + rest;
}

struct summing {
    context *ctx;
    __u32 offset;
    __u32 end;
    __u32 sum;
};

static long sum_next_piece(__u32 iteration, struct summing *summing)
{
    struct frame_copy *copy = LOOK_UP(moved_frames, 0);
    __u32 at = summing->offset + iteration * SUMMED_BYTES;
    __u64 loaded =
        copy ? load_some(summing->ctx, at, summing->end - at, SUMMED_BYTES, copy, SUMMED_BYTES) : 0;
    if (!loaded)
        return 1;
    BYTES_AT(__u32, copy->bytes, loaded) = 0;
    __u64 size = (loaded + 3) & ~3ull;
    barrier_var(size);
    if (size > SUMMED_BYTES)
        return 1;
    summing->sum = bpf_csum_diff(NULL, 0, (__be32 *)copy->bytes, size, summing->sum);
    return 0;
}

#define BLOCK_BYTES 64
#define MAX_BLOCKS 32

// `words` is a constant. Two sums let the CPU add in parallel.
INLINE __u64 sum_of_words(const __u32 *start, int words)
{
    __u64 even = 0, odd = 0;
#pragma unroll
    for (int index = 0; index < words; index += 2) {
        even += start[index];
        odd += start[index + 1];
        barrier_var(even); // or clang loads all the words first, and keeps them on the stack
        barrier_var(odd);
    }
    return even + odd;
}

// The sum of the `length % BLOCK_BYTES` bytes at `start`, which the caller knows to be there.
INLINE __u64 sum_of_remainder(const void *start, const void *end, __u32 length)
{
    __u64 sum = 0;
#pragma unroll
    for (int size = BLOCK_BYTES / 2; size; size /= 2) {
        if (!(length & size) || start + size > end)
            continue;
        sum += size > 4    ? sum_of_words(start, size / 4)
               : size == 4 ? BYTES_AT(__u32, start, 0)
               : size == 2 ? BYTES_AT(__u16, start, 0)
                           : BYTES_AT(__u8, start, 0);
        start += size;
    }
    return sum;
}

// The 16-bit sum of `length` bytes of the frame. They are copied out only if they are many or not linear.
__noinline int sum_of_bytes(context *ctx, __u32 offset, __u32 length)
{
    if (!has_tunnels())
        return 0;
    __u64 blocks = length / BLOCK_BYTES, at = offset;
    barrier_var(blocks);
    barrier_var(at);
    const void *start = frame_start(ctx) + (at & 0xff), *end = frame_end(ctx);
    if (UNLIKELY(blocks >= MAX_BLOCKS || start + (__u16)length > end)) {
        struct summing summing = {ctx, offset, offset + length, 0};
        bpf_loop((length + SUMMED_BYTES - 1) / SUMMED_BYTES, sum_next_piece, &summing, 0);
        return (__u16)~fold_checksum(summing.sum);
    }
    __u64 sum = sum_of_remainder(start + blocks * BLOCK_BYTES, end, length);
#pragma nounroll
    for (__u64 block = 0; block < blocks; block++, start += BLOCK_BYTES) {
        barrier_var(start); // or clang reads through another pointer than the one that was checked
        if (start + BLOCK_BYTES > end)
            break;
        sum += sum_of_words(start, BLOCK_BYTES / 4);
    }
    return (__u16)~fold_checksum(sum);
}
