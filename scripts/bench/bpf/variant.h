// How a frame of a rotation differs from the first, as XOR masks over its start. The frame carries the mask
// for its copies in its last bytes, so a sink needs no table, which would share the router's CPU cache.
#pragma once
#include "lib/packet.h"

// Every outer header, and the start of the payload.
#define CHECKED_WORDS 16
#define MAX_VARIANTS 32768
#define MAX_TRAILER_OFFSET 2048

// rotation.ts has the same layouts.
struct trailer {
    __u64 copy_mask[CHECKED_WORDS];
    __u64 number;
};

struct variant {
    __u64 input_mask[CHECKED_WORDS];
    struct trailer trailer;
};

INLINE struct trailer *trailer_of(const struct xdp_md *ctx)
{
    __u64 offset = frame_end(ctx) - frame_start(ctx) - sizeof(struct trailer);
    barrier_var(offset);
    return offset <= MAX_TRAILER_OFFSET ? frame_at(ctx, offset, sizeof(struct trailer)) : NULL;
}
