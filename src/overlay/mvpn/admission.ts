import type { Attributes } from '../../bgp/attributes.js';
import { familyOf, type Address } from '../../net/address.js';
import { STALE_ROUTES_MS } from '../identities/history.js';
import { acceptedEchoes, cookieOf } from './cookies.js';
import type { VpnSettings } from './settings.js';

/** The BFR-prefix that owns a BFR-id according to the BIRT, if known. */
export type BfrIdOwners = (subDomain: number, bfrId: number) => Address | undefined;

/** The leaves of one tunnel that have been admitted. */
export interface Leaves {
  /** Ascending. */
  readonly bfrIds: readonly number[];
  /** Why one of the leaves has no bit. */
  readonly problem?: string;
}

export const NO_LEAVES: Leaves = { bfrIds: [] };
export const CANNOT_CONFIRM = `until BGP has been up for ${STALE_ROUTES_MS / 1000} s after the change: it cannot confirm the new meaning`;

export function admitsAlike(a: VpnSettings, b: VpnSettings): boolean {
  return (
    cookieOf(a) === cookieOf(b) &&
    a.isAmbiguous === b.isAmbiguous &&
    a.bfrId === b.bfrId &&
    a.address === b.address
  );
}

/**
 * Decides which leaves get a bit in the BitString. Results are cached per Admission, so it is replaced when they
 * would change.
 */
export class Admission {
  private readonly echoes: ReadonlySet<number>;
  /** The BFR-ids that were looked up. `claimant` is absent where several leaves announced one. */
  private readonly lookUps = new Map<number, { owner?: Address; claimant?: Address }>();

  constructor(
    private readonly settings: VpnSettings,
    private readonly owners: BfrIdOwners,
    private readonly onWrongBfrId: (leaf: Address, bfrId: number, owner: Address) => void,
  ) {
    this.echoes = acceptedEchoes(settings);
  }

  /** Whether the BIER routes have changed so that a leaf would win or lose its bit. */
  isOutdated(): boolean {
    for (const [bfrId, { owner, claimant }] of this.lookUps) {
      const now = this.ownerOf(bfrId);
      if (now !== owner && [owner, now].some((each) => each !== undefined && each !== claimant)) return true;
    }
    return false;
  }

  /** A leaf in another sub-domain gets no bit. */
  judge(answers: Iterable<Attributes>): Leaves {
    const found: number[] = [];
    let problem: string | undefined;
    for (const { pmsiTunnel, cookieEchoes } of answers) {
      const { subDomain, bfrId = 0, prefix = '' } = pmsiTunnel?.bier ?? {};
      if (subDomain !== this.settings.subDomain || bfrId === 0) continue;
      const reason = this.checkBfrId(prefix, bfrId) ?? this.checkEchoes(cookieEchoes);
      if (reason === undefined) found.push(bfrId);
      else problem ??= `withheld from ${prefix} ${reason}`;
    }
    return { bfrIds: found.length > 1 ? [...new Set(found)].sort((a, b) => a - b) : found.slice(), problem };
  }

  private ownerOf(bfrId: number): Address | undefined {
    const { subDomain, address } = this.settings;
    return bfrId === this.settings.bfrId ? address : this.owners(subDomain, bfrId);
  }

  private checkBfrId(leaf: Address, bfrId: number): string | undefined {
    const owner = this.ownerOf(bfrId);
    const before = this.lookUps.get(bfrId);
    const isNew = !before || before.owner !== owner || (before.claimant ?? leaf) !== leaf;
    const isAlone = !before || before.claimant === leaf;
    if (isNew) this.lookUps.set(bfrId, { owner, claimant: isAlone ? leaf : undefined });
    // A router may have a BFR-prefix in each family.
    if (owner === undefined || owner === leaf || familyOf(owner) !== familyOf(leaf)) return undefined;
    if (isNew) this.onWrongBfrId(leaf, bfrId, owner);
    return `while its BFR-id ${bfrId} belongs to ${owner}`;
  }

  private checkEchoes(echoes: readonly number[] | undefined): string | undefined {
    const { rfc8296, isAmbiguous } = this.settings;
    const identity = rfc8296 ? 'label' : 'outer source';
    if (echoes)
      return echoes.some((echo) => this.echoes.has(echo))
        ? undefined
        : `until it confirms the new ${identity}`;
    return isAmbiguous ? CANNOT_CONFIRM : undefined;
  }
}
