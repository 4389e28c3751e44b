// What the data plane would do with a packet, for echo replies.
import { buildBifts } from '../bier/bift.js';
import { setOf } from '../bier/bitstring.js';
import type { BierNeighbor } from '../bier/routes.js';
import { type Address, addressBytes } from '../net/address.js';
import { internetChecksum } from '../net/checksum.js';
import type { ForwardingEntry, LocalRouter } from '../oam/router.js';
import type { Core } from '../daemon/context/context.js';

const GOLDEN_RATIO = 0x9e3779b97f4a7c15n;

/** As `pick_table` in bpf/forward/bift.h. The lab of equal-cost paths fails if the two part. */
function pickTable(entropy: number, prefix: Address, tables: number): number {
  const mix = (value: bigint): bigint => BigInt.asUintN(64, value * GOLDEN_RATIO);
  const hash = mix(BigInt(entropy ^ internetChecksum(addressBytes(prefix))));
  return Number(((mix(hash ^ (hash >> 32n)) >> 32n) * BigInt(tables)) >> 32n);
}

export function biftLookup({ ports, tables }: Core): LocalRouter['bift'] {
  return ({ subDomain, bsl, set }, entropy): readonly ForwardingEntry[] => {
    const own = ports.router?.subDomains.find(({ id }) => id === subDomain);
    const length = own?.lengths.find((each) => each.bsl === bsl);
    if (!ports.router || !own || !length || set > length.maxSi) return [];
    const table = tables.routes.tables.find((each) => each.subDomain === subDomain && each.bsl === bsl);
    const routes =
      table?.routes.filter(({ bfrId }) => setOf(bfrId, bsl) === set && bfrId !== own.bfrId) ?? [];
    const mtus = new Map(ports.withRole('core').map(({ name, mtu }) => [name, mtu]));
    const hopsOf = (neighbor: BierNeighbor): { address: Address; mtu: number }[] =>
      tables.resolver.resolution(neighbor.address).nextHops.flatMap(({ interface: port, address, mac }) => {
        const mtu = mtus.get(port);
        return mac && mtu ? { address, mtu } : [];
      });
    const bift = buildBifts({ bsl: length.bsl, routes }, set, hopsOf)[set] ?? [];
    return bift[pickTable(entropy, ports.router.prefix, bift.length)] ?? [];
  };
}
