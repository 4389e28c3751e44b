// The maps and global variables that several headers use. The daemon sizes every map that has no max_entries.
// The two hooks share all maps but `ports`, `output_blocks` and those of lib/refusals.h.
#pragma once
#include "lib/map_types.h"
#include "lib/packet.h"

#define NO_PORT (~0u)

const volatile struct settings settings SEC(".rodata.settings");
const volatile struct capture_filter capture SEC(".rodata.capture");

// The BIFTs are kept twice. The daemon fills the idle bank, then points this at it.
volatile __u32 active_bank SEC(".data.bank");

// The daemon increments this after each change of the BIFTs or of a flow's action, which invalidates every
// `struct cached_replication`.
volatile __u32 replication_version SEC(".data.replication");

// Finds lost copies. Each copy is counted when it is planned and again when it is finished, both times under
// the phase (0 or 1) at planning. A grace period after the daemon has flipped the phase, the old phase's two
// counts differ by exactly the copies that the kernel did not make.
volatile __u32 phase SEC(".data.phase");

CPU_ARRAY(counters, __u64);

// Indexed by port_slot(). The daemon picks a number of slots that is free of collisions. After these come the
// slots of the hotplug ports, which come and go without a new load, and are always on tc.
CPU_ARRAY(ports, struct port);
MAP(hotplug_slots, HASH, __u32, __u32, 0); // by ifindex
// By slot. The kernel removes an entry with its device, whose ifindex the next container's may get.
DEVICE_MAP(hotplug_devices);
SHARED_ARRAY(stamped_ports, struct stamped_port);
SHARED_ARRAY(shaped_ports, __u32); // see replicate/queued_tc.h
MAP(own_addresses, HASH, struct address, enum address_role, 0);
SHARED_ARRAY(lengths, struct length);
SHARED_ARRAY(rfc8296_bifts, struct rfc8296_bift);
MAP(vlan_ports, HASH, __u64, __u32, 0); // from the trunk's ifindex << 32 | VLAN id
SHARED_ARRAY(instances, struct instance);

SHARED_ARRAY(bifts, struct bift);
SHARED_ARRAY(bift_rows, struct bift_row);
UNTYPED_MAP(bift_entries, ARRAY, sizeof(struct bift_entry), BPF_F_MMAPABLE);
// For each row, the bits whose neighbours are behind a port that is on tc.
SHARED_ARRAY(tc_bits, __u64);
// For each ECMP table and device, the BIFT entry of the first neighbour that stamped replication serves
// there.
SHARED_ARRAY(port_neighbors, __u32);
CPU_ARRAY(neighbor_traffic, struct traffic);

PREFIX_TABLE(allowed_sources, __u32);
PREFIX_TABLE(bier_addresses, __u32);
PREFIX_TABLE(roots, __u32); // to the instance
PREFIX_TABLE(rpf_routes, struct rpf_route);

// A flow keeps its slot for life. The daemon changes a flow with one store of a new action index into that
// slot.
MAP(flows, HASH, struct flow_key, __u32, BPF_F_NO_PREALLOC);
SHARED_ARRAY(flow_actions, __u32);
CPU_ARRAY(flow_traffic, struct traffic);
SHARED_ARRAY(actions, struct action);
UNTYPED_MAP(set_cells, ARRAY, sizeof(struct set_cell), BPF_F_MMAPABLE);
SHARED_ARRAY(port_cells, struct port_cell);
SHARED_ARRAY(root_watches, struct root_watch);

// Every entry of every device map runs bierd_finish.
DEVICE_MAP(port_devices);
// The two fallback devmaps, for plans without and with fragments, serve while a packet's replication set is
// not installed. They have enough entries per port for any plan that the tables allow. Copies that the plan
// did not ask for are surplus, and dropped.
DEVICE_MAP(fallback_devmap);
DEVICE_MAP(fragment_fallback);
SHARED_ARRAY(fallback_shares, struct fallback_share);

// A replication set: a devmap with exactly one entry for each copy of a plan.
struct set_devmap {
    __uint(type, BPF_MAP_TYPE_DEVMAP);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, sizeof(struct bpf_devmap_val));
    __uint(max_entries, 1);
};

// The kernel inlines lookups in arrays, and a hash map costs three calls. So this is a hash table that the
// daemon keeps: a set is at the index of its key in set_keys, where 0 is a free place.
SHARED_ARRAY(set_keys, __u64);

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
    __type(key, __u32);
    __array(values, struct set_devmap);
} replication_sets SEC(".maps");

// The daemon sets this once there are more replication sets than the CPU's caches hold.
volatile __u32 sets_are_cold SEC(".data.cold");

// Sampled hits by replication set, from which the daemon picks the sets to evict.
CPU_ARRAY(set_uses, __u64);

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
} notices SEC(".maps"), set_requests SEC(".maps");

// A read fence, for use between reading a version and reading the tables that it guards. In BPF only an
// atomic operation that returns a value is a fence.
INLINE void order_loads(void)
{
    if (!settings.reorders_loads)
        return;
    __u64 scratch = 0;
    __u64 before = __sync_fetch_and_add(&scratch, 1);
    barrier_var(before);
}

// Much like ifindex modulo the number of slots, without the division.
INLINE __u32 fixed_slot(__u32 ifindex)
{
    return (__u64)(ifindex * settings.port_slot_factor) * settings.port_slots >> 32;
}

INLINE __u32 any_slot(__u32 ifindex)
{
    const __u32 *slot = settings.has_hotplug ? LOOK_UP(hotplug_slots, ifindex) : NULL;
    return slot ? *slot : fixed_slot(ifindex);
}

// For a device that this hook receives from or sends to.
INLINE __u32 port_slot(__u32 ifindex)
{
    return IS_XDP ? fixed_slot(ifindex) : any_slot(ifindex);
}

INLINE bool is_hotplug(const struct port *port)
{
    return !IS_XDP && settings.has_hotplug && port->device >= settings.port_slots;
}

// Right also for a hotplug port that has just left the hash map.
INLINE __u32 slot_of(const struct port *port)
{
    return is_hotplug(port) ? port->device : fixed_slot(port->ifindex);
}

INLINE void *match_prefix(void *table, __u16 instance, __u16 family, const struct address *address)
{
    struct prefix_key key = {32 + 128, instance, family, *address};
    return bpf_map_lookup_elem(table, &key);
}

INLINE void *match_ipv6(void *table, const struct address *address)
{
    return match_prefix(table, 0, 6, address);
}
