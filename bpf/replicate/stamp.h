// What a plan tells its copies. It takes the place of the Ethernet header, which every copy gets anew.
#pragma once
#include "lib/maps.h"

enum mark {
    MARK_EPOCH = 1 << 0,
    MARK_PHASE = 1 << 1,
    MARK_STAMPED = 1 << 2,
    MARK_NEIGHBOR_HOP = 1 << 3, // lower the TTL
    MARK_DELIVERY_HOP = 1 << 4,
    MARK_TRANSIT = 1 << 5,
};

#define MARK_BITS 8

// Programs of two versions meet each other's stamps during an upgrade, so MARK_EPOCH must never move.
struct stamp {
    union {
        __u64 sequence;
        struct {
            __u32 first_port_neighbor;
            __u32 set_cell; // 0 unless a header is to be imposed
        };
    };
    // Above the marks: the bytes hidden in the headroom or, if direct, the entropy to impose or the length of
    // the outer headers.
    __u32 marks;
    __u16 instance; // only if direct; the other copies may need their EtherType
};

// Also counts the copies as planned.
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

// While programs are replaced, a copy may meet the per-copy program of the others. NULL if it cannot be
// handed on.
INLINE const struct stamp *own_stamp(context *ctx)
{
    const struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    if (!stamp || LIKELY((stamp->marks & MARK_EPOCH) == settings.epoch))
        return stamp;
    bpf_tail_call(ctx, &finishers, stamp->marks & MARK_EPOCH);
    return NULL;
}
