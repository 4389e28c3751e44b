// The veths around one contender:
//
//   feed ── multiplier   wire ── input [contender] port1..16 ── sink1..16
//                 └─ XDP ─┘
//
// Their namespace has no name, so it goes with this process, however that ends.
import { randomBytes } from 'node:crypto';
import { openSync } from 'node:fs';
import { ip } from '../../src/lab/tools.js';
import { setOffload } from '../../src/linux/ethtool.js';
import { findInterface } from '../../src/linux/interfaces.js';
import { enterNewNamespace, inNamespace } from '../../src/linux/namespace.js';
import { Netlink } from '../../src/linux/netlink.js';
import { writeSysctl } from '../../src/linux/sysctl.js';
import { type Neighbor, NEIGHBORS } from './traffic.js';

const CURRENT_NAMESPACE = '/proc/thread-self/ns/net';

function openNewNamespace(): number {
  return inNamespace(CURRENT_NAMESPACE, () => {
    enterNewNamespace();
    return openSync(CURRENT_NAMESPACE, 'r');
  });
}

export class Network {
  /** Unique on the machine, since its NAPI thread is found by this name. */
  readonly input = `in${randomBytes(3).toString('hex')}`;
  private readonly path = `/proc/self/fd/${openNewNamespace()}`;
  private readonly netlink = this.inside(() => new Netlink());

  constructor(readonly neighbors: readonly Neighbor[] = NEIGHBORS) {}

  async build(): Promise<void> {
    // No link-local addresses, so the kernel has little to say on these links.
    this.inside(() => writeSysctl('net/ipv6/conf/default/addr_gen_mode', 1));
    const veths = [
      ['feed', 'multiplier'],
      ['wire', this.input],
      ...this.neighbors.map(({ port, sink }) => [port, sink]),
    ];
    const queues = 'numtxqueues 1 numrxqueues 1';
    await this.ip([
      ...veths.map(([end, peer]) => `link add ${end} ${queues} type veth peer name ${peer} ${queues}`),
      ...this.neighbors.map(({ port, portMac }) => `link set ${port} address ${portMac}`),
    ]);
    // A veth takes redirected frames only while it has GRO or an XDP program.
    this.inside(() => setOffload(this.input, 'gro', true));
    await this.ip(['lo', ...veths.flat()].map((name) => `link set ${name} up`));
  }

  /** The next comparison must not share the machine with these interfaces' threads. */
  async remove(): Promise<void> {
    await this.ip([`link set ${this.input} down`]).catch(() => undefined);
    this.netlink.close();
  }

  inside<T>(action: () => T): T {
    return inNamespace(this.path, action);
  }

  ip(commands: readonly string[]): Promise<void> {
    return ip(commands, this.path);
  }

  ifindex(name: string): number {
    const found = findInterface(this.netlink, name);
    if (!found) throw new Error(`the rig has no interface ${name}`);
    return found.ifindex;
  }
}
