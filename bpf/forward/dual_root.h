// A leaf receives a flow from two roots and accepts it from one (RFC 9026 §5). All CPUs share a flow's watch
// without a lock, since a race can only move a switchover by one packet.
#pragma once
#include "lib/counters.h"
#include "lib/notice.h"
#include "lib/packet.h"
#include "lib/payload.h"

enum {
    PRIMARY,
    STANDBY
};

// If the two streams are not in sync within this many datagrams, the leaf reverts regardless.
#define MAX_SYNC_ATTEMPTS 200

// Whether the other root has been silent for two periods. Its silence counts from the first packet of `root`
// that it has not followed. If `root` merely delivered its duplicate last before the source paused, that is
// no sign of failure, so the count restarts after the pause.
INLINE bool is_other_silent(struct root_watch *watch, __u64 root, __u64 now, __s64 period)
{
    struct root_activity *own = &watch->roots[root & 1], *other = &watch->roots[~root & 1];
    bool has_paused = (__s64)(now - own->last_seen) >= period;
    bool was_trailing = (__s64)(own->last_seen - other->last_seen) < period;
    __u64 since = *(volatile __u64 *)&other->silent_since;
    if (!since || (has_paused && was_trailing))
        other->silent_since = since = now;
    own->silent_since = 0;
    own->last_seen = now;
    return (__s64)(now - since) >= 2 * period;
}

// Set in a root's last_packet while the datagram's last fragment has yet to come.
#define UNFINISHED 1ull

// Identifies a datagram by its transport header and the start of its data. The roots may have fragmented it
// differently, so a later fragment keeps the previous fingerprint, `before`.
__noinline __u64 fingerprint(context *ctx, __u32 offset, const struct payload *payload, __u64 before)
{
    if (!payload)
        return 0;
    __u32 start = payload->header_length;
    bool is_later = payload->is_later_fragment, has_more = false;
    __be16 place = 0;
    if (payload->key.family == 4) {
        load_bytes(ctx, offset + offsetof(struct ipv4, fragment), &place, sizeof(place));
        has_more = bpf_ntohs(place) & IPV4_MORE_FRAGMENTS;
    } else if (payload->protocol == IPPROTO_FRAGMENT) {
        load_bytes(ctx, offset + start + offsetof(struct ipv6_fragment, offset), &place, sizeof(place));
        is_later = bpf_ntohs(place) & IPV6_OFFSET_MASK;
        has_more = bpf_ntohs(place) & IPV6_MORE_FRAGMENTS;
        start += sizeof(struct ipv6_fragment);
    }
    if (is_later)
        return (before & ~UNFINISHED) | has_more;
    __u64 words[3] = {};
    load_some(ctx, offset + start, payload->length - start, sizeof(words), words, sizeof(words));
    __u64 hash = (words[0] + (words[1] + words[2] * GOLDEN_RATIO) * GOLDEN_RATIO) * GOLDEN_RATIO;
    return ((hash ^ hash >> 32) << 1 ?: 2) | has_more;
}

// Whether both roots have just delivered all of the same datagram. Reverting at that moment neither loses nor
// duplicates a packet.
INLINE bool are_in_sync(context *ctx, struct root_watch *watch, __u64 root, __u32 offset,
                        const struct payload *payload)
{
    __u64 *last = &watch->roots[root & 1].last_packet;
    __u64 packet = *last = fingerprint(ctx, offset, payload, *last);
    if (packet & UNFINISHED)
        return false;
    return (packet && watch->roots[~root & 1].last_packet == packet) ||
           ++watch->sync_attempts > MAX_SYNC_ATTEMPTS;
}

INLINE void switch_to(context *ctx, __u32 ifindex, struct root_watch *watch, __u32 root)
{
    watch->active = root;
    watch->restoring_since = 0;
    watch->sync_attempts = 0;
    watch->roots[PRIMARY].last_packet = watch->roots[STANDBY].last_packet = 0;
    count(ROOT_SWITCHED);
    notify(ctx, ifindex, NOTICE_ROOT_SWITCHED, watch->roots[root & 1].last_seen, 0);
}

// Whether to deliver this packet from `root`, whose payload is at `offset`.
INLINE bool accepts_from(context *ctx, __u32 ifindex, struct root_watch *watch, __u64 root, __u32 offset,
                         const struct payload *payload)
{
    __u64 now = bpf_ktime_get_ns();
    if (watch->is_new && root == PRIMARY && watch->active == PRIMARY)
        watch->is_new = false;
    if (is_other_silent(watch, root, now, watch->period)) {
        if (watch->active != root)
            switch_to(ctx, ifindex, watch, root);
        watch->restoring_since = 0;
        return true;
    }
    __u32 active = watch->active;
    bool is_new = watch->is_new;
    if (active == PRIMARY || !(watch->reverts || is_new))
        return root == active;
    if (root == PRIMARY && !watch->restoring_since)
        watch->restoring_since = now;
    __u64 since = watch->restoring_since;
    if (since && (is_new || (__s64)(now - since) >= (__s64)watch->wait_to_restore) &&
        are_in_sync(ctx, watch, root, offset, payload))
        switch_to(ctx, ifindex, watch, PRIMARY);
    return root == STANDBY;
}
