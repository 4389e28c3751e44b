// An output describes one copy of a packet: what the per-copy program has to make of it.
#pragma once
#include <linux/types.h>

enum output_kind {
    OUTPUT_FORWARD, // a BIER packet, to a neighbour
    OUTPUT_IMPOSE,  // an IP packet, to a neighbour
    OUTPUT_DELIVER, // the payload, to an access port
    OUTPUT_PUNT,    // the packet as it is, to the daemon
};

// Which fragment of the payload a copy is to carry.
struct cut {
    __u32 id;
    __u16 step;          // bytes of data in each fragment but the last; 0 for the whole payload
    __u16 header_length; // bytes of header that each fragment repeats
    __u16 link;          // offset of the Next Header field that must name a new Fragment header, or 0
    __u8 index;
};

struct output {
    __u64 sequence;
    __u32 entry;
    __u32 set_cell;
    __u32 entropy;
    __u16 instance;
    __u16 outer_length; // bytes between the Ethernet header and the payload
    __u16 port;         // the port's slot, needed because a VLAN shares its trunk's queue
    __u8 kind;
    __u8 is_hop; // lower the TTL
    struct cut cut;
};
