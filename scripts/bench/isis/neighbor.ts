// One neighbour of the measured router: enough of IS-IS to hold an adjacency and to flood reliably.
import { setTimeout as sleep } from 'node:timers/promises';
import { openPacketSocket } from '../../../src/lab/capture.js';
import { namespacePath } from '../../../src/lab/places.js';
import { runTool } from '../../../src/lab/tools.js';
import type { LabPort } from '../../../src/lab/topology.js';
import type { PacketSocket } from '../../../src/linux/packet-socket.js';
import type { Address } from '../../../src/net/address.js';
import { OperatorError } from '../../../src/util/errors.js';
import { seal } from '../../../src/underlay/isis/packet/authentication.js';
import { ALL_ROUTERS, NLPID_IPV6, PDU } from '../../../src/underlay/isis/packet/code-points.js';
import { decodeFrame, encodeFrame } from '../../../src/underlay/isis/packet/frame.js';
import { decodeHelloContent, encodeHelloContent } from '../../../src/underlay/isis/packet/hello.js';
import { type LspId, nodeId } from '../../../src/underlay/isis/packet/ids.js';
import { decodePdu, LSP_OFFSET, readLspSummary } from '../../../src/underlay/isis/packet/pdu.js';
import type { LspSummary, P2pHello } from '../../../src/underlay/isis/packet/pdu.js';
import { decodeLspEntries, encodeLspEntries } from '../../../src/underlay/isis/packet/snp.js';
import { ByteReader } from '../../../src/net/bytes.js';
import { waitFor } from '../../../src/lab/tasks.js';
import { type Testbed, PATIENCE_MS } from '../overlay/testbed.js';
import { AREA, MEASURED, NEIGHBORS, systemIdOf } from './domain.js';

const HOLDING_TIME = 600;
const PDU_TYPE_OFFSET = 4;
const ENTRIES_PER_PSNP = 75;
const PSNP_INTERVAL_MS = 100;
const BURST_INTERVAL_MS = 10;
const RETRANSMIT_MS = 5000;

const summaryOf = (lsp: Buffer): LspSummary =>
  readLspSummary(new ByteReader(lsp.subarray(LSP_OFFSET.lifetime)));

/** The real router is `measured`. It runs bierd if it has `settings`. */
export function starLab(settings = 'daemon: false'): string {
  return `
underlay: none
routers:
  measured: { bfr-id: ${MEASURED}, ${settings} }
${NEIGHBORS.map((router) => `  r${router}: { daemon: false }`).join('\n')}
links: [${NEIGHBORS.map((router) => `[measured, r${router}]`).join(', ')}]`;
}

async function linkLocalOf(testbed: Testbed, port: LabPort): Promise<Address> {
  const args = ['-6', 'address', 'show', 'dev', port.interface, 'scope', 'link'];
  const namespace = namespacePath(testbed.plan.name, port.node);
  let address: Address | undefined;
  await testbed.until(`${port.node} has no link-local address`, async () => {
    address = /fe80:[\da-f:]+/.exec(await runTool('ip', args, { namespace }))?.[0];
    return address !== undefined;
  });
  return address ?? '';
}

export class Neighbor {
  private isUp = false;
  private readonly toAcknowledge: LspSummary[] = [];
  private readonly unacknowledged = new Map<LspId, Buffer>();

  /** All neighbours of a `starLab`, once their adjacencies are up. `start` is called when they listen. */
  static async meet(testbed: Testbed, start?: () => Promise<void>): Promise<[Neighbor, ...Neighbor[]]> {
    const [first, ...others] = await Promise.all(NEIGHBORS.map((router) => Neighbor.open(testbed, router)));
    if (!first) throw new Error('the lab has no neighbours');
    await start?.();
    await testbed.until('an adjacency is not up', () => [first, ...others].every(({ isUp }) => isUp));
    return [first, ...others];
  }

