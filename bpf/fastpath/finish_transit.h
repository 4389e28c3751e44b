// The fast path's half of bierd_finish: rewrites the copies of a packet that fast_transit has sent.
#pragma once
#include "lib/bond.h"
#include "lib/capture.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "encap/bierv6.h"
#include "encap/rfc8296.h"
#include "encap/tunnel_head.h"
#include "replicate/finish.h"
#include "replicate/finish_xdp.h"
#include "replicate/flush.h"
#include "replicate/sharers.h"
#include "replicate/stamp.h"
#include "replicate/stamped.h"

// As forward_bierv6, for a short BitString and a neighbour without PHP.
INLINE bool fast_forward_bierv6(void *frame, const void *end, const struct bift_entry *entry)
{
    if (UNLIKELY(frame + BIERV6_BITS + STAMPED_BYTES > end))
        return false;
    struct ipv6 *ip = frame + ETH_HLEN;
    struct bier_header *header = &((struct bier_options *)(ip + 1))->header;
    __u64 *bits = bits_of(header);
    address_to(frame, entry);
    ip->hop_limit--;
    header->first_word = bpf_htonl(entry->first_word | (BYTES_AT(__u8, header, 3) - 1));
    bits[0] &= entry->fbm[0];
    if (LIKELY(entry->words > 1))
        bits[1] &= entry->fbm[1];
    if (LIKELY(entry->words > 2)) {
        bits[2] &= entry->fbm[2];
        bits[3] &= entry->fbm[3];
    }
    return true;
}

// Returns UNSENT unless the fast_transit of this epoch has stamped the copy.
INLINE int finish_transit(context *ctx)
{
    __u32 slot = port_slot(ctx->egress_ifindex);
    void *frame = frame_start(ctx), *end = frame_end(ctx);
    const struct stamp *stamp = frame;
    if (UNLIKELY(frame + ETH_HLEN > end))
        return UNSENT;
    __u32 marks = stamp->marks;
    if (UNLIKELY((marks & (MARK_TRANSIT | MARK_EPOCH)) != (MARK_TRANSIT | settings.epoch)))
        return UNSENT;
    struct port *device = LOOK_UP(ports, slot);
    if (UNLIKELY(!device))
        return drop(COPY_LOST);
    count_finished(device, marks);
    count_in_batch(device, true);
    const struct bift_entry *entry =
        stamped_neighbor(ctx, slot, stamp->first_port_neighbor + link_of(device, slot), 0);
    struct port *port = entry && has_stacked_ports() ? LOOK_UP(ports, entry->port) : device;
    if (UNLIKELY(!entry || !port))
        return drop(COPY_LOST);
    __u64 size = end - frame;
    barrier_var(size);
    bool is_done = is_rfc8296_neighbor(entry) ? forward_rfc8296(ctx, &(struct output){.is_hop = true}, entry)
                                              : fast_forward_bierv6(frame, end, entry);
    if (is_done && is_tunnelled(entry)) {
        is_done = enter_tunnel(ctx, entry);
        size += settings.tunnel_length;
    }
    if (UNLIKELY(!is_done))
        return drop(NO_HEADROOM);
    add_traffic(&port->sent, size);
    add_traffic(bpf_map_lookup_elem(&neighbor_traffic, &entry->meter), size);
    capture_outgoing(ctx, port->ifindex);
    return transmit(ctx, port, slot);
}
