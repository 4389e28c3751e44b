// What the readers and writers of all encapsulations share.
#pragma once
#include "lib/bitstring.h"
#include "lib/maps.h"

// What an encapsulation's reader has made of a frame from the core.
struct arrival {
    __u32 bift;
    __u32 words;  // 0 if the penultimate hop has popped the header
    __u32 length; // after the Ethernet header, without padding
    __u32 outer_length;
    __u8 proto; // as RFC 8296 §4 numbers payloads
    __u8 hops_left;
    __u8 is_rfc8296;
    __u8 sub_domain; // if native
};

// A reader returns BIER_RECEIVED, a reason to drop, or this, for a frame that is the kernel's.
#define NOT_OURS COUNTER_COUNT

INLINE bool is_rfc8296_arrival(const struct arrival *arrival)
{
    return settings.rfc8296_slots && arrival->is_rfc8296;
}

// A switch that floods a frame for another router must not make us forward it too.
INLINE bool is_for_our_mac(const context *ctx, const struct port *port)
{
    const __u16 *mac = frame_at(ctx, 0, ETH_ALEN);
    return port->role != PORT_CORE ||
           (mac && !((mac[0] ^ port->mac[0]) | (mac[1] ^ port->mac[1]) | (mac[2] ^ port->mac[2])));
}

// What a copy needs to know of the packet that it is to carry.
struct inner {
    bool is_ipv4;
    __u8 traffic_class;
    __u32 length;
    __be32 group_tail;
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
