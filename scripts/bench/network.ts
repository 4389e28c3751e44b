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
import { findInterface, type Interface } from '../../src/linux/interfaces.js';
import { enterNewNamespace, inNamespace } from '../../src/linux/namespace.js';
import { Netlink } from '../../src/linux/netlink.js';
import { writeSysctl } from '../../src/linux/sysctl.js';
import { type Neighbor, NEIGHBORS } from './traffic.js';

const CURRENT_NAMESPACE = '/proc/thread-self/ns/net';
const USUAL_MTU = 1500;

function openNewNamespace(): number {
  return inNamespace(CURRENT_NAMESPACE, () => {
    enterNewNamespace();
    return openSync(CURRENT_NAMESPACE, 'r');
  });
}

export interface Links {
  /** Of the router's interfaces. */
  readonly mtu?: number;
  /** Of each port. With one for each CPU, cores send without a shared lock, as they do on a NIC. */
  readonly queues?: number;
}

export class Network {
  /** Unique on the machine, since its NAPI thread is found by this name. */
  readonly input = `in${randomBytes(3).toString('hex')}`;
  private readonly path = `/proc/self/fd/${openNewNamespace()}`;
  private readonly netlink = this.inside(() => new Netlink());

  constructor(
    readonly neighbors: readonly Neighbor[] = NEIGHBORS,
    private readonly links: Links = {},
  ) {}

  async build(): Promise<void> {
    // No link-local addresses, so the kernel has little to say on these links.
    this.inside(() => writeSysctl('net/ipv6/conf/default/addr_gen_mode', 1));
    const { mtu = USUAL_MTU, queues = 1 } = this.links;
    const ports = [...new Map(this.neighbors.map((each) => [each.port, each])).values()];
    const veths = [
      // The generator's frames are never long, so its program needs no frags.
      { ends: ['feed', 'multiplier'], mtu: USUAL_MTU, queues: 1 },
      { ends: ['wire', this.input], mtu, queues: 1 },
      ...ports.map(({ port, sink }) => ({ ends: [port, sink], mtu, queues })),
    ];
    await this.ip([
      ...veths.map(({ ends: [end, peer], mtu, queues }) => {
        const both = `mtu ${mtu} numtxqueues ${queues} numrxqueues ${queues}`;
        return `link add ${end} ${both} type veth peer name ${peer} ${both}`;
      }),
      ...ports.map(({ port, portMac }) => `link set ${port} address ${portMac}`),
      ...ports.flatMap(({ port, bridge }) =>
        bridge
          ? [`link add ${bridge} up type bridge mcast_snooping 0`, `link set ${port} master ${bridge}`]
          : [],
      ),
    ]);
    // A veth takes redirected frames only while it has GRO or an XDP program.
    this.inside(() => setOffload(this.input, 'gro', true));
    await this.ip(['lo', ...veths.flatMap(({ ends }) => ends)].map((name) => `link set ${name} up`));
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
    return this.device(name).ifindex;
  }

  device(name: string): Interface {
    const found = findInterface(this.netlink, name);
    if (!found) throw new Error(`the rig has no interface ${name}`);
    return found;
  }
}
