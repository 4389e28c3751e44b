// Tells by packets, and not by asking the daemon, when the measured router's BIFT has changed.
import { fromBitString, setOf, toBitString } from '../../../src/bier/bitstring.js';
import { staticBiftId } from '../../../src/bier/header.js';
import { decodeBierPacket, encodeBierPacket, PAYLOAD_TYPES } from '../../../src/bier/packet.js';
import { bierAddress } from '../../../src/lab/addresses.js';
import type { LabPort } from '../../../src/lab/topology.js';
import type { PacketSocket } from '../../../src/linux/packet-socket.js';
import { macBytes } from '../../../src/net/address.js';
import { ByteWriter } from '../../../src/net/bytes.js';
import { encodeIpPacket, ETHER_TYPES } from '../../../src/net/ip-packet.js';
import { OperatorError } from '../../../src/util/errors.js';
import { groupBy } from '../../../src/util/group-by.js';
import { MEASURED, prefixOf } from '../isis/domain.js';
import { BSL, datagram, ETHERNET_HEADER_BYTES, flowOf, SUB_DOMAIN } from '../overlay/wire.js';

const PROBE_INTERVAL_MS = 0.2;
/** Each bit may be a copy of its own, and a veth's ring holds 256. */
const BITS_PER_PROBE = 128;
const LATE_ROUNDS = 250;
const LONGEST_WAIT_MS = 20_000;

/** The far end of one of the measured router's links. */
export interface Witness {
  readonly router: number;
  readonly socket: PacketSocket;
  readonly port: LabPort;
  readonly farPort: LabPort;
  arrived(): Iterable<Buffer>;
}

export type Witnesses = readonly [Witness, ...Witness[]];
/** By BFR-id, the neighbours that may get it. */
export type FirstHops = ReadonlyMap<number, readonly number[]>;

const nothing = new Int32Array(new SharedArrayBuffer(4));

/** Timers are too coarse, and spinning would take a core from the daemon. */
function pause(): void {
  Atomics.wait(nothing, 0, 0, PROBE_INTERVAL_MS);
}

/** A BIER packet to BFR-ids of one set. Its payload carries the set's number. */
function probeFrom({ router, port, farPort }: Witness, bfrIds: readonly number[]): Buffer {
  const set = setOf(bfrIds[0] ?? 1, BSL);
  const biftId = staticBiftId(SUB_DOMAIN, BSL, set);
  const header = { biftId, ttl: 64, entropy: 0, bfirId: router, bitString: toBitString(bfrIds, BSL) };
  const outer = { source: prefixOf(router), destination: bierAddress(MEASURED), header };
  const payload = { payloadType: PAYLOAD_TYPES[4], payload: encodeIpPacket(datagram('192.0.2.1', set)) };
  const writer = new ByteWriter().bytes(macBytes(farPort.mac)).bytes(macBytes(port.mac)).u16(ETHER_TYPES[6]);
  return writer.bytes(encodeBierPacket({ ...outer, ...payload }, 'bierv6')).finish();
}

/** Each BFR-id of each copy that has arrived, with the neighbour that got it. */
function collect(neighbors: Witnesses): { bfrId: number; via: number }[] {
  return neighbors.flatMap((neighbor) =>
    [...neighbor.arrived()].flatMap((frame) => {
      const set = flowOf(frame);
      if (set === undefined) return [];
      const { header } = decodeBierPacket(frame.subarray(ETHERNET_HEADER_BYTES));
      return fromBitString(header?.bitString ?? Buffer.alloc(0), set).map((bfrId) => {
        return { bfrId, via: neighbor.router };
      });
    }),
  );
}

/** Whether each of the BFR-ids comes out once, and on a shortest path. */
export function checkOf(neighbors: Witnesses, hops: FirstHops, bfrIds: readonly number[]): () => boolean {
  const sets = groupBy(bfrIds, (bfrId) => Math.ceil(bfrId / BITS_PER_PROBE));
  const probes = Array.from(sets.values(), (set) => ({ set, frame: probeFrom(neighbors[0], set) }));
  return () =>
    probes.every(({ set, frame }) => {
      neighbors[0].socket.send(frame);
      const copies = collect(neighbors);
      // On veths a few copies are out when `send` returns. A hundred may take the kernel several rounds.
      for (let round = 0; copies.length > 0 && copies.length < set.length && round < LATE_ROUNDS; round++) {
        pause();
        copies.push(...collect(neighbors));
      }
      const right = copies.filter(({ bfrId, via }) => hops.get(bfrId)?.includes(via));
      return copies.length === set.length && new Set(right.map(({ bfrId }) => bfrId)).size === set.length;
    });
}

export function msUntil(start: () => void, condition: () => boolean): number {
  const started = performance.now();
  start();
  while (!condition()) {
    if (performance.now() - started > LONGEST_WAIT_MS) throw new OperatorError('the BIFT does not change');
    pause();
  }
  return performance.now() - started;
}
