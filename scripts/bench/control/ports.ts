// How soon a router follows a veth that comes or goes among hundreds that a pattern matches.
import { closeSync, openSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { formatTable } from '../../../src/cli/table.js';
import { namespacePath } from '../../../src/lab/places.js';
import { createVeth, deleteInterface, findInterface, setFlag } from '../../../src/linux/interfaces.js';
import { inNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { PacketSocket } from '../../../src/linux/packet-socket.js';
import { tcPrograms } from '../../../src/linux/tc.js';
import { OperatorError } from '../../../src/util/errors.js';
import { show } from '../failover/show.js';
import { formatSpread, spreadOf } from '../figures.js';
import { PATIENCE_MS, Testbed } from '../overlay/testbed.js';
import { datagram, flowOf, groupOf, joinsOf, type Wire } from '../overlay/wire.js';
import { megabytesOf } from './usage.js';

const TARGET_MS = 100;
const PROBE_INTERVAL_MS = 1;
const SPACING_MS = 200;

const LAB = `
underlay: none
routers: { node: { config: { instances: [{ name: public, interfaces: [to-source, 'cali*'] }] } } }
hosts: [source, pods]
links: [[node, source], [node, pods]]`;

export interface PortsOptions {
  readonly ports: number;
  readonly repeats: number;
  readonly signal: AbortSignal;
}

/** Veths from the router into one other namespace. */
class Veths {
  private readonly node: Netlink;
  private readonly pods: Netlink;
  private readonly podsFd: number;

  constructor(private readonly testbed: Testbed) {
    this.node = this.inside('node', () => new Netlink());
    this.pods = this.inside('pods', () => new Netlink());
    this.podsFd = openSync(namespacePath(testbed.plan.name, 'pods'), 'r');
    testbed.atEnd(() => {
      for (const netlink of [this.node, this.pods]) netlink.close();
      closeSync(this.podsFd);
    });
  }

  inside<T>(node: string, action: () => T): T {
    return inNamespace(namespacePath(this.testbed.plan.name, node), action);
  }

  /** Returns the ifindexes of the two ends. */
  add(number: number): { port: number; peer: number } {
    createVeth(this.node, { ifname: `cali${number}` }, { ifname: `eth${number}`, netNsFd: this.podsFd });
    const port = findInterface(this.node, `cali${number}`)?.ifindex ?? 0;
    const peer = findInterface(this.pods, `eth${number}`)?.ifindex ?? 0;
    setFlag(this.pods, peer, 'up', true);
    setFlag(this.node, port, 'up', true);
    return { port, peer };
  }

  delete(port: number): void {
    deleteInterface(this.node, port);
  }

  isAttached(port: number): boolean {
    return this.inside('node', () => tcPrograms(port, 'ingress').length > 0);
  }
}

async function timeUntil(started: number, isDone: () => boolean | Promise<boolean>): Promise<number> {
  while (!(await isDone())) {
    if (performance.now() - started > PATIENCE_MS)
      throw new OperatorError('the router does not follow a port');
    await sleep(PROBE_INTERVAL_MS);
  }
  return performance.now() - started;
}

/** Each time runs from the first request to the kernel. */
async function comeAndGo(
  testbed: Testbed,
  veths: Veths,
  source: Wire,
  number: number,
): Promise<[number, number]> {
  const packet = source.ipFrame(datagram(source.address, number));
  const reports = joinsOf(source.address, [number]).map((records) => source.igmpFrame(records));
  const made = performance.now();
  const { port, peer } = veths.add(number);
  const socket = veths.inside('pods', () => new PacketSocket(peer));
  const comesMs = await timeUntil(made, () => {
    for (const report of reports) socket.send(report);
    source.socket.send(packet);
    for (let frame; (frame = socket.receive());) if (flowOf(frame) === number) return veths.isAttached(port);
    return false;
  }).finally(() => socket.close());
  await sleep(SPACING_MS, undefined, { signal: testbed.signal });

  const deleted = performance.now();
  veths.delete(port);
  const goesMs = await timeUntil(deleted, async () => {
    const flows = await show<{ group: string }>(testbed.plan, 'node', 'flows');
    return !flows.some(({ group }) => group === groupOf(number));
  });
  await sleep(SPACING_MS, undefined, { signal: testbed.signal });
  return [comesMs, goesMs];
}

export function portsSection({ ports, repeats, signal }: PortsOptions): Promise<object> {
  console.log(`\nA port among ${ports} that a pattern matches: median and range of ${repeats}\n`);
  return Testbed.run(LAB, signal, async (testbed) => {
    const [veths, source] = [new Veths(testbed), await testbed.wire('source')];
    const residentMegabytes = (): number => megabytesOf(testbed.pidOf('node'), 'VmRSS');
    await testbed.elections();
    const [started, emptyMegabytes] = [performance.now(), residentMegabytes()];
    const crowd = Array.from({ length: ports }, (_, number) => veths.add(number).port);
    await testbed.until('some ports are not attached', () => crowd.every((port) => veths.isAttached(port)));
    const allSeconds = (performance.now() - started) / 1000;
    await testbed.rest();

    const runs: [number, number][] = [];
    const stallMs = await testbed.longestStall(async () => {
      while (runs.length < repeats) runs.push(await comeAndGo(testbed, veths, source, ports + runs.length));
    });
    const megabytes = { empty: emptyMegabytes, full: residentMegabytes() };
    // Their namespace takes the veths along, which is sooner than the daemon could let each go.
    process.kill(testbed.pidOf('node'), 'SIGKILL');
    const rows = ['comes, and its join is served', 'goes, and its flow is removed'].map((event, index) => {
      return { event, ms: spreadOf(runs.flatMap((run) => run[index] ?? [])), targetMs: TARGET_MS };
    });
    console.log(
      formatTable(rows, {
        'A port': (row) => row.event,
        Milliseconds: (row) => formatSpread(row.ms),
        Target: (row) => row.targetMs,
        Met: (row) => row.ms.median <= row.targetMs,
      }),
    );
    console.log(
      `\nAll ${ports} at once: ${allSeconds.toFixed(1)} s. Longest stall: ${Math.round(stallMs)} ms.`,
    );
    console.log(
      `Resident: ${Math.round(megabytes.empty)} MB without them, ${Math.round(megabytes.full)} MB with them.`,
    );
    return { ports: { rows, allSeconds, stallMs, megabytes } };
  });
}
