// What the data plane would do with a packet, for echo replies.
import { type BiftEntry, buildBifts } from '../bier/bift.js';
import { setOf } from '../bier/bitstring.js';
import { type BierNeighbor, birtOf, nextHopsKey } from '../bier/routes.js';
import type { Port, Router } from '../dataplane/types.js';
import { type Address, addressBytes } from '../net/address.js';
import { internetChecksum } from '../net/checksum.js';
import type { Rib } from './rib.js';

interface Hop {
  readonly address: Address;
  readonly mtu: number;
}

export interface BiftPorts {
  readonly router: Router | undefined;
  withRole(role: 'core'): readonly Port[];
}

/** The entries of the equal-cost table that an entropy picks. */
export type BiftLookup = (
  name: { readonly subDomain: number; readonly bsl: number; readonly set: number },
  entropy: number,
) => readonly BiftEntry<Hop>[];

const GOLDEN_RATIO = 0x9e3779b97f4a7c15n;

/** As `pick_table` in bpf/forward/bift.h. A lab test of ECMP compares the two. */
function pickTable(entropy: number, prefix: Address, tables: number): number {
  const mix = (value: bigint): bigint => BigInt.asUintN(64, value * GOLDEN_RATIO);
  const hash = mix(BigInt(entropy ^ internetChecksum(addressBytes(prefix))));
  return Number(((mix(hash ^ (hash >> 32n)) >> 32n) * BigInt(tables)) >> 32n);
}

export function biftLookup(
  rib: Pick<Rib, 'bierRoutes' | 'resolver' | 'withTunnels'>,
  ports: BiftPorts,
): BiftLookup {
  return ({ subDomain, bsl, set }, entropy) => {
    const own = ports.router?.subDomains.find(({ id }) => id === subDomain);
    const length = own?.lengths.find((each) => each.bsl === bsl);
    if (!ports.router || !own || !length || set > length.maxSi) return [];
    const table = birtOf({ tables: rib.withTunnels(rib.bierRoutes.tables) }, { subDomain, bsl });
    const routes =
      table?.routes.filter(({ bfrId }) => setOf(bfrId, bsl) === set && bfrId !== own.bfrId) ?? [];
    const mtus = new Map(ports.withRole('core').map(({ name, mtu }) => [name, mtu]));
    const hopsOf = (neighbor: BierNeighbor): Hop[] =>
      rib.resolver.resolution(nextHopsKey(neighbor)).nextHops.flatMap(({ interface: port, address, mac }) => {
        const mtu = mtus.get(port);
        return mac && mtu ? { address, mtu } : [];
      });
    const bift = buildBifts({ bsl: length.bsl, routes }, set, hopsOf)[set] ?? [];
    return bift[pickTable(entropy, ports.router.prefix, bift.length)] ?? [];
  };
}
