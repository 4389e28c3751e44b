// The ceiling over several cores: BIERv6 frames go through a cpumap by their entropy, and are broadcast
// there.
#include "lib/packet.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define MAX_WORKERS 64

// programs.ts has the same layout.
const volatile struct {
    __u32 count;
    __u32 cpus[MAX_WORKERS];
} workers SEC(".rodata.workers");

struct {
    __uint(type, BPF_MAP_TYPE_CPUMAP);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(struct bpf_cpumap_val));
} cpus SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(__u32));
} devices SEC(".maps");

SEC("xdp")
int spread(struct xdp_md *ctx)
{
    const struct bier_options *options = frame_at(ctx, IPV6_END, sizeof(*options));
    if (!options)
        return XDP_DROP;
    __u32 worker = entropy_in(&options->header) % workers.count;
    barrier_var(worker);
    return bpf_redirect_map(&cpus, workers.cpus[worker % MAX_WORKERS], XDP_DROP);
}

SEC("xdp/cpumap")
int broadcast(struct xdp_md *ctx)
{
    return bpf_redirect_map(&devices, 0, BPF_F_BROADCAST);
}
