// A driver refuses copies after bierd_finish has passed them, and only a tracepoint tells how many it took.
// The tracepoint follows each batch on the same CPU, so refusals.c learns the device from bierd_finish.
#pragma once
#include "lib/map_types.h"

CPU_ARRAY(batches, struct batch);
// By the slot of the device.
CPU_ARRAY(refused_copies, __u64);
