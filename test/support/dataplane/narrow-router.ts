// A router, BFR-id 1, whose ports have many MTUs, and the frames of any encapsulation that it takes and sends.
import { afterAll, beforeAll } from 'vitest';
import { toBitString } from '../../../src/bier/bitstring.js';
import { encapsulationOverhead, headerLength, isRfc8296, staticBiftId } from '../../../src/bier/header.js';
import { encodeRfc8296Packet, RFC8296_ETHER_TYPES, PROTO } from '../../../src/bier/rfc8296.js';
import { everyLabelRoot } from '../../../src/bier/roots.js';
import { parsePrefix } from '../../../src/net/address.js';
import { fragmentsOf } from '../fragments.js';
import { rig, ROOT, UPSTREAM_MAC } from './edge-router.js';
import { bier, ethernet, hex } from './frames.js';
import { ADDRESS, instance, neighbor, neighborMac, PREFIX, subDomain } from './rig.js';

export const JUMBO = rig.mode === 'tc' ? 9000 : 3400;
export const ENTROPY = 0x12345;
const VLANS = [7, 8];
const LABEL = 600;
const MPLS_MULTICAST = 0x8848;

/** By BFR-id. 3 and 4 share a link. */
export const NEIGHBORS = {
  2: { port: 'core' },
  3: { port: 'narrow' },
  4: { port: 'narrow', php: true },
  5: { port: 'wide' },
};

export function useNarrowRouter() {
  beforeAll(() => {
    for (const [name, mtu] of Object.entries({ wide: JUMBO, core: 1500, narrow: 1300 }))
      rig.addPort(name, 'core', { mtu, tags: VLANS });
    for (const [name, mtu] of Object.entries({ jumbo: JUMBO, lan: 1500, thin: 576, tiny: 68 }))
      rig.addPort(name, 'access', { instance: 'public', mtu, tags: VLANS });
    rig.addPort('host', 'host', { instance: 'public' }).outerMtu = 1400;
  });
  afterAll(() => rig.close());
}

/** The fragments, none longer than `room`, of a packet that has none of IPv6's later extension headers. */
export function cutTo(room, packet, id = packet.readUInt16BE(4)) {
  if (packet.length <= room) return [packet];
  const headers = fragmentsOf(packet, 8)[0].length - 8;
  return fragmentsOf(packet, (room - headers) & ~7, id);
}

export class Domain {
  labelled;
  overhead;

  constructor(
    public encapsulation = 'bierv6',
    public bsl = 256,
    labelled = false,
  ) {
    this.labelled = labelled;
    this.overhead = encapsulationOverhead(bsl, encapsulation, labelled);
  }

  /** The longest payload that the link to a neighbour takes. */
  roomTo(bfrId) {
    const { port, php } = NEIGHBORS[bfrId];
    return rig.ports[port].mtu - this.overhead + (php ? headerLength(this.bsl, this.encapsulation) : 0);
  }

  async start(flows, { maxPayload = 1500 - this.overhead, ...fields } = {}) {
    const { encapsulation, bsl } = this;
    const address = isRfc8296(encapsulation) ? undefined : ADDRESS;
    const dataplane = await rig.start({
      subDomains: [subDomain({ encapsulation, address, lengths: [{ bsl, maxSi: 0 }] })],
      instances: [instance({ bsl, maxPayload, labels: this.labelled ? { 4: LABEL, 6: LABEL } : undefined })],
      alwaysFragment: true,
      ...fields,
    });
    const neighbors = Object.entries(NEIGHBORS).map(([bfrId, each]) => ({ bfrId: Number(bfrId), ...each }));
    const routes = neighbors.map(({ bfrId, php = false }) => ({
      bfrId,
      neighbors: [neighbor(bfrId, { php })],
    }));
    const hops = neighbors.map(({ bfrId, port }) => [
      neighbor(bfrId).address,
      [{ port, mac: neighborMac(bfrId) }],
    ]);
    dataplane.setRoutes([{ subDomain: 1, bsl, routes }], new Map(hops));
    const roots = address
      ? parsePrefix('2001:db8::/112')
      : everyLabelRoot(1, this.labelled ? LABEL : undefined);
    dataplane.setRoots([{ prefix: roots, instance: 'public' }]);
    for (const flow of flows) dataplane.setFlow({ instance: 'public', bfrIds: [], ports: [], ...flow });
  }

  /** As it comes in on `wide`. */
  arriving(bfrIds, payload) {
    const fields = {
      bfrIds,
      payload,
      ttl: 64,
      source: ROOT,
      destination: ADDRESS,
      bfirId: 9,
      entropy: ENTROPY,
    };
    return this.frame(rig.ports.wide.mac, UPSTREAM_MAC, fields);
  }

  forwarded(bfrId, payload) {
    return this.toNeighbor(bfrId, { payload, ttl: 63, source: ROOT, bfirId: 9, entropy: ENTROPY });
  }

  imposed(bfrId, payload, entropy) {
    return this.toNeighbor(bfrId, { payload, ttl: 255, source: PREFIX, bfirId: 1, entropy });
  }

  private toNeighbor(bfrId, fields) {
    const { port, php } = NEIGHBORS[bfrId];
    const header = { ...fields, bfrIds: php ? undefined : [bfrId], destination: neighbor(bfrId).address };
    return [port, this.frame(neighborMac(bfrId), rig.ports[port].mac, header)];
  }

  private frame(to, from, fields) {
    const { encapsulation, bsl, labelled } = this;
    if (!isRfc8296(encapsulation))
      return ethernet(to, from, bier({ ...fields, hopLimit: fields.ttl, encapsulation, bsl }));
    const inner = fields.payload;
    const payload = labelled ? Buffer.concat([hex(`00${LABEL.toString(16)}1ff`), inner]) : inner;
    if (!fields.bfrIds) return ethernet(to, from, payload, labelled ? MPLS_MULTICAST : undefined);
    const header = {
      ...fields,
      biftId: staticBiftId(1, bsl, 0),
      proto: labelled ? PROTO['mpls-upstream'] : inner[0] >> 4 === 4 ? PROTO.ipv4 : PROTO.ipv6,
      bitString: toBitString(fields.bfrIds, bsl),
    };
    const packet = encodeRfc8296Packet({ header, payload }, encapsulation);
    return ethernet(to, from, packet, RFC8296_ETHER_TYPES[encapsulation]);
  }
}
