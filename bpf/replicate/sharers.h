// Finds the neighbour of a stamped copy. Neighbours behind one switch, or on the VLANs of one trunk, share a
// device, and their BIFT entries are in a row. A packet's copies for a device pass bierd_finish one after
// another. So if each takes the next entry that has one of the packet's bits, going round from wherever the
// last copy stopped, every such entry gets exactly one.
#pragma once
#include "lib/maps.h"
#include "replicate/finish.h"

#define NO_ENTRY (-1)

// The F-BMs are zero beyond the BitString's length, so it does no harm to read further.
INLINE void read_frame_bits(const context *ctx, __u32 offset, __u64 *bits)
{
    const __u64 *words = frame_start(ctx) + offset;
    const void *end = frame_end(ctx);
#pragma unroll
    for (int word = 0; word < STAMPED_WORDS && (const void *)(words + word + 1) <= end; word++)
        bits[word] = words[word];
}

// `set_cell` has the BitString if one is to be imposed.
__noinline int next_sharer(context *ctx, __u32 device_slot, __u32 first_entry, __u32 set_cell)
{
    struct port *device = LOOK_UP(ports, device_slot);
    const struct bift_entry *first = LOOK_UP(bift_entries, first_entry);
    if (!device || !first)
        return NO_ENTRY;
    __u64 bits[STAMPED_WORDS] = {};
    if (set_cell) {
        const struct set_cell *cell = LOOK_UP(set_cells, set_cell);
#pragma unroll
        for (__u32 word = 0; cell && word < STAMPED_WORDS && word < settings.words; word++)
            bits[word] = cell->bits[word];
    } else if (is_rfc8296_neighbor(first)) {
        read_frame_bits(ctx, ETH_HLEN + sizeof(struct bier_header), bits);
    } else {
        read_frame_bits(ctx, BIERV6_BITS, bits);
    }
#pragma nounroll
    for (int iteration = 0; iteration < MAX_SHARERS; iteration++) {
        // In the map and not in a register, so that the verifier need not follow its values.
        volatile __u32 *cursor = &device->next_sharer;
        if (*cursor >= first->sharers)
            *cursor = 0;
        __u32 index = first_entry + (*cursor)++;
        const struct bift_entry *entry = LOOK_UP(bift_entries, index);
        if (entry && ((bits[0] & entry->fbm[0]) | (bits[1] & entry->fbm[1]) | (bits[2] & entry->fbm[2]) |
                      (bits[3] & entry->fbm[3])))
            return index;
    }
    return NO_ENTRY;
}

// `port_neighbor` is the place in port_neighbors of the copy's table and of the device, or of its bond.
INLINE const struct bift_entry *stamped_neighbor(context *ctx, __u32 device_slot, __u32 port_neighbor,
                                                 __u32 set_cell)
{
    const __u32 *first = LOOK_UP(port_neighbors, port_neighbor);
    const struct bift_entry *entry = first ? bpf_map_lookup_elem(&bift_entries, first) : NULL;
    if (!entry || LIKELY(entry->sharers == 1))
        return entry;
    return LOOK_UP(bift_entries, next_sharer(ctx, device_slot, *first, set_cell));
}
