// XDP runs on the members of a bond, ahead of the bond's own choices, so the programs make them. The daemon
// follows the members' state. On the tc hook the bond is a port like any other.
#pragma once
#include "lib/maps.h"

// For each device and lane, the slot of the member that transmits it: the device itself unless it is a bond,
// and NO_PORT if no member is active.
SHARED_ARRAY(lanes, __u32);
// By a member's slot, that of its master. NO_PORT while the member is inactive.
SHARED_ARRAY(masters, __u32);

INLINE bool has_bonds(void)
{
    return IS_XDP && settings.has_bonds;
}

// Whether a copy may leave by another device than its port.
INLINE bool has_stacked_ports(void)
{
    return IS_XDP && (settings.has_vlans || settings.has_bonds);
}

// A packet has one lane on all bonds, or the replication sets would multiply. The hash differs from those
// of ECMP and of the CPUs, so that the three choices are independent.
INLINE __u32 lane_of(__u32 entropy)
{
    return has_bonds() ? (mix(entropy, ~settings.ecmp_seed) >> 32) % BOND_LANES : 0;
}

INLINE __u32 member_for(__u32 device, __u32 lane)
{
    if (!has_bonds())
        return device;
    const volatile __u32 *member = LOOK_UP(lanes, device * BOND_LANES + lane);
    return member ? *member : NO_PORT;
}

// The port that a device receives for. NULL for an inactive member: a switch floods multicast to it too, and
// the bond knows whether to discard that.
INLINE struct port *receiving_port(struct port *device)
{
    if (!settings.has_members || device->role != PORT_MEMBER)
        return device;
    const volatile __u32 *master = LOOK_UP(masters, port_slot(device->ifindex));
    return master ? LOOK_UP(ports, *master) : NULL;
}
