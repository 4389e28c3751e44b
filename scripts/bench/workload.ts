// One job for a router: its configuration, the frame that it is sent, and the copies that it should make.
import { toBitString } from '../../src/bier/bitstring.js';
import type { Rfc8296Encapsulation } from '../../src/bier/rfc8296.js';
import type { DataplaneConfig } from '../../src/config/types.js';
import { addressBytes, type Family } from '../../src/net/address.js';
import type { Links } from './network.js';
import { type Rotation, tableOf } from './rotation.js';
import * as traffic from './traffic.js';
import { type Neighbor, ROUTER, SOURCE, SUB_DOMAIN, TTL, UPSTREAM } from './traffic.js';

export interface Shape extends Links {
  readonly role: 'transit' | 'ingress' | 'egress';
  readonly ports: number;
  readonly bsl: number;
  /** The length of the IPv4 packet that is carried. */
  readonly payloadBytes: number;
  /** By default the ports share the set. */
  readonly idsPerNeighbor?: number;
  /** Which of a neighbour's BFR-ids are set. */
  readonly bits: 'odd' | 'first' | 'all';
  /** How many flows an edge router holds, if more than those in use. */
  readonly flows?: number;
  /** The number of output sets that alternate, packet by packet. Only for transit at BSL 256 and fan-out 8. */
  readonly outputSets?: number;
  /** If absent, BIERv6. */
  readonly rfc8296?: Rfc8296Encapsulation;
  /** Over MPLS: every neighbour is behind a tunnel of this family. */
  readonly tunnel?: Family;
  /** The payload has a UDP checksum. */
  readonly hasChecksum?: boolean;
  /** The router also serves an idle sub-domain over MPLS, with the longest BitStrings. */
  readonly hasSecondDomain?: boolean;
  readonly mode: DataplaneConfig['mode'];
  /** The CPUs that the input's one queue is spread over. */
  readonly cpus?: readonly number[];
  /**
   * Only for transit. By default each neighbour has a port. `one-port` puts them all on the first, and `vlans`
   * on a VLAN each of the first. `bridged` puts the last one's port in a bridge, which cannot do XDP.
   */
  readonly wiring?: 'one-port' | 'vlans' | 'bridged';
  /** What changes packet by packet. Only at one fan-out. */
  readonly rotation?: Rotation;
}

export const USUAL_SHAPE: Shape = {
  role: 'transit',
  ports: traffic.PORTS,
  bsl: traffic.BSL,
  payloadBytes: traffic.SMALL_BYTES,
  bits: 'odd',
  mode: 'xdp',
};

/** The number of flows that alternate, run by run, at each fan-out. */
const ACTIVE_FLOWS = 4;
export const ROTATION_FAN_OUT = 8;
const INGRESS_TTL = 255;
const FIRST_VLAN = 101;

const groupOf = (fanOut: number, turn: number): string => `232.1.${fanOut}.${1 + (turn % ACTIVE_FLOWS)}`;

const rotatingGroup = (variant: number): string => `232.128.${variant >> 8}.${variant & 0xff}`;

function wire(neighbors: readonly Neighbor[], wiring: Shape['wiring']): readonly Neighbor[] {
  const [first] = neighbors;
  if (!wiring || !first) return neighbors;
  const { port, sink, portMac } = first;
  return neighbors.map((each, index) => {
    if (wiring === 'bridged') return index === neighbors.length - 1 ? { ...each, bridge: 'bridge1' } : each;
    return { ...each, port, sink, portMac, ...(wiring === 'vlans' && { vlan: FIRST_VLAN + index }) };
  });
}

/** The entropy that the BPF ingress code computes for a flow. */
function entropyOf(group: string): number {
  const mix = (hash: bigint, value: bigint): bigint =>
    BigInt.asUintN(64, (hash ^ (hash >> 32n) ^ value) * 0x9e3779b97f4a7c15n);
  const [source = 0n, destination = 0n] = [SOURCE, group].map((each) =>
    BigInt(addressBytes(each).readUInt32LE()),
  );
  return Number([source, destination, 0n, 0n, 0n].reduce(mix, 0n) >> 44n) || 1;
}

