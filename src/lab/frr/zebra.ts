// The kernel deletes a next hop with its link. zebra 8.4 keeps unused next-hop groups for three minutes, and
// reuses them as if they were whole, so the routes over a link that returns sooner would stay lost.
export const ZEBRA_LINES = ['zebra nexthop-group keep 1'] as const;
