// What bierd cannot ask a driver, as read in the sources of Linux 6.1 and 6.12. docs/start/drivers.md has the table.

export interface DriverFacts {
  /** The largest MTU at which a frame is in one buffer. */
  readonly xdpMtu?: number;
  /** It takes XDP at a larger MTU too, in Linux 6.12 if not in 6.1. */
  readonly hasFrags?: boolean;
  /** A CPU transmits for XDP on the ring with its own number, and there are as many rings as queues. */
  readonly hasRingPerCpu?: boolean;
  /** It runs XDP programs, but cannot send what they redirect. Linux 6.3 and later report that. */
  readonly lacksXdpTransmit?: boolean;
  /** What else makes it refuse a program, as a remedy. */
  readonly remedy?: string;
}

const DRIVERS: Readonly<Record<string, DriverFacts>> = {
  i40e: { xdpMtu: 3046, hasFrags: true, hasRingPerCpu: true },
  ice: { xdpMtu: 3046, hasFrags: true },
  ixgbe: { xdpMtu: 3050, remedy: 'turn SR-IOV and DCB off' },
  igb: { xdpMtu: 3046 },
  igc: { xdpMtu: 1500 },
  mlx5_core: { xdpMtu: 3498, hasFrags: true, hasRingPerCpu: true },
  bnxt_en: { xdpMtu: 3502, hasFrags: true },
  ena: { xdpMtu: 3498, remedy: 'use at most half of its queues (ethtool -L)' },
  vmxnet3: { xdpMtu: 3494 },
  hv_netvsc: { xdpMtu: 3506 },
  virtio_net: { xdpMtu: 3506, hasFrags: true, remedy: "let the host turn the guest's offloads off" },
  veth: { remedy: 'give it as many rx queues as its far end has tx queues' },
  tun: { xdpMtu: 3502 },
  ixgbevf: { lacksXdpTransmit: true },
  mlx4_en: { lacksXdpTransmit: true },
  nfp: { lacksXdpTransmit: true },
};

export function factsOf(driver: string | undefined): DriverFacts {
  return (driver !== undefined && Object.hasOwn(DRIVERS, driver) && DRIVERS[driver]) || {};
}
