// Maps BIFT-ids to sets. A BIER header does not name its set: the BIFT-id implies it, by the static encoding or
// by an advertisement earlier in the capture.
import { bslCode } from '../bier/bitstring.js';

const MAX_SETS = 256;
const MAX_BIFT_IDS = 262_144;

/** The scope of a BIFT-id: the receiver's address over IPv6, and otherwise `mpls` or `ethernet`. */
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
  /** Keyed by space, BitString length and BIFT-id, and then by advertising router. */
  private readonly advertised = new Map<string, Map<string, Bift>>();
  private size = 0;

  /** `firstLabels` are the labels or BIFT-ids of set 0 that the user gave with --first-label. */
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
    // freeRtr uses its MPLS labels as BIFT-ids over Ethernet too.
    return space === 'ethernet' ? this.agreed('mpls', bsl, biftId) : undefined;
  }

  /**
   * The BIFT, if all advertisers agree. Two routers may use one label for different sets, which makes the
   * frame ambiguous.
   */
  private agreed(space: Space, bsl: number, biftId: number): Bift | undefined {
    const [first, ...others] = this.advertised.get(`${space} ${bsl} ${biftId}`)?.values() ?? [];
    return others.every(({ subDomain, set }) => subDomain === first?.subDomain && set === first?.set)
      ? first
      : undefined;
  }
}
