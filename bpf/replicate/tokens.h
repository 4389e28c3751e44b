// Each port has a random token, and the sum of the tokens of a packet's output ports is the key of its
// replication set. These functions add up the tokens for stamped replication. Each returns false if an output
// needs queued replication.
#pragma once
#include "lib/bitstring.h"
#include "lib/bond.h"
#include "lib/maps.h"
#include "replicate/plan.h"

// The most neighbours for each word of a BitString, and the most local deliveries. The verifier follows every
// iteration of these loops.
#define STAMPED_COPIES 32

// The output ports that have been found so far.
struct token_sum {
    __u64 key; // its lowest TOKEN_COUNT_BITS bits count the copies
    __u32 last_device;
    __u32 lane; // of the next outputs
};

INLINE bool add_port_token(struct token_sum *tokens, const struct stamped_port *port, __u32 length)
{
    if (UNLIKELY(!port || length > port->mtu))
        return false;
    __u32 device = member_for(port->device, tokens->lane);
    if (has_bonds() && !(port = LOOK_UP(stamped_ports, device)))
        return false;
    tokens->key += port->token;
    tokens->last_device = device;
    return true;
}

INLINE bool add_delivery_tokens(struct token_sum *tokens, const struct delivery *delivery, __u32 length)
{
    __u32 next = delivery->first_port;
    tokens->lane = delivery->lane;
#pragma nounroll
    for (int iteration = 0; iteration < STAMPED_COPIES; iteration++) {
        const struct port_cell *cell = LOOK_UP(port_cells, next);
        if (!cell)
            return false;
        __u32 slot = cell->port;
        if (slot != delivery->excluded_port) {
            const struct stamped_port *port = LOOK_UP(stamped_ports, slot);
            if (!add_port_token(tokens, port, length) || delivery->length > port->max_length)
                return false;
        }
        next = cell->next;
        if (!next)
            return true;
    }
    return false;
}

// The bits of a BitString whose neighbours have yet to be added.
struct walk {
    __u64 bits[STAMPED_WORDS];
    __u32 first_row;
    __u32 length; // of the packet to each neighbour, after the Ethernet header
    __u32 lane;
};

INLINE bool has_neighbors(const struct walk *walk)
{
    return walk->bits[0] | walk->bits[1] | walk->bits[2] | walk->bits[3];
}

// RFC 8279 §6.5, as serve_lowest_bit, but a word at a time, so that each iteration is short.
INLINE bool add_neighbor_tokens(struct token_sum *tokens, struct walk walk)
{
    __u64 *bits = walk.bits;
    tokens->lane = walk.lane;
#pragma unroll
    for (int word = 0; word < STAMPED_WORDS; word++) {
        if (!bits[word])
            continue;
        const struct bift_row *row = LOOK_UP(bift_rows, walk.first_row + word);
        if (UNLIKELY(!row))
            return false;
#pragma nounroll
        for (int iteration = 0; bits[word]; iteration++) {
            const struct bift_entry *entry =
                bpf_map_lookup_elem(&bift_entries, entry_of_lowest_bit(row, bits[word]));
            if (UNLIKELY(!entry || iteration == STAMPED_COPIES) ||
                !add_port_token(tokens, &entry->stamped, walk.length))
                return false;
#pragma unroll
            for (int index = word; index < STAMPED_WORDS; index++)
                bits[index] &= ~entry->fbm[index];
        }
    }
    return true;
}

// add_neighbor_tokens as a function call, for all callers but fast_transit: Linux 6.1 takes long to verify
// each inlined walk.
__noinline int call_add_neighbor_tokens(struct token_sum *tokens, const struct walk *walk)
{
    if (!tokens || !walk)
        return false;
    struct token_sum sum = *tokens;
    bool is_whole = add_neighbor_tokens(&sum, *walk);
    *tokens = sum;
    return is_whole;
}

INLINE bool add_planned_tokens(struct token_sum *tokens, struct plan *plan)
{
    if (plan->words > STAMPED_WORDS)
        return false;
    if (plan->words < 4)
        plan->bits[2] = plan->bits[3] = 0;
    if (plan->words < 2)
        plan->bits[1] = 0;
    barrier(); // or the verifier follows each length on its own
    struct walk walk = {
        .first_row = plan->table.first_row, .length = plan->length, .lane = lane_of(plan->output.entropy)};
    __builtin_memcpy(walk.bits, plan->bits, STAMPED_BYTES);
    return call_add_neighbor_tokens(tokens, &walk);
}
