// Another program fills the kernel's table. Then one source after another gets a host route, as a pod does.
import { setTimeout as sleep } from 'node:timers/promises';
import { namespacePath } from '../../../src/lab/places.js';
import { ip } from '../../../src/lab/tools.js';
import { findInterface } from '../../../src/linux/interfaces.js';
import { inNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { addRoute } from '../../../src/linux/routes.js';
import { hostPrefix } from '../../../src/net/address.js';
import { timeFirstPacket } from './joins.js';
import { Testbed } from './testbed.js';
import { datagram, joinsOf } from './wire.js';

const LAB = `
routers: [a, b]
hosts: [source, viewer]
links: [[a, source], [a, viewer], [a, b]]`;
const NEXT_HOPS = { core: 'via inet6 fe80::2 dev to-b', access: 'via 10.0.1.2' };
const RTPROT_BOOT = 3;
const SOURCES = 21;
const SPACING_MS = 100;

export interface TableCase {
  readonly routes: number;
  readonly through: keyof typeof NEXT_HOPS;
}

export interface TableRun {
  /** From each host route to the source's first packet. */
  readonly routesMs: number[];
  /** While the table is filled, and until the daemons rest. */
  readonly cpuSeconds: number;
  readonly megabytes: number;
  readonly stallMs: number;
}

export function measureRpf({ routes, through }: TableCase, signal: AbortSignal): Promise<TableRun> {
  return Testbed.run(LAB, signal, async (testbed) => {
    const namespace = namespacePath(testbed.plan.name, 'a');
    const [source, viewer] = [await testbed.wire('source'), await testbed.wire('viewer')];
    const netlink = inNamespace(namespace, () => new Netlink());
    testbed.atEnd(() => netlink.close());
    const path = { ifindex: findInterface(netlink, 'to-source')?.ifindex ?? 0 };
    const table = Array.from({ length: routes }, (_, index) => {
      const network = `${20 + (index >> 16)}.${(index >> 8) & 0xff}.${index & 0xff}.0/24`;
      return `route add ${network} ${NEXT_HOPS[through]} proto bird`;
    });
    await testbed.elections();
    const before = testbed.cpuSeconds();
    const fillingStallMs = await testbed.longestStall(() => ip(table, namespace));
    const cpuSeconds = testbed.cpuSeconds() - before;
    const routesMs: number[] = [];
    const stallMs = await testbed.longestStall(async () => {
      for (let flow = 0; flow < SOURCES; flow++) {
        const address = `10.244.0.${flow + 1}`;
        for (const records of joinsOf(address, [flow])) viewer.socket.send(viewer.igmpFrame(records));
        await sleep(SPACING_MS, undefined, { signal });
        const key = { prefix: hostPrefix(address), protocol: RTPROT_BOOT, metric: 0 };
        const packet = source.ipFrame(datagram(address, flow));
        routesMs.push(timeFirstPacket(source, packet, viewer, () => addRoute(netlink, key, [path])));
      }
    });
    return {
      routesMs,
      cpuSeconds,
      megabytes: testbed.peakMegabytes(),
      stallMs: Math.max(stallMs, fillingStallMs),
    };
  });
}