export interface Frames {
  readonly input: Buffer;
  readonly copies: Map<Neighbor, Buffer>;
}

export class Workload {
  readonly neighbors: readonly Neighbor[];
  /** The BitStrings that the generator rotates through. Empty if it always sends the same. */
  readonly bitStrings: readonly Buffer[];
  private readonly outputSets: readonly (readonly Neighbor[])[];
  /** The router's own BFR-id: the first of set 1. */
  private readonly bfrId: number;

  constructor(
    readonly shape: Shape,
    private readonly fanOuts: readonly number[],
  ) {
    const { ports, bsl, idsPerNeighbor = bsl / ports, outputSets = 0 } = shape;
    this.neighbors = wire(traffic.neighborsOf(ports, idsPerNeighbor, bsl, shape.tunnel), shape.wiring);
    this.bfrId = bsl + 1;
    const sets: Neighbor[][] = [];
    // An odd step visits every 16-bit mask once, in a scattered order.
    for (let mask = 0xff; sets.length < outputSets; mask = (mask + 40503) & 0xffff) {
      const chosen = this.neighbors.filter((_, index) => mask & (1 << index));
      if (chosen.length === ROTATION_FAN_OUT) sets.push(chosen);
    }
    this.outputSets = sets;
    this.bitStrings = sets.map((set) => toBitString(this.receiversBehind(set), bsl));
  }

  configuration(input: string): object {
    const { role, bsl, rfc8296, hasSecondDomain, mode, cpus, tunnel } = this.shape;
    const ends = tunnel && traffic.TUNNEL_ENDS[tunnel];
    const ports = [...new Set(this.neighbors.map(traffic.interfaceOf))];
    const routed = role === 'egress' ? [] : this.neighbors.filter(({ bfrIds }) => bfrIds.length > 0);
    const subDomain = {
      id: SUB_DOMAIN,
      ...(role !== 'transit' && { 'bfr-id': this.bfrId }),
      bsl,
      ...(rfc8296 ? { encapsulation: rfc8296 } : { address: ROUTER.address }),
      ...(tunnel && { tunnel: 'udp' }),
      'static-neighbors': [
        ...routed,
        ...(ends && role !== 'ingress' ? [{ address: ends.upstream, bfrIds: [bsl + 2] }] : []),
      ].map(({ address, bfrIds }) => ({ address, 'bfr-ids': bfrIds })),
    };
    const interfaces = { transit: [input, ...ports], ingress: ports, egress: [input] }[role];
    const second = hasSecondDomain ? [{ id: SUB_DOMAIN + 1, encapsulation: 'mpls', bsl: 4096 }] : [];
    const bier = { prefix: ends?.router ?? ROUTER.prefix, interfaces, 'sub-domains': [subDomain, ...second] };
    const router = { bier, dataplane: { mode, ...(cpus && { cpus }) } };
    if (role === 'transit') return router;
    const edge = role === 'ingress' ? this.sending(input) : this.receiving(ports);
    return { ...router, instances: [{ name: 'public', 'sub-domain': SUB_DOMAIN, ...edge }] };
  }

  /** With a rotation, these are its first variant. */
  frames(fanOut: number, turn: number): Frames {
    return this.shape.rotation ? this.variant(fanOut, 0) : this.framesOf(fanOut, groupOf(fanOut, turn));
  }

  /** The generator's table for the rotation. Empty without one. */
  rotationTable(): Buffer[] {
    const { rotation } = this.shape;
    if (!rotation) return [];
    return tableOf(rotation, (number) => {
      const { input, copies } = this.variant(1, number);
      return { input, copy: Buffer.concat([...copies.values()]) };
    });
  }

  private variant(fanOut: number, number: number): Frames {
    const group = rotatingGroup(number);
    return this.framesOf(
      fanOut,
      group,
      this.shape.rotation?.of === 'entropies' ? entropyOf(group) : undefined,
    );
  }

