// A leaf gets a flow from two roots and takes it from one (RFC 9026 §5). The watch is shared between CPUs
// without a lock: a race can only move a switch by a packet.
#pragma once
#include "notice.h"
#include "payload.h"

enum {
    PRIMARY,
    STANDBY
};

// After so many packets without the two streams being level, the leaf reverts regardless.
#define MAX_LEVELLING 200

// Silence counts from the first packet of one root that the other has not followed. A packet that merely
// trailed its twin before a pause is no evidence, so the count starts again after the pause.
INLINE bool is_other_silent(struct root_watch *watch, __u64 root, __u64 now, __s64 period)
{
    struct root_signs *own = &watch->roots[root & 1], *other = &watch->roots[~root & 1];
    bool has_paused = (__s64)(now - own->last_seen) >= period;
    bool was_trailing = (__s64)(own->last_seen - other->last_seen) < period;
    __u64 since = *(volatile __u64 *)&other->silent_since;
    if (!since || (has_paused && was_trailing))
        other->silent_since = since = now;
    own->silent_since = 0;
    own->last_seen = now;
    return (__s64)(now - since) >= 2 * period;
}

// Tells a packet from those around it, by its transport header and the start of its data.
INLINE __u64 fingerprint(context *ctx, __u32 offset, const struct payload *payload)
{
    __u64 words[3] = {};
    __u64 length = payload->length - payload->header_length;
    load_some(ctx, offset + payload->header_length, length, sizeof(words), words, sizeof(words));
    return (words[0] + (words[1] + words[2] * GOLDEN_RATIO) * GOLDEN_RATIO) ?: 1;
}

// Both roots are sending, so the moment when both have brought the same packet loses and repeats nothing.
INLINE bool are_level(struct root_watch *watch, __u64 root, __u64 packet)
{
    watch->roots[root & 1].last_packet = packet;
    return watch->roots[~root & 1].last_packet == packet || ++watch->levelling > MAX_LEVELLING;
}

INLINE void switch_to(context *ctx, __u32 ifindex, struct root_watch *watch, __u32 root)
{
    watch->active = root;
    watch->restoring_since = 0;
    watch->levelling = 0;
    watch->roots[PRIMARY].last_packet = watch->roots[STANDBY].last_packet = 0;
    count(ROOT_SWITCHED);
    notify(ctx, ifindex, NOTICE_ROOT_SWITCHED, watch->roots[root & 1].last_seen, 0);
}

// Whether to deliver this packet from `root`, whose payload is at `offset`.
INLINE bool takes_from(context *ctx, __u32 ifindex, struct root_watch *watch, __u64 root, __u32 offset,
                       const struct payload *payload)
{
    __u64 now = bpf_ktime_get_ns();
    if (is_other_silent(watch, root, now, watch->period)) {
        if (watch->active != root)
            switch_to(ctx, ifindex, watch, root);
        watch->restoring_since = 0;
        return true;
    }
    __u32 active = watch->active;
    if (active == PRIMARY || !watch->reverts)
        return root == active;
    if (root == PRIMARY && !watch->restoring_since)
        watch->restoring_since = now;
    __u64 since = watch->restoring_since;
    if (since && (__s64)(now - since) >= (__s64)watch->wait_to_restore &&
        are_level(watch, root, fingerprint(ctx, offset, payload)))
        switch_to(ctx, ifindex, watch, PRIMARY);
    return root == STANDBY;
}
