// Rate-limited messages to the daemon.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"

#define MILLISECOND 1000000ull
#define NOTICE_INTERVAL MILLISECOND
#define NOTICE_BURST 100
#define REPEAT_INTERVAL (100 * MILLISECOND)
#define RECENT_SUBJECTS 64
#define QUOTED_BYTES (ETH_HLEN + 1280) // all that an ICMPv6 error can hold

struct notice_limit {
    __u64 paid_until;
    struct {
        __u64 subject;
        __u64 quiet_until;
    } recent[RECENT_SUBJECTS];
};

CPU_ARRAY(notice_limits, struct notice_limit);
CPU_ARRAY(notice_drafts, struct notice);

// A token bucket for each kind. Repeats of one subject (such as a flow) are held back, so that a busy subject
// cannot use up the allowance of the others.
INLINE bool may_notify(enum notice_kind kind, __u64 subject)
{
    struct notice_limit *limit = LOOK_UP(notice_limits, kind);
    if (!limit)
        return false;
    __u64 now = bpf_ktime_get_ns();
    __u32 at = subject % RECENT_SUBJECTS;
    if (limit->recent[at].subject == subject && now < limit->recent[at].quiet_until)
        return false;
    if (limit->paid_until > now + NOTICE_BURST * NOTICE_INTERVAL)
        return false;
    limit->paid_until = (limit->paid_until > now ? limit->paid_until : now) + NOTICE_INTERVAL;
    limit->recent[at].subject = subject;
    limit->recent[at].quiet_until = now + REPEAT_INTERVAL;
    return true;
}

// Sends the daemon the start of the frame, or all of an echo request.
INLINE void notify(context *ctx, __u32 ifindex, enum notice_kind kind, __u64 subject, __u32 mtu)
{
    struct notice *notice = LOOK_UP(notice_drafts, 0);
    if (notice && may_notify(kind, subject << 32 | (__u32)(subject + ifindex))) {
        notice->kind = kind;
        notice->ifindex = ifindex;
        notice->mtu = mtu;
        __u64 length =
            load_frame(ctx, 0, notice->frame, kind == NOTICE_ECHO ? MAX_FRAME_BYTES : QUOTED_BYTES);
        if (!bpf_ringbuf_output(&notices, notice, offsetof(struct notice, frame) + length, 0))
            return;
    }
    count(NOTICE_SUPPRESSED);
}

// Asks the daemon to install a replication set.
INLINE void request_set(struct replication_set *set)
{
    if (set->copies > MAX_SET_COPIES || !may_notify(NOTICE_SET_WANTED, set->key))
        return;
    __u64 size = offsetof(struct replication_set, ports) + 4 * set->copies;
    barrier_var(size);
    if (size <= offsetof(struct replication_set, ports) + sizeof(set->ports))
        bpf_ringbuf_output(&set_requests, set, size, 0);
}
