// Counts the copies that a driver or a qdisc refuses.
#pragma once
#include "lib/map_types.h"

// In XDP only a tracepoint tells how many copies the driver took. It follows each batch on the same CPU, so
// refusals.c learns the device from bierd_finish.
CPU_ARRAY(batches, struct batch);
// Each hook has its own, by the slot of the device.
CPU_ARRAY(refused_copies, __u64);

INLINE void count_refused(__u32 slot, __u64 copies)
{
    __u64 *total = LOOK_UP(refused_copies, slot);
    if (total)
        *total += copies;
}
