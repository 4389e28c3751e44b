// The NICs under test move into this process's own network namespace, so no frame can reach another network.
// However the process ends, the kernel returns them, without the test's settings.
import { openSync } from 'node:fs';
import { ip } from '../../../src/lab/tools.js';
import { findInterface, listAddresses } from '../../../src/linux/interfaces.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { OperatorError } from '../../../src/util/errors.js';

/** Room for the longest frame and its encapsulation. */
export const CORE_MTU = 1600;
export const MAX_FAN_OUT = 64;

// The range for benchmarks (RFC 2544 §C.2.2).
export const SOURCE = '198.18.0.2';
export const GATEWAY = '198.18.0.1/24';
export const SINK_MAC = '02:00:00:00:b1:e2';

export const groupFor = (fanOut: number): string => `232.1.1.${fanOut}`;

function requireSpare(netlink: Netlink, name: string): void {
  const device = findInterface(netlink, name);
  if (!device?.ethernet) throw new OperatorError(`there is no Ethernet interface ${name}`);
  const hasAddress = listAddresses(netlink).some(
    ({ ifindex, address }) => ifindex === device.ifindex && !address.startsWith('fe80:'),
  );
  if (hasAddress || device.master)
    throw new OperatorError(`${name} has an address or a master; give an interface that nothing uses`);
}

export async function takeNics(names: readonly string[]): Promise<void> {
  if (process.getuid?.() !== 0) throw new OperatorError('the benchmark needs root');
  if (new Set(names).size < names.length) throw new OperatorError('give two different interfaces');
  const netlink = new Netlink();
  for (const name of names) requireSpare(netlink, name);
  netlink.close();
  const home = `/proc/self/fd/${openSync('/proc/self/ns/net', 'r')}`;
  enterNewNamespace();
  // Without an address of its own, a NIC sends nothing that would be counted as a copy.
  writeSysctl('net/ipv6/conf/default/addr_gen_mode', 1);
  const moves = names.map((name) => `link set dev ${name} netns ${process.pid}`);
  await ip(moves, home);
}
