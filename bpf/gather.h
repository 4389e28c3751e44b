// Adds up the tokens of a packet's output ports, for direct.h. Each function is false if an output is
// unusual.
#pragma once
#include "bift.h"
#include "flows.h"

// For each word of a BitString, and as many again to ports. The verifier follows every turn of these loops.
#define DIRECT_COPIES 32

INLINE bool gather_port(struct gathered *gathered, const struct direct_port *port, __u32 slot, __u32 length)
{
    if (UNLIKELY(!port || length > port->mtu))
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
        if (slot != delivery->excluded_port) {
            const struct direct_port *port = LOOK_UP(direct_ports, slot);
            if (!gather_port(gathered, port, slot, length) || delivery->length > port->max_length)
                return false;
        }
        next = cell->next;
        if (!next)
            return true;
    }
    return false;
}

// The neighbours that have yet to be gathered.
struct walk {
    __u64 bits[DIRECT_WORDS];
    __u32 first_row;
    __u32 length; // of their packets, after the Ethernet header
};

INLINE bool has_neighbors(const struct walk *walk)
{
    return walk->bits[0] | walk->bits[1] | walk->bits[2] | walk->bits[3];
}

// As serve_lowest_bit, but a word at a time, so that each turn is short.
INLINE bool gather_neighbors(struct gathered *gathered, struct walk walk)
{
    __u64 *bits = walk.bits;
#pragma unroll
    for (int word = 0; word < DIRECT_WORDS; word++) {
        if (!bits[word])
            continue;
        const struct bift_row *row = LOOK_UP(bift_rows, walk.first_row + word);
        if (UNLIKELY(!row))
            return false;
#pragma nounroll
        for (int turn = 0; bits[word]; turn++) {
            const struct bift_entry *entry =
                bpf_map_lookup_elem(&bift_entries, entry_of_lowest_bit(row, bits[word]));
            if (UNLIKELY(!entry || turn == DIRECT_COPIES) ||
                !gather_port(gathered, &entry->direct, entry->port, walk.length))
                return false;
#pragma unroll
            for (int index = word; index < DIRECT_WORDS; index++)
                bits[index] &= ~entry->fbm[index];
        }
    }
    return true;
}

// The same behind a call, for all but the most common case: Linux 6.1 takes long to verify each inlined walk.
__noinline int gather_by_call(struct gathered *gathered, const struct walk *walk)
{
    if (!gathered || !walk)
        return false;
    struct gathered found = *gathered;
    bool is_whole = gather_neighbors(&found, *walk);
    *gathered = found;
    return is_whole;
}

INLINE bool gather_planned(struct gathered *gathered, struct plan *plan)
{
    if (plan->words > DIRECT_WORDS)
        return false;
    if (plan->words < 4)
        plan->bits[2] = plan->bits[3] = 0;
    if (plan->words < 2)
        plan->bits[1] = 0;
    barrier(); // or the verifier follows each length on its own
    struct walk walk = {.first_row = plan->table.first_row, .length = plan->length};
    __builtin_memcpy(walk.bits, plan->bits, DIRECT_BYTES);
    return gather_by_call(gathered, &walk);
}
