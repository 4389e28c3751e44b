// Types and helpers for the parsers and writers of all encapsulations.
#pragma once
#include "lib/bitstring.h"
#include "lib/maps.h"

// A parsed frame from the core, whatever its encapsulation.
struct arrival {
    __u32 bift;
    __u32 words;        // 0 if the penultimate hop has popped the header
    __u32 length;       // after the Ethernet header, without padding
    __u32 outer_length; // bytes between the Ethernet header and the payload
    __u8 proto;         // as RFC 8296 §4 numbers payloads
    __u8 hops_left;     // the outer IPv6 hop limit
    __u8 is_rfc8296;
    __u8 sub_domain; // only if is_rfc8296
};

// A parser returns BIER_RECEIVED, a reason to drop, or NOT_OURS for a frame that belongs to the kernel.
#define NOT_OURS COUNTER_COUNT

INLINE bool is_rfc8296_arrival(const struct arrival *arrival)
{
    return settings.rfc8296_slots && arrival->is_rfc8296;
}

INLINE __u32 header_offset(const struct arrival *arrival)
{
    return is_rfc8296_arrival(arrival) ? ETH_HLEN : IPV6_END + offsetof(struct bier_options, header);
}

// A switch that floods a frame for another router must not make us forward it too.
INLINE bool is_for_our_mac(const context *ctx, const struct port *port)
{
    const __u16 *mac = frame_at(ctx, 0, ETH_ALEN);
    return port->role != PORT_CORE ||
           (mac && !((mac[0] ^ port->mac[0]) | (mac[1] ^ port->mac[1]) | (mac[2] ^ port->mac[2])));
}

// The fields of the payload that a copy's outer headers depend on.
struct inner {
    bool is_ipv4;
    __u8 traffic_class;
    __u32 length;
    __be32 group_tail; // the group's last four bytes
};

// Writes `bits` AND the F-BM.
INLINE bool write_bits(const context *ctx, struct bier_header *header, const __u64 *bits,
                       const struct bift_entry *entry)
{
    const void *frame_limit = frame_end(ctx);
    __u64 *written = bits_of(header);
    FOR_EACH_WORD (index, entry->words) {
        if ((void *)(written + index + 1) > frame_limit)
            return false;
        written[index] = bits[index] & entry->fbm[index];
    }
    return true;
}
