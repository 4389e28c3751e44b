// Takes a packet out of its UDP tunnel (RFC 7510). What remains is the frame that an adjacent router would
// have sent, so all later code, and tc after XDP, need not know of the tunnel.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/notice.h"
#include "lib/payload.h"
#include "lib/resize.h"
#include "lib/tunnel.h"
#include "encap/common.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_checksum.h"

#define ICMP_HEADER_LENGTH 8
#define CACHED_SENDER_BITS 8
#define CACHE_LINE 64

// Each CPU keeps the senders that it has found in tunnel_peers, since a lookup in a trie takes long.
struct sender_cache {
    struct cached_sender {
        struct address address;
        __u64 version; // one more than replication_version, so that an empty entry never matches
    } senders[1 << CACHED_SENDER_BITS];
};

CPU_ARRAY(sender_caches, struct sender_cache);

INLINE struct cached_sender *cached_sender(const struct address *source)
{
    struct sender_cache *cache = LOOK_UP(sender_caches, 0);
    __u64 hash = (source->halves[0] ^ source->halves[1]) * GOLDEN_RATIO;
    return cache ? &cache->senders[hash >> (64 - CACHED_SENDER_BITS)] : NULL;
}

// A function of its own, to keep the trie's key off the stack of bierd_plan.
__noinline int look_up_sender(__u64 first_half, __u64 second_half)
{
    struct address source = {{first_half, second_half}};
    __u64 version = replication_version + 1ull;
    order_loads();
    struct cached_sender *cached = cached_sender(&source);
    if (!cached || !is_tunnel_peer(tunnels_over_ipv4() ? 4 : 6, &source))
        return false;
    *cached = (struct cached_sender){source, version};
    return true;
}

INLINE bool is_known_sender(const struct address *source)
{
    const struct cached_sender *cached = cached_sender(source);
    if (LIKELY(cached && cached->version == replication_version + 1ull &&
               same_address(&cached->address, source)))
        return true;
    return look_up_sender(source->halves[0], source->halves[1]);
}

// Whether the tunnelled packet's label is one of this router's, in a sub-domain that has a tunnel.
INLINE bool has_tunnel_label(const context *ctx, const struct udp *udp)
{
    const struct bier_header *header = (const void *)(udp + 1);
    if ((const void *)(header + 1) > frame_end(ctx))
        return false;
    const struct rfc8296_bift *bift = find_rfc8296_bift(bpf_ntohl(header->first_word) >> 12, true);
    return bift && bift->has_tunnel;
}

// The EtherType that a tunnelled packet would have had on a link after PHP, or 0 unless it is IP multicast
// under one label.
INLINE __be16 popped_tunnel_type(context *ctx, __u32 offset)
{
    const __be32 *label = frame_at(ctx, offset, LABEL_LENGTH + sizeof(struct ipv4));
    if (!label || !(*label & bpf_htonl(BOTTOM_OF_STACK)))
        return 0;
    const struct ipv4 *ipv4 = (const void *)(label + 1);
    const struct ipv6 *ipv6 = frame_at(ctx, offset + LABEL_LENGTH, sizeof(*ipv6));
    __u32 version = ipv4->version_and_length >> 4, value = bpf_ntohl(*label) >> 12;
    if (version == 4 && is_routable_ipv4(ipv4, true))
        return value == IPV4_EXPLICIT_NULL ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_MPLS_MC);
    if (version == 6 && ipv6 && is_multicast(ipv6) && is_routable_ipv6(ipv6, true))
        return value == IPV6_EXPLICIT_NULL ? bpf_htons(ETH_P_IPV6) : bpf_htons(ETH_P_MPLS_MC);
    return 0;
}

// A sender that has chosen to send no checksum over IPv6 is accepted, since its address is checked (RFC 7510
// §3.1). A checksum that a sender behind a veth has left to the hardware is for tc, whose segmenter can make
// the kernel forget that; see lib/checksum.h.
INLINE enum counter check_udp_checksum(context *ctx, const struct udp *udp, const struct address *source,
                                       bool is_popped)
{
    __u16 checksum = udp->checksum;
    if (!checksum)
        return BIER_RECEIVED;
    __u32 length = bpf_ntohs(udp->length) - sizeof(*udp);
    __u64 pseudo = tunnel_pseudo_sum(source, udp->length),
          sum = pseudo + sum_of_word(BYTES_AT(__u64, udp, 0));
    __u64 body = is_popped ? UNKNOWN_SUM : sum_from_headers((const void *)(udp + 1), frame_end(ctx), length);
    if (LIKELY(body != UNKNOWN_SUM && !fold_checksum(sum + body)))
        return BIER_RECEIVED;
    if (!fold_checksum(sum + (__u32)sum_of_bytes(ctx, ETH_HLEN + settings.tunnel_length, length)))
        return BIER_RECEIVED;
    if (checksum != (__u16)~fold_checksum(pseudo))
        return TUNNEL_BAD_CHECKSUM;
    return IS_XDP ? NOT_OURS : BIER_RECEIVED;
}

