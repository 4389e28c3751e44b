// Counts the copies that a driver has no ring or no room for.
#include "lib/refusals.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

// The tracepoint's arguments are the two devices, the frames sent, the frames dropped, and an error.
#define SENT 2

SEC("raw_tp/xdp_devmap_xmit")
int bierd_refusals(struct bpf_raw_tracepoint_args *ctx)
{
    struct batch *batch = LOOK_UP(batches, 0);
    if (!batch || !batch->copies)
        return 0;
    // The count of dropped frames is of no use, since it includes the surplus copies.
    int refused = batch->copies - (int)ctx->args[SENT];
    if (refused > 0)
        count_refused(batch->device, refused);
    batch->copies = 0;
    return 0;
}