  private static async open(testbed: Testbed, router: number): Promise<Neighbor> {
    const [far, port] = testbed.plan.links.find(({ ports }) => ports[1]?.node === `r${router}`)?.ports ?? [];
    if (!far || !port) throw new Error(`r${router} has no link`);
    const address = await linkLocalOf(testbed, port);
    const socket = await openPacketSocket({ lab: testbed.plan.name, ...port }, false);
    const neighbor = new Neighbor(router, socket, port, far, address);
    const timer = setInterval(() => neighbor.acknowledge(), PSNP_INTERVAL_MS);
    testbed.atEnd(() => {
      clearInterval(timer);
      socket.close();
    });
    return neighbor;
  }

  private constructor(
    readonly router: number,
    readonly socket: PacketSocket,
    readonly port: LabPort,
    readonly farPort: LabPort,
    private readonly linkLocal: Address,
  ) {
    socket.listen((frame) => this.hear(frame));
    this.sayHello();
  }

  frameOf(pdu: Buffer): Buffer {
    return encodeFrame({ destination: ALL_ROUTERS, source: this.port.mac, pdu });
  }

  /** Retransmits until every LSP is acknowledged. */
  async flood(lsps: readonly Buffer[], perBurst: number, signal: AbortSignal): Promise<void> {
    for (const lsp of lsps) this.unacknowledged.set(summaryOf(lsp).id, this.frameOf(lsp));
    const deadline = performance.now() + PATIENCE_MS;
    do {
      if (performance.now() > deadline) throw new OperatorError('the router does not acknowledge LSPs');
      for (const [index, frame] of [...this.unacknowledged.values()].entries()) {
        this.socket.send(frame);
        if ((index + 1) % perBurst === 0) await sleep(BURST_INTERVAL_MS, undefined, { signal });
      }
    } while (!(await waitFor(() => this.unacknowledged.size === 0, RETRANSMIT_MS, signal)));
  }

  /** Yields the queued frames, except IS-IS PDUs, which it handles. */
  *arrived(): Generator<Buffer> {
    for (let frame; (frame = this.socket.receive());) if (!this.hear(frame)) yield frame;
  }

  private hear(frame: Buffer): boolean {
    const bytes = decodeFrame(frame)?.pdu;
    if (!bytes) return false;
    if (bytes[PDU_TYPE_OFFSET] === PDU.lsp[2]) this.toAcknowledge.push(summaryOf(bytes));
    else {
      const { pdu } = decodePdu(bytes);
      if (pdu.kind === 'p2p-hello') this.sayHello(pdu);
      for (const { id } of pdu.kind === 'psnp' ? decodeLspEntries(pdu.tlvs) : [])
        this.unacknowledged.delete(id);
    }
    return true;
  }

  /** The three-way handshake of RFC 5303. After the first hello, one is sent in answer to each of the router's. */
  private sayHello(heard?: P2pHello): void {
    const theirs = heard && decodeHelloContent(heard.tlvs).threeWay;
    this.isUp = theirs?.state === 'up';
    const state = !theirs ? 'down' : theirs.state === 'down' ? 'initializing' : 'up';
    const tlvs = encodeHelloContent({
      areas: [AREA],
      protocols: [NLPID_IPV6],
      addresses: [this.linkLocal],
      topologies: [],
      neighbors: [],
      threeWay: { state, circuitId: 1, neighbor: heard?.source, neighborCircuitId: theirs?.circuitId },
    });
    const header = { source: systemIdOf(this.router), holdingTime: HOLDING_TIME, circuitId: 1 };
    this.socket.send(this.frameOf(seal({ kind: 'p2p-hello', levels: [2], ...header, tlvs }, [])));
  }

  private acknowledge(): void {
    const source = nodeId(systemIdOf(this.router));
    while (this.toAcknowledge.length > 0) {
      const tlvs = encodeLspEntries(this.toAcknowledge.splice(0, ENTRIES_PER_PSNP));
      this.socket.send(this.frameOf(seal({ kind: 'psnp', level: 2, source, tlvs }, [])));
    }
  }
}