  /** `entropy` is that of a packet in transit. */
  private framesOf(fanOut: number, group: string, entropy?: number): Frames {
    const { role, bsl, rfc8296, payloadBytes: bytes, tunnel, hasChecksum } = this.shape;
    const ends = tunnel && traffic.TUNNEL_ENDS[tunnel];
    const chosen =
      this.outputSets.length > 0 ? [...new Set(this.outputSets.flat())] : this.neighbors.slice(0, fanOut);
    const [sent, routed] = [
      { group, bytes, ttl: TTL, hasChecksum },
      { group, bytes, ttl: TTL - 1, hasChecksum },
    ];
    const arriving = (bfrIds: number[]): Buffer => {
      const carried = { bfrIds, bsl, rfc8296, entropy, payload: traffic.ipPacket(sent) };
      const frame = traffic.bierFrame(traffic.FROM_UPSTREAM, carried);
      return ends ? traffic.inTunnel(frame, ends.upstream, ends.router) : frame;
    };
    const copies = (frameFor: (neighbor: Neighbor) => Buffer): Map<Neighbor, Buffer> =>
      new Map(chosen.map((neighbor) => [neighbor, traffic.tagged(frameFor(neighbor), neighbor.vlan)]));
    const leaving = (ttl: number, fields: Omit<traffic.Carried, 'bfrIds' | 'bsl'>): Map<Neighbor, Buffer> =>
      copies((to) => {
        const carried = { bfrIds: this.receiversBehind([to]), bsl, rfc8296, ...fields };
        const frame = traffic.bierFrame(traffic.hopTo(to, ttl), carried);
        return ends ? traffic.inTunnel(frame, ends.router, to.address) : frame;
      });

    if (role === 'transit') {
      return {
        input: arriving(this.receiversBehind(chosen)),
        copies: leaving(TTL - 1, { entropy, payload: traffic.ipPacket(sent) }),
      };
    }
    if (role === 'egress') {
      return {
        input: arriving([this.bfrId]),
        copies: copies(({ portMac }) => traffic.multicastFrame(portMac, routed)),
      };
    }
    const imposed = { source: ROUTER.prefix, bfirId: this.bfrId, entropy: entropyOf(group) };
    return {
      input: traffic.multicastFrame(UPSTREAM.mac, sent),
      copies: leaving(INGRESS_TTL, { ...imposed, payload: traffic.ipPacket(routed) }),
    };
  }

  private receiversBehind(neighbors: readonly Neighbor[]): number[] {
    if (this.shape.bits === 'odd') return traffic.oddIdsOf(neighbors);
    return neighbors.flatMap(({ bfrIds }) => bfrIds.slice(0, this.shape.bits === 'first' ? 1 : undefined));
  }

  private activeFlows(): { group: string; outputs: readonly Neighbor[] }[] {
    const { rotation } = this.shape;
    return this.fanOuts.flatMap((fanOut) =>
      Array.from({ length: rotation?.variants ?? ACTIVE_FLOWS }, (_, turn) => {
        const group = rotation ? rotatingGroup(turn) : groupOf(fanOut, turn);
        return { group, outputs: this.neighbors.slice(0, fanOut) };
      }),
    );
  }

  private sending(input: string): object {
    const flows = this.activeFlows().map(({ group, outputs }) => {
      return { source: SOURCE, group, 'bfr-ids': this.receiversBehind(outputs) };
    });
    for (let index = 0; flows.length < (this.shape.flows ?? 0); index++) {
      const group = `232.${2 + (index >> 16)}.${(index >> 8) & 0xff}.${index & 0xff}`;
      flows.push({ source: SOURCE, group, 'bfr-ids': [1 + (index % this.shape.bsl)] });
    }
    return { interfaces: [input], 'static-flows': flows };
  }

  private receiving(ports: readonly string[]): object {
    const joins = this.activeFlows().flatMap(({ group, outputs }) =>
      outputs.map(({ port }) => ({ source: SOURCE, group, interface: port })),
    );
    return { interfaces: ports, 'static-joins': joins, 'static-roots': [`${UPSTREAM.prefix}/128`] };
  }
}