// The length that the IP header gives the UDP datagram, or -1 if the header's checksum is wrong.
INLINE int outer_payload_length(const context *ctx)
{
    const struct ipv4 *ipv4 = frame_at(ctx, ETH_HLEN, sizeof(*ipv4));
    if (!ipv4)
        return -1;
    if (!tunnels_over_ipv4())
        return bpf_ntohs(((const struct ipv6 *)ipv4)->payload_length);
    return fold_checksum(sum_of_fixed_header(ipv4)) ? -1 : (__u16)(bpf_ntohs(ipv4->length) - sizeof(*ipv4));
}

// Returns BIER_RECEIVED once the outer headers are off. With NOT_OURS or a reason to drop, nothing is changed
// or counted. A popped packet has no label of this router's, so only its sender marks it as ours.
INLINE enum counter leave_tunnel(context *ctx, struct port *port, bool may_be_popped)
{
    struct address source;
    const struct udp *udp = find_own_tunnel(ctx, &source);
    if (!udp)
        return NOT_OURS;
    // The headers reach into a second cache line, and those that a checksum needs into a third.
    const __u8 *further = frame_at(ctx, 0, 2 * CACHE_LINE + 1);
    if (further) {
        PREFETCH(further[CACHE_LINE]);
        if (!tunnels_over_ipv4())
            PREFETCH(further[2 * CACHE_LINE]);
    }
    __be16 type = bpf_htons(ETH_P_MPLS_UC);
    bool is_popped = !has_tunnel_label(ctx, udp);
    if (UNLIKELY(is_popped)) {
        type = may_be_popped ? popped_tunnel_type(ctx, ETH_HLEN + settings.tunnel_length) : 0;
        if (!type)
            return NOT_OURS;
    }
    if (UNLIKELY(!is_known_sender(&source)))
        return is_popped ? NOT_OURS : TUNNEL_UNKNOWN_SENDER;
    if (UNLIKELY(!is_for_our_mac(ctx, port)))
        return FOREIGN_MAC;
    int carried = outer_payload_length(ctx);
    if (UNLIKELY(carried < 0))
        return TUNNEL_BAD_CHECKSUM;
    __u32 length = bpf_ntohs(udp->length), before = ETH_HLEN + settings.tunnel_length - sizeof(*udp);
    __u32 least =
        sizeof(*udp) + (is_popped ? LABEL_LENGTH + sizeof(struct ipv4) : sizeof(struct bier_header));
    if (UNLIKELY(length < least || length > (__u32)carried || before + carried > frame_length(ctx)))
        return TRUNCATED;
    enum counter result = check_udp_checksum(ctx, udp, &source, is_popped);
    if (UNLIKELY(result != BIER_RECEIVED))
        return result;

    trim_frame(ctx, before + length);
    const struct macs *received = frame_at(ctx, 0, sizeof(*received));
    if (!received)
        return TRUNCATED;
    struct macs macs = *received;
    bool has_null_label = type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6);
    __u32 removed = settings.tunnel_length + (has_null_label ? LABEL_LENGTH : 0);
    void *frame = cut_front(ctx, removed) ? frame_at(ctx, 0, ETH_HLEN) : NULL;
    if (UNLIKELY(!frame))
        return NO_HEADROOM;
    write_ethernet(frame, &macs, type);
    port->received.bytes += removed;
    return BIER_RECEIVED;
}

// A router on the way sends its errors to the tunnel's head, which counts them and may lower its MTU (RFC
// 4023 §5.1). The kernel gets them too.
INLINE void note_tunnel_error(context *ctx, const struct port *port)
{
    const struct ethhdr *ethernet = frame_at(ctx, 0, ETH_HLEN + sizeof(struct ipv6) + 1);
    if (!ethernet || ethernet->h_proto != tunnel_ether_type())
        return;
    const struct ipv4 *ipv4 = (const void *)(ethernet + 1);
    const struct ipv6 *ipv6 = (const void *)(ethernet + 1);
    struct address source, destination;
    __u64 sender;
    if (tunnels_over_ipv4()) {
        if (ipv4->protocol != IPPROTO_ICMP || ipv4->version_and_length != 0x45 ||
            ipv4->fragment & bpf_htons(IPV4_OFFSET_MASK) || !is_icmp_error(BYTES_AT(__u8, ipv4 + 1, 0)))
            return;
        destination = ipv4_address(ipv4->destination);
        sender = ipv4->source;
    } else {
        if (ipv6->next_header != IPPROTO_ICMPV6 || BYTES_AT(__u8, ipv6 + 1, 0) >= 128)
            return;
        destination = ipv6->destination;
        sender = ipv6->source.halves[1];
    }
    __u32 quoted = ETH_HLEN + settings.tunnel_length - sizeof(struct udp) + ICMP_HEADER_LENGTH;
    if (!is_tunnel_address(&destination) || !find_tunnel_at(ctx, quoted, &source, &destination) ||
        !is_tunnel_address(&source) || !is_known_sender(&destination))
        return;
    count(ICMP_ERROR_RECEIVED);
    notify(ctx, port->ifindex, NOTICE_ICMP_ERROR, sender, 0);
}

// leave_tunnel for the slow path. A global function, so that the verifier checks it apart from the plan.
__noinline int read_tunnel(context *ctx, __u32 slot)
{
    struct port *port = LOOK_UP(ports, slot);
    if (!has_tunnels() || !port)
        return NOT_OURS;
    enum counter result = leave_tunnel(ctx, port, settings.tunnel_takes_popped);
    if (!IS_XDP && result == NOT_OURS)
        note_tunnel_error(ctx, port);
    return result;
}
