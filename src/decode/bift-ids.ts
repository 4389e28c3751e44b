// A header does not say which set its bits are in. Its BIFT-id does, by convention or by what was advertised.
import { bslCode } from '../bier/bitstring.js';

const MAX_SETS = 256;
const MAX_BIFT_IDS = 262_144;

/** Whose BIFT-id it is: in IPv6 the receiver's address, and elsewhere only `mpls` or `ethernet`. */
export type Space = string;

export interface Bift {
  readonly subDomain?: number;
  readonly set: number;
}

export interface AdvertisedRange {
  readonly subDomain: number;
  readonly bsl: number;
  readonly maxSi: number;
  readonly first: number;
}

export class BiftIds {
  /** By space, length and BIFT-id; then by who said so. */
  private readonly advertised = new Map<string, Map<string, Bift>>();
  private size = 0;

  /** `firstLabels` are labels or BIFT-ids of set 0, which the user knows. */
  constructor(private readonly firstLabels: readonly number[] = []) {}

  learn(space: Space, router: string, { subDomain, bsl, maxSi, first }: AdvertisedRange): void {
    // 0 stands for the static BIFT-ids.
    if (first === 0) return;
    for (let set = 0; set <= maxSi && this.size < MAX_BIFT_IDS; set++) {
      const key = `${space} ${bsl} ${first + set}`;
      const claims = this.advertised.get(key) ?? new Map<string, Bift>();
      if (!claims.has(router)) this.size++;
      this.advertised.set(key, claims.set(router, { subDomain, set }));
    }
  }

  find(space: Space, bsl: number, biftId: number): Bift | undefined {
    const given = Math.min(...this.firstLabels.map((first) => biftId - first).filter((set) => set >= 0));
    if (given < MAX_SETS) return { set: given };
    const advertised = this.agreed(space, bsl, biftId);
    if (advertised || space === 'mpls') return advertised;
    if (biftId >> 16 === bslCode(bsl)) return { subDomain: (biftId >> 8) & 0xff, set: biftId & 0xff };
    // freeRtr takes its labels over Ethernet too.
    return space === 'ethernet' ? this.agreed('mpls', bsl, biftId) : undefined;
  }

  /** Two routers may use one label for different sets, and then the frame does not tell which is meant. */
  private agreed(space: Space, bsl: number, biftId: number): Bift | undefined {
    const [first, ...others] = this.advertised.get(`${space} ${bsl} ${biftId}`)?.values() ?? [];
    return others.every(({ subDomain, set }) => subDomain === first?.subDomain && set === first?.set)
      ? first
      : undefined;
  }
}
