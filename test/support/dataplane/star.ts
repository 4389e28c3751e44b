// A router whose neighbours are given by number, and what its copies say.
import { fromBitString } from '../../../src/bier/bitstring.js';
import { decodeBierPacket } from '../../../src/bier/packet.js';
import { bier, ethernet, ip } from './frames.js';
import { ADDRESS, neighbor, neighborMac } from './rig.js';

export const FLOW = { source: '198.51.100.2', group: '232.1.1.1' };

/** `routes` gives each BFR-id its neighbours' numbers, and `ports` each neighbour its ports. */
export function setRoutes(rig, routes, ports) {
  const rows = Object.entries(routes).map(([bfrId, numbers]) => ({
    bfrId: Number(bfrId),
    neighbors: [numbers].flat().map((number) => neighbor(number)),
  }));
  const hops = Object.entries(ports).map(([number, names]) => [
    neighbor(Number(number)).address,
    [names].flat().map((port) => ({ port, mac: neighborMac(Number(number)) })),
  ]);
  rig.dataplane.setRoutes([{ subDomain: 1, bsl: 256, routes: rows }], new Map(hops));
}

export function transitFrame(rig, bfrIds, fields = {}) {
  const packet = bier({ source: '2001:db8::9', destination: ADDRESS, bfrIds, payload: ip(FLOW), ...fields });
  return ethernet(rig.ports.core0.mac, neighborMac(0x999), packet);
}

export function copiesIn(out) {
  return Object.entries(out).flatMap(([port, frames]) =>
    frames.map((frame) => {
      const { destination, header } = decodeBierPacket(frame.subarray(14));
      const bfrIds = fromBitString(header.bitString, header.biftId & 0xff);
      return {
        port,
        frame,
        to: parseInt(destination.split(':').at(-1), 16),
        entropy: header.entropy,
        bfrIds,
      };
    }),
  );
}
