// The named counters, and packet and byte counts.
#pragma once
#include "lib/maps.h"

CPU_ARRAY(first_problems, enum counter);

// For captures: the first problem since this was last called, or 0.
INLINE enum counter take_problem(void)
{
    enum counter *slot = LOOK_UP(first_problems, 0);
    enum counter problem = slot ? *slot : 0;
    if (slot)
        *slot = 0;
    return problem;
}

INLINE void add_to_counter(enum counter counter, __u64 amount)
{
    __u64 *value = LOOK_UP(counters, counter);
    if (value)
        *value += amount;
}

INLINE void note_for_capture(enum counter counter)
{
    enum counter *problem =
        capture.incoming && counter >= ACCESS_BIER_BLOCKED ? LOOK_UP(first_problems, 0) : NULL;
    if (problem && !*problem)
        *problem = counter;
}

INLINE void count(enum counter counter)
{
    add_to_counter(counter, 1);
    note_for_capture(counter);
}

// XDP leaves the frame as it came, and tc forwards it.
INLINE int hand_to_tc(void)
{
    count(HANDED_TO_TC);
    return PASS;
}

INLINE int drop(enum counter reason)
{
    count(reason);
    return DROP;
}

INLINE void add_traffic(struct traffic *traffic, __u64 bytes)
{
    if (!traffic)
        return;
    traffic->packets++;
    traffic->bytes += bytes;
}

// Counts a packet that the router accepts from `port`.
INLINE void count_taken(enum counter counter, struct port *port, __u64 size)
{
    count(counter);
    add_traffic(&port->received, size);
}
