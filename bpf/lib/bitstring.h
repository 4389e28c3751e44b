// Loops over the 64-bit words of a BitString, and the lookup of a word's lowest set bit in a BIFT.
#pragma once
#include "lib/maps.h"

// The barrier keeps clang from merging the two bounds, after which it would not unroll the loop.
INLINE bool is_word(__u64 index, __u64 words)
{
    barrier_var(words);
    return index < words;
}

// Whether a BitString of `words` has word `index`. Lengths are powers of two, so only such an index can be
// the first past the end. A router with only one length knows the answer at load time.
INLINE bool has_word(__u64 index, __u32 words)
{
    if (!index || (index & (index - 1)))
        return true;
    return is_word(index, settings.words) && (!settings.mixes_lengths || is_word(index, words));
}

#define FOR_EACH_WORD(index, words)                                                                          \
    _Pragma("unroll") for (__u64 index = 0; index < MAX_WORDS && has_word(index, words); index++)

// `word` must not be 0. Multiplying by a de Bruijn sequence stands in for counting trailing zeros.
INLINE const __u32 *entry_of_lowest_bit(const struct bift_row *row, __u64 word)
{
    return &row->entries[(word & -word) * settings.bit_hash >> 58];
}
