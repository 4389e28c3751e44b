// The queues that lead to dataplane.cpus, by the number of the CPU. They outlast a swap of the programs, so
// that no frame overtakes those that wait.
#pragma once
#include "lib/map_types.h"

UNTYPED_MAP(cpu_map, CPUMAP, sizeof(struct bpf_cpumap_val), 0);
SHARED_ARRAY(cpu_queues, struct cpu_queue);
