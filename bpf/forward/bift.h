// RFC 8279 §6.5: take the lowest bit, serve its neighbour, clear that neighbour's F-BM, and repeat.
#pragma once
#include "lib/bitstring.h"
#include "lib/counters.h"
#include "lib/maps.h"
#include "encap/tunnel_head.h"
#include "replicate/mtu.h"
#include "replicate/plan.h"

// The tunnel's MTU does not hold for echo requests, since they are how a larger one is found.
INLINE __u32 tunnel_cost(const struct plan *plan, const struct bift_entry *entry)
{
    if (!is_tunnelled(entry))
        return 0;
    bool is_echo = plan->output.kind == OUTPUT_FORWARD && plan->arrival.proto == PROTO_OAM;
    return is_echo ? settings.tunnel_length : entry->tunnel_cost;
}

INLINE void add_neighbor(context *ctx, struct plan *plan, const struct bift_entry *entry, __u32 index)
{
    struct port *port = LOOK_UP(ports, entry->port);
    if (!port)
        return;
    if (UNLIKELY(entry->popped && !plan->may_pop)) {
        count(PHP_UNSUPPORTED_PAYLOAD);
        return;
    }
    plan->changes_length |= entry->popped || is_tunnelled(entry);
    add_output(ctx, plan, port, entry->port, plan->length - entry->popped + tunnel_cost(plan, entry), index);
}

static long serve_lowest_bit(__u32 iteration, struct planning *planning)
{
    struct plan *plan = planning->plan;
    __u64 word = 0;
    __u32 row_index = plan->table.first_row;
    FOR_EACH_WORD (index, plan->words) {
        word = plan->bits[index];
        if (word)
            break;
        row_index++;
    }
    struct bift_row *row = LOOK_UP(bift_rows, row_index);
    if (!word || !row)
        return 1;
    __u32 entry_index = *entry_of_lowest_bit(row, word);
    struct bift_entry *entry = LOOK_UP(bift_entries, entry_index);
    if (!entry)
        return 1;

    __u64 remaining = 0;
    FOR_EACH_WORD (index, plan->words) {
        plan->bits[index] &= ~entry->fbm[index];
        remaining |= plan->bits[index];
        barrier_var(remaining);
    }
    if (UNLIKELY(entry->kind != ENTRY_NEIGHBOR))
        count_in_plan(plan, entry->kind == ENTRY_NO_ROUTE ? NO_ROUTE : NO_NEXT_HOP);
    else
        add_neighbor(planning->ctx, plan, entry, entry_index);
    return remaining ? 0 : 1;
}

// Deterministic ECMP (RFC 8279 §6.7.2): the entropy alone picks the table.
INLINE __u32 pick_table(__u32 entropy, __u32 tables)
{
    return (mix(entropy, settings.ecmp_seed) >> 32) * tables >> 32;
}

// NULL for a set beyond max-si.
INLINE const struct bift *find_bift(__u32 bank, __u32 index)
{
    __u32 count = settings.bift_count;
    return LIKELY(index < count) ? LOOK_UP(bifts, bank * count + index) : NULL;
}

INLINE struct table table_of(const struct bift *bift, __u32 entropy, __u32 words)
{
    struct table table = {bift->first_row, bift->first_port_neighbor};
    if (bift->tables > 1) {
        __u32 picked = pick_table(entropy, bift->tables);
        table.first_row += picked * words;
        table.first_port_neighbor += picked * settings.port_slots;
    }
    return table;
}

// Chooses the ECMP table for plan->bits. NULL for a set beyond max-si.
INLINE const struct bift *choose_table(struct plan *plan, __u32 bift_index, __u32 words)
{
    const struct bift *bift = find_bift(plan->bank, bift_index);
    if (!bift)
        return NULL;
    plan->words = words;
    plan->table = table_of(bift, plan->output.entropy, words);
    return bift;
}

// Adds an output for each neighbour of plan->bits. A global function, so that the verifier checks it once,
// and not for each path that leads here.
__noinline int walk_bift(context *ctx)
{
    struct plan *plan = LOOK_UP(plans, 0);
    if (!plan)
        return 0;
    plan->lane = lane_of(plan->output.entropy);
    return bpf_loop(64 * MAX_WORDS, serve_lowest_bit, &(struct planning){ctx, plan}, 0);
}
