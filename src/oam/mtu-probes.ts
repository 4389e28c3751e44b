// Echo requests that want no reply. A non-BIER router that cannot forward a probe sends ICMPv6 Packet Too Big.
import { randomInt } from 'node:crypto';
import { setOf } from '../bier/bitstring.js';
import type { Birt } from '../bier/routes.js';
import { groupBy } from '../util/group-by.js';
import { REPLY_MODE } from './code-points.js';
import { Session, type SessionHost } from './session.js';

/** Several, to find a small MTU on any equal-cost path. Fewer for new tunnels: one route change may bring a thousand. */
export const PROBE_ENTROPIES = { domain: 16, newTunnels: 4 };

/** `packetLength` includes the encapsulation. */
export async function sendMtuProbes(
  host: SessionHost,
  { subDomain, bsl, routes }: Birt,
  packetLength: number,
  entropies: number,
): Promise<void> {
  const transport = { ...host.transport, replyMode: REPLY_MODE.none };
  const session = new Session({ ...host, transport }, 0, new AbortController().signal);
  const size = packetLength - transport.packetLength(0, bsl, false);
  const sets = groupBy(
    routes.map(({ bfrId }) => bfrId),
    (bfrId) => setOf(bfrId, bsl),
  );
  for (let sent = 0; sent < entropies; sent++) {
    for (const [set, bfrIds] of sets)
      await session.send({
        bits: { subDomain, bsl, set, bfrIds },
        ttl: 255,
        entropy: randomInt(2 ** 20),
        size,
      });
  }
}
