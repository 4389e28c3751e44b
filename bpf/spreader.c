// As entry.c, for the frames that come out of the queue of one of dataplane.cpus.
#include "lib/cpu_queues.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

UNTYPED_MAP(cpu_planner, PROG_ARRAY, sizeof(__u32), 0);

SEC("xdp.frags/cpumap")
int bierd_cpu_entry(context *ctx)
{
    struct cpu_queue *queue = LOOK_UP(cpu_queues, bpf_get_smp_processor_id());
    // The kernel moves the thread of a CPU that goes offline. The daemon mends that CPU's queue.
    if (queue && (__s64)(queue->queued - queue->taken) > 0)
        queue->taken++;
    bpf_tail_call(ctx, &cpu_planner, 0);
    return PASS;
}
