// The short way for the usual packet: one set, and at most one copy on each port. Then a copy can tell its
// output from its port and the stamp, so nothing is queued, and no loop needs a call. Whatever is unusual
// leaves the packet untouched, for the way of output.h.
#pragma once
#include "bift.h"

#ifdef HOOK_TC
#define HAS_DIRECT_WAY false
#else
#define HAS_DIRECT_WAY true
#endif

#define UNSENT (-2)

// To neighbours, and as many again to ports. The verifier follows every turn of these loops.
#define DIRECT_COPIES 32

INLINE bool gather_port(struct gathered *gathered, const struct direct_port *port, __u32 slot, __u32 length)
{
    if (!port || length > port->mtu)
        return false;
    gathered->key += port->token;
    gathered->last_port = slot;
    return true;
}

INLINE bool gather_deliveries(struct gathered *gathered, const struct delivery *delivery, __u32 length)
{
    __u32 next = delivery->first_port;
#pragma nounroll
    for (int turn = 0; turn < DIRECT_COPIES; turn++) {
        const struct port_cell *cell = LOOK_UP(port_cells, next);
        if (!cell)
            return false;
        __u32 slot = cell->port;
        if (slot != delivery->excluded_port &&
            !gather_port(gathered, LOOK_UP(direct_ports, slot), slot, length))
            return false;
        next = cell->next;
        if (!next)
            return true;
    }
    return false;
}

// Without a branch: in a loop, the verifier of Linux 6.1 follows each one anew on every turn.
INLINE __u64 first_word_in_use(const __u64 *bits)
{
    __u64 first = 0, seen = 0;
#pragma unroll
    for (int index = 0; index < DIRECT_WORDS - 1; index++) {
        seen |= bits[index];
        __u64 below = seen - 1;
        barrier_var(below);
        first += (below & ~seen) >> 63;
    }
    return first;
}

// As serve_lowest_bit.
INLINE bool gather_neighbors(struct gathered *gathered, const struct plan *plan)
{
    __u32 most_words = settings.words;
    __u64 *bits = gathered->bits;
    __builtin_memset(bits, 0, sizeof(gathered->bits));
    FOR_EACH_WORD (index, plan->words) {
        if (index == DIRECT_WORDS)
            return false;
        bits[index] = plan->bits[index];
    }
#pragma nounroll
    for (int turn = 0; turn < DIRECT_COPIES; turn++) {
        barrier();
        __u64 first = first_word_in_use(bits);
        __u64 word = bits[first];
        if (!word)
            return true;
        const struct bift_row *row = LOOK_UP(bift_rows, plan->first_row + first);
        if (!row)
            return false;
        const struct bift_entry *entry = LOOK_UP(bift_entries, entry_of_lowest_bit(row, word));
        if (!entry || !gather_port(gathered, &entry->direct, entry->port, plan->length))
            return false;
#pragma unroll
        for (__u32 index = 0; index < DIRECT_WORDS && is_word(index, most_words); index++)
            bits[index] &= ~entry->fbm[index];
    }
    return false;
}

// UNSENT unless it can serve all of plan->delivery and plan->bits.
INLINE int send_directly(context *ctx, struct plan *plan, struct port *from)
{
    if (!HAS_DIRECT_WAY || plan->set.copies)
        return UNSENT;
    struct gathered *gathered = &plan->gathered;
    gathered->key = 0;
    struct delivery *delivery = &plan->delivery;
    if (delivery->first_port) {
        if (delivery->hop_problem || !gather_deliveries(gathered, delivery, frame_length(ctx) - ETH_HLEN))
            return UNSENT;
        delivery->has_copies = gathered->key != 0;
    }
    if (plan->has_neighbors && !gather_neighbors(gathered, plan))
        return UNSENT;
    __u32 copies = gathered->key % (1 << TOKEN_COUNT_BITS);
    void *exact = copies > 1 ? find_exact_set(&gathered->key, plan->output.sequence) : NULL;
    struct stamp *stamp = frame_at(ctx, 0, ETH_HLEN);
    if (!stamp || (copies != 1 && !exact))
        return UNSENT;

    const struct output *output = &plan->output;
    stamp->direct.first_outlet = plan->first_outlet;
    stamp->direct.set_cell = output->set_cell;
    stamp->instance = output->instance;
    __u32 marks = MARK_DIRECT | output->is_hop * MARK_NEIGHBOR_HOP | delivery->is_hop * MARK_DELIVERY_HOP;
    mark_frame(stamp, from, copies, marks, output->set_cell ? output->entropy : output->outer_length);
    if (exact) {
        int verdict = bpf_redirect_map(exact, 0, BPF_F_BROADCAST);
        barrier_var(verdict); // a call must name one map
        return verdict;
    }
    return bpf_redirect_map(&port_devices, gathered->last_port, DROP);
}

// What the stamp means on this port.
INLINE struct output *direct_output(const struct stamp *stamp, const struct port *port, __u32 slot,
                                    struct output *output)
{
    __u32 marks = stamp->marks, set_cell = stamp->direct.set_cell;
    if (port->role != PORT_CORE) {
        output->kind = OUTPUT_DELIVER;
        output->is_hop = marks & MARK_DELIVERY_HOP && port->role != PORT_HOST;
        output->outer_length = set_cell ? 0 : marks >> MARK_BITS;
        return output;
    }
    const __u32 *entry = LOOK_UP(outlets, stamp->direct.first_outlet + slot);
    if (!entry)
        return NULL;
    output->kind = set_cell ? OUTPUT_IMPOSE : OUTPUT_FORWARD;
    output->is_hop = marks / MARK_NEIGHBOR_HOP & 1;
    output->entry = *entry;
    output->set_cell = set_cell;
    output->entropy = marks >> MARK_BITS;
    output->instance = stamp->instance;
    return output;
}
