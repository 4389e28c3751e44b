// The only XDP program that a device ever has. Some drivers close the device whenever their program is
// replaced, so bierd_plan is swapped behind this one. Daemons of later versions adopt it as it is.
#include "lib/map_types.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

UNTYPED_MAP(planner, PROG_ARRAY, sizeof(__u32), 0);

SEC("xdp.frags")
int bierd_entry(context *ctx)
{
    bpf_tail_call(ctx, &planner, 0);
    return PASS; // without a planner, tc forwards
}
