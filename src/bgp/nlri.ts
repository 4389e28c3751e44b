import { formatPrefix, type Address, type Prefix } from '../net/address.js';
import type { RouteDistinguisher } from '../net/vpn-identifiers.js';

export interface PrefixNlri {
  readonly type: 'prefix';
  readonly prefix: Prefix;
}

export interface VpnNlri {
  readonly type: 'vpn';
  readonly rd: RouteDistinguisher;
  readonly prefix: Prefix;
  /** Not part of the route's key. SAFI 129 carries no label. */
  readonly label?: number;
}

/** MCAST-VPN route type 1 (RFC 6514 §4). */
export interface IntraAsIPmsi {
  readonly type: 'intra-as-i-pmsi';
  readonly rd: RouteDistinguisher;
  readonly originator: Address;
}

/** Type 2. */
export interface InterAsIPmsi {
  readonly type: 'inter-as-i-pmsi';
  readonly rd: RouteDistinguisher;
  readonly sourceAs: number;
}

/** Type 3. An absent source or group is a wildcard (RFC 6625). */
export interface SPmsi {
  readonly type: 's-pmsi';
  readonly rd: RouteDistinguisher;
  readonly source?: Address;
  readonly group?: Address;
  readonly originator: Address;
}

/** Type 4. `key` is the route that it answers, and `originator` the leaf. */
export interface Leaf {
  readonly type: 'leaf';
  readonly key: IntraAsIPmsi | InterAsIPmsi | SPmsi;
  readonly originator: Address;
}

/** Type 5. */
export interface SourceActive {
  readonly type: 'source-active';
  readonly rd: RouteDistinguisher;
  readonly source: Address;
  readonly group: Address;
}

/** Types 6 and 7. On the shared tree, `source` is the RP. */
export interface TreeJoin {
  readonly type: 'shared-tree-join' | 'source-tree-join';
  readonly rd: RouteDistinguisher;
  readonly sourceAs: number;
  readonly source: Address;
  readonly group: Address;
}

export type MvpnNlri = IntraAsIPmsi | InterAsIPmsi | SPmsi | Leaf | SourceActive | TreeJoin;
export type Nlri = PrefixNlri | VpnNlri | MvpnNlri;

function wordsOf(nlri: Nlri): string[] {
  switch (nlri.type) {
    case 'prefix':
      return [formatPrefix(nlri.prefix)];
    case 'vpn':
      return [nlri.rd, formatPrefix(nlri.prefix)];
    case 'intra-as-i-pmsi':
      return [nlri.type, nlri.rd, nlri.originator];
    case 'inter-as-i-pmsi':
      return [nlri.type, nlri.rd, `AS${nlri.sourceAs}`];
    case 's-pmsi':
      return [nlri.type, nlri.rd, `(${nlri.source ?? '*'}, ${nlri.group ?? '*'})`, nlri.originator];
    case 'leaf':
      return [nlri.type, `[${nlriKey(nlri.key)}]`, nlri.originator];
    case 'source-active':
      return [nlri.type, nlri.rd, `(${nlri.source}, ${nlri.group})`];
    case 'shared-tree-join':
    case 'source-tree-join':
      return [nlri.type, nlri.rd, `AS${nlri.sourceAs}`, `(${nlri.source}, ${nlri.group})`];
  }
}

/** Readable, and equal for two NLRIs of a family exactly when they name the same route. */
export function nlriKey(nlri: Nlri): string {
  // V8 would keep a template's result as a tree of its parts, in four times the memory.
  return wordsOf(nlri).join(' ');
}

/** The fields of every kind of NLRI. */
interface AnyNlri {
  readonly type: Nlri['type'];
  readonly prefix?: Prefix;
  readonly label?: number;
  readonly rd?: RouteDistinguisher;
  readonly sourceAs?: number;
  readonly source?: Address;
  readonly group?: Address;
  readonly originator?: Address;
  readonly key?: AnyNlri;
}

/** The same route with the same label. It is much cheaper than comparing keys. */
export function sameNlri(a: AnyNlri | undefined, b: AnyNlri | undefined): boolean {
  if (a === b) return true;
  if (!a || a.type !== b?.type) return false;
  return (
    a.group === b.group &&
    a.source === b.source &&
    a.rd === b.rd &&
    a.sourceAs === b.sourceAs &&
    a.originator === b.originator &&
    a.prefix?.address === b.prefix?.address &&
    a.prefix?.length === b.prefix?.length &&
    a.label === b.label &&
    sameNlri(a.key, b.key)
  );
}
