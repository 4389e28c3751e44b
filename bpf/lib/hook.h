// Access to a frame, hiding the differences between XDP and tc. The programs are built once for each hook.
#pragma once
#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_helpers.h>
#include "lib/abi.h"

#define INLINE static __always_inline
#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

// BPF has no prefetch, but the CPU goes on past a load whose result is unused.
#define PREFETCH(value) ((void)*(volatile __u8 *)&(value))

#ifdef HOOK_TC
#define IS_XDP false
typedef struct __sk_buff context;
enum verdict {
    PASS = TC_ACT_UNSPEC,
    DROP = TC_ACT_SHOT,
    TAKEN = TC_ACT_REDIRECT
};
#define load_bytes bpf_skb_load_bytes
#define store_bytes(ctx, offset, bytes, length) bpf_skb_store_bytes(ctx, offset, bytes, length, 0)
#else
#define IS_XDP true
typedef struct xdp_md context;
enum verdict {
    PASS = XDP_PASS,
    DROP = XDP_DROP,
    TAKEN = XDP_REDIRECT
};
#define load_bytes bpf_xdp_load_bytes
#define store_bytes bpf_xdp_store_bytes
#endif

// In assembly, or clang may read the field through a computed pointer or as 32 bits, which the verifier
// refuses.
#define READ_POINTER(ctx, field)                                                                             \
    ({                                                                                                       \
        void *pointer;                                                                                       \
        asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(pointer) : "r"(ctx), "i"(offsetof(context, field)));    \
        pointer;                                                                                             \
    })

INLINE void *frame_start(const context *ctx)
{
    return READ_POINTER(ctx, data);
}

// On the tc hook this is the end of the linear data, which is only sure to hold the headers.
INLINE void *frame_end(const context *ctx)
{
    return READ_POINTER(ctx, data_end);
}

INLINE __u32 frame_length(const context *ctx)
{
#ifdef HOOK_TC
    return ctx->len;
#else
    __u64 length = frame_end(ctx) - frame_start(ctx);
    barrier_var(length); // or clang may do 32-bit arithmetic on the pointers, which the verifier refuses
    return length;
#endif
}

INLINE bool move_tail(context *ctx, int change)
{
#ifdef HOOK_TC
    return !bpf_skb_change_tail(ctx, ctx->len + change, 0);
#else
    return !bpf_xdp_adjust_tail(ctx, change);
#endif
}

// `size` bytes of the frame, or NULL if it is too short.
INLINE void *frame_at(const context *ctx, __u64 offset, __u64 size)
{
    void *start = frame_start(ctx) + offset;
    if (start + size > frame_end(ctx))
        return NULL;
    asm volatile(""); // keeps the branch, or clang may test the bound twice and the verifier lose the link
    return start;
}

// Copies `length` bytes, or `limit` if that is less, into a buffer of `size`. Returns how many, or 0 on
// failure.
INLINE __u64 load_some(context *ctx, __u32 offset, __u64 length, __u64 limit, void *buffer, __u64 size)
{
    // Linux 6.1 learns no lower bound from a test for zero.
    __u64 last = (length < limit ? length : limit) - 1;
    barrier_var(last);
    if (last >= size)
        return 0;
    barrier_var(last);
    return load_bytes(ctx, offset, buffer, last + 1) ? 0 : last + 1;
}

INLINE bool store_some(context *ctx, __u32 offset, void *buffer, __u64 length, __u64 size)
{
    __u64 last = length - 1;
    barrier_var(last);
    if (last >= size)
        return false;
    barrier_var(last);
    return !store_bytes(ctx, offset, buffer, last + 1);
}

// Copies the frame from `offset`, up to `limit` bytes, into a buffer of MAX_FRAME_BYTES.
INLINE __u64 load_frame(context *ctx, __u32 offset, void *buffer, __u64 limit)
{
    return load_some(ctx, offset, frame_length(ctx) - offset, limit, buffer, MAX_FRAME_BYTES);
}

// Removes link-layer padding.
INLINE void trim_frame(context *ctx, __u32 length)
{
    int excess = frame_length(ctx) - length;
    if (UNLIKELY(excess > 0))
        move_tail(ctx, -excess);
}
