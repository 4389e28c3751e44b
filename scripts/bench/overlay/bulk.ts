// Measures one daemon learning many flows at once. A flow counts once its probe comes out correctly, exactly
// once.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { toBitString } from '../../../src/bier/bitstring.js';
import { decodeBierPacket } from '../../../src/bier/packet.js';
import { OperatorError } from '../../../src/util/errors.js';
import { type Testbed, PATIENCE_MS } from './testbed.js';
import { BSL, datagram, ETHERNET_HEADER_BYTES, flowOf, type Wire } from './wire.js';

/** The router's BFR-id, which leaves all of set 0 to the others. */
export const OWN_BFR_ID = BSL + 1;
export const OWN_LINK_ADDRESS = '2001:db8:f:1::1';
export const DOMAIN_LINK_ADDRESS = '2001:db8:f:1::2';

const PROBES_AT_ONCE = 200;
const POLL_MS = 5;

/** The router `edge` has the host `site`. The benchmark plays `domain`, and all routers behind it. */
export function edgeLab(instance: string, settings: string, bgp = ''): string {
  return `
underlay: none
routers:
  edge:
    bfr-id: ${OWN_BFR_ID}
    routes: { to: '2001:db8::/32', via: '${DOMAIN_LINK_ADDRESS}' }
    config:
      bier: { sub-domains: [{ id: 1, static-neighbors: [{ address: '2001:db8:b::2', bfr-ids: [1-${BSL}] }] }] }
      instances: [{ name: ${instance}, ${settings} }]
      ${bgp}
  domain: { daemon: false }
hosts: [site]
links:
  - [edge, domain]
  - { nodes: [edge, site], instance: ${instance} }`;
}

export interface Probes {
  readonly from: Wire;
  readonly to: Wire;
  /** One for each flow. */
  readonly frames: readonly Buffer[];
  isRight(flow: number, frame: Buffer): boolean;
}

export interface BulkRun {
  readonly seconds: number;
  readonly cpuSeconds: number;
  readonly megabytes: number;
  readonly stallMs: number;
  /** The longest stall while the flows are withdrawn. */
  readonly clearingStallMs?: number;
}

/** Probes from the site into the domain. Each flow's BitString must hold exactly its BFR-ids. */
export function ingressProbes(site: Wire, domain: Wire, bfrIds: readonly (readonly number[])[]): Probes {
  const bitStrings = bfrIds.map((ids) => toBitString(ids, BSL));
  return {
    from: site,
    to: domain,
    frames: bfrIds.map((_, flow) => site.ipFrame(datagram(site.address, flow))),
    isRight(flow, frame) {
      const { header } = decodeBierPacket(frame.subarray(ETHERNET_HEADER_BYTES));
      return header !== undefined && bitStrings[flow]?.equals(header.bitString) === true;
    },
  };
}

/** Returns the flows whose probe fails. On veths, a frame has been forwarded by the time that `send` returns. */
function failing(probes: Probes, flows: readonly number[]): number[] {
  for (const flow of flows) probes.from.socket.send(probes.frames[flow] ?? Buffer.alloc(0));
  const verdicts = new Map<number, boolean>();
  for (const frame of probes.to.arrived()) {
    const flow = flowOf(frame);
    if (flow !== undefined) verdicts.set(flow, !verdicts.has(flow) && probes.isRight(flow, frame));
  }
  return flows.filter((flow) => !verdicts.get(flow));
}

/** Probes the flows in batches. While it waits for the daemon it probes only one flow, to add little load. */
async function untilAllWork(probes: Probes, signal: AbortSignal): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  const { length } = probes.frames;
  for (let first = 0; first < length; first += PROBES_AT_ONCE) {
    let flows = Array.from({ length: Math.min(PROBES_AT_ONCE, length - first) }, (_, index) => first + index);
    while ((flows = failing(probes, flows)).length > 0) {
      do {
        if (performance.now() > deadline)
          throw new OperatorError(`flow ${flows[0]} is not forwarded rightly`);
        await sleep(POLL_MS, undefined, { signal });
      } while (failing(probes, flows.slice(0, 1)).length > 0);
    }
    await nextTurn();
  }
}

/** The clock runs from the call of `start`. */
export async function measureBulk(testbed: Testbed, probes: Probes, start: () => void): Promise<BulkRun> {
  await testbed.rest();
  if (failing(probes, [0]).length === 0) throw new Error('a flow is forwarded before it was asked for');
  const cpuBefore = testbed.cpuSeconds();
  let seconds = NaN;
  const stallMs = await testbed.longestStall(async () => {
    const started = performance.now();
    start();
    await untilAllWork(probes, testbed.signal);
    seconds = (performance.now() - started) / 1000;
  });
  return {
    seconds,
    stallMs,
    cpuSeconds: testbed.cpuSeconds() - cpuBefore,
    megabytes: testbed.peakMegabytes(),
  };
}
