// The kernel hands a port's copies to the driver in batches, and only the last batch tells the driver to
// transmit. If every copy of that batch is surplus, the driver is not called at all, and the frames of the
// earlier batches wait for the port's next frame. In that case the last surplus copy is sent as a harmless
// filler frame.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"

// Ethernet's configuration test, which routers send to their own MAC as a keepalive.
#define LOOPBACK_TYPE 0x9000
#define LOOPBACK_REPLY 1

// Notes that the port is about to get `copies` copies of a packet, some of which may be surplus.
INLINE void expect_surplus(struct port *port, __u64 sequence, __u32 copies)
{
    port->pending_sequence = sequence;
    port->pending_copies = copies;
}

struct fallback_use {
    __u64 sequence;
    __u32 length;
    __u32 has_fragments;
};

static long expect_fallback_copies(__u32 slot, struct fallback_use *use)
{
    struct port *port = LOOK_UP(ports, slot);
    const struct fallback_share *share = LOOK_UP(fallback_shares, slot);
    if (!port || !share || use->length > port->mtu)
        return 0;
    expect_surplus(port, use->sequence, use->has_fragments ? share->fragment_copies : share->copies);
    return 0;
}

// Notes on every port that a packet is about to be broadcast to a fallback devmap.
INLINE void expect_fallback(__u64 sequence, __u32 length, bool has_fragments)
{
    bpf_loop(settings.port_slots, expect_fallback_copies,
             &(struct fallback_use){sequence, length, has_fragments}, 0);
}

// Counts a frame while surplus copies are expected, and returns whether they are. The count includes the
// batch that was already waiting when the first surplus was expected.
INLINE bool count_in_batch(struct port *port, bool is_wanted)
{
    if (LIKELY(!port->pending_copies))
        return false;
    port->batch_frames++;
    port->batch_has_wanted |= is_wanted;
    return true;
}

// Called for each queued copy, after claim_output. True if earlier frames would be left waiting unless this
// copy is sent.
INLINE bool must_flush(struct port *port, __u64 sequence, bool is_wanted)
{
    if (!count_in_batch(port, is_wanted) || sequence != port->pending_sequence || --port->pending_copies)
        return false;
    bool spans_batches = port->batch_has_wanted && port->batch_frames > BATCH_SIZE;
    port->batch_frames = 0;
    port->batch_has_wanted = false;
    return spans_batches && port->queue_head == port->queue_tail;
}

struct filler {
    __u16 destination[3];
    __u16 source[3];
    __be16 type;
    __le16 skip_count;
    __u8 function;
    __u8 padding[ETH_ZLEN - ETH_HLEN - 3];
};

// The filler keeps nothing of the packet, which may belong to another instance.
INLINE int send_filler(context *ctx, const struct port *port)
{
    move_tail(ctx, sizeof(struct filler) - frame_length(ctx));
    struct filler *filler = frame_at(ctx, 0, sizeof(*filler));
    if (!filler)
        return drop(SURPLUS_COPY);
    __builtin_memset(filler, 0, sizeof(*filler));
    __builtin_memcpy(filler->destination, port->mac, ETH_ALEN);
    __builtin_memcpy(filler->source, port->mac, ETH_ALEN);
    filler->type = bpf_htons(LOOPBACK_TYPE);
    filler->function = LOOPBACK_REPLY;
    count(FILLER_SENT);
    return PASS;
}
