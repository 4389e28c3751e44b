// The stamp carries data from bierd_plan to bierd_finish. It overwrites the Ethernet header, which is written
// anew for every copy.
#pragma once
#include "lib/maps.h"

enum mark {
    MARK_EPOCH = 1 << 0,
    MARK_PHASE = 1 << 1,
    MARK_STAMPED = 1 << 2,      // stamped replication, not queued
    MARK_NEIGHBOR_HOP = 1 << 3, // lower the TTL of copies to neighbours
    MARK_DELIVERY_HOP = 1 << 4, // lower the TTL of local deliveries
    MARK_TRANSIT = 1 << 5,      // set by fast_transit
};

#define MARK_BITS 8

// XDP programs of two versions meet each other's stamps during an upgrade, so MARK_EPOCH must never move.
struct stamp {
    union {
        __u64 sequence; // queued replication
        struct {
            __u32 first_port_neighbor;
            __u32 set_cell; // 0 unless a header is to be imposed
        };
    };
    // The bits above MARK_BITS hold a number. Queued replication: the bytes hidden in the headroom. Stamped
    // replication: the entropy to impose, or else the length of the outer headers.
    __u32 marks;
    __u16 instance; // stamped replication only; a queued copy may still need its EtherType
};

// Writes the stamp's marks, and counts the copies as planned.
INLINE void mark_frame(struct stamp *stamp, struct port *from, __u32 copies, __u32 marks)
{
    __u32 now = phase & 1;
    from->planned.by_phase[now] += copies;
    stamp->marks = marks | now * MARK_PHASE | settings.epoch * MARK_EPOCH;
}

INLINE void count_finished(struct port *port, __u32 marks)
{
    port->finished.by_phase[marks / MARK_PHASE & 1]++;
}
