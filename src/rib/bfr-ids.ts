// Decides which of the configured BFR-ids are in effect. A BFR-id is unique in its sub-domain (RFC 8279 §5), so
// it comes into effect only when every routing protocol has shown it to be free, or has no neighbours.
// A border router's range may span unused BFR-ids, so it counts only if a router behind it answers a ping.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { type Address, addressBytes } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import type { Log } from '../util/log.js';
import type { SubDomainReport, DomainReport, Holder } from './domain-report.js';

/** A freed BFR-id is taken only after this, so that a holder whose link flaps keeps it. */
const TAKEOVER_MS = 3000;
/** For this long after a BFR-id comes into effect, a holder that a slower protocol reveals still wins. */
const PROBATION_MS = 60_000;
/** How long a router waits for the other to give up a BFR-id that both advertise. */
const CONTEST = { leastMs: 500, perMsHeld: 0.25, mostMs: 5000, lowerPrefixMs: 2000, rematchMs: 30_000 };
/** A BFR-id in a range is pinged this often. It counts as free after several silences, as its holder may restart. */
const PINGS = { intervalMs: 10_000, silences: 3 };

const holderSchema = z.object({
  protocol: z.string(),
  prefix: z.string(),
  name: z.string().optional(),
  isBorder: z.boolean().optional(),
});
export const bfrIdsCheckpoint = z.array(
  z.object({
    subDomain: z.int(),
    bfrId: z.int(),
    isInEffect: z.boolean(),
    holder: holderSchema.optional(),
    provenBy: z.array(z.string()),
  }),
);
type Checkpoint = z.output<typeof bfrIdsCheckpoint>;

export type KnownHolder = Holder & { readonly protocol: string };

export interface BfrIdStatus {
  readonly subDomain: number;
  /** As configured. */
  readonly bfrId: number;
  readonly state: 'in-effect' | 'checking' | 'withheld';
  /** The router that has a withheld BFR-id. */
  readonly holder?: KnownHolder;
}

export interface WantedBfrId {
  readonly subDomain: number;
  readonly bfrId: number;
  /** The protocols to ask, in order of preference. */
  readonly protocols: readonly string[];
}

export interface BfrIdHost {
  /** Whether some router answers for the BFR-id. */
  ping(subDomain: number, bfrId: number): Promise<boolean>;
  changed(): void;
}

interface Claim extends WantedBfrId {
  isInEffect: boolean;
  holder?: KnownHolder;
  /** The protocols that have shown the BFR-id to be free since it came into effect, and when the first did. */
  readonly provenBy: Set<string>;
  provenAt?: number;
  /** When the BFR-id is to be taken over, or given up. */
  dueAt?: number;
  lostContestAt?: number;
  /** The BFR-prefix of the holder that it was taken over from. */
  takenFrom?: Address;
  /** While a range spans the BFR-id. `isUsed` is undefined until the first ping has ended. */
  pings?: { isUsed?: boolean; silences: number; nextAt: number };
}

export function describeHolder({ name, prefix, isBorder }: Holder): string {
  return `${isBorder ? 'a router behind ' : ''}${name === undefined ? prefix : `${name} (${prefix})`}`;
}

export class BfrIds {
  private prefix: Address = '::';
  private claims: Claim[] = [];
  /** After a restart, until `configure`. `all` if the daemon before left no checkpoint. */
  private adopted: Checkpoint | 'all' = [];
  private isStopped = false;
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly reports: ReadonlyMap<string, DomainReport>,
    private readonly host: BfrIdHost,
  ) {
    this.alarm = new Alarm(clock, () => this.review());
  }

  adopt(checkpoint: Checkpoint | undefined): void {
    this.adopted = checkpoint ?? 'all';
  }

  configure(prefix: Address, wanted: readonly WantedBfrId[]): void {
    this.prefix = prefix;
    this.claims = wanted.map((each) => ({ ...this.stateOf(each), ...each }));
    this.adopted = [];
    this.review();
  }

  /** To be called when a protocol's report has changed. */
  review(): void {
    const before = this.checkpoint();
    for (const claim of this.claims) {
      if (this.needsPing(claim)) claim.isInEffect = false;
      if (!claim.isInEffect) this.takeIfFree(claim);
      if (claim.isInEffect) this.defend(claim);
    }
    if (!isDeepStrictEqual(before, this.checkpoint())) this.host.changed();
  }

  inEffect(subDomain: number): number | undefined {
    return this.claims.find((claim) => claim.subDomain === subDomain && claim.isInEffect)?.bfrId;
  }

  status(): BfrIdStatus[] {
    return this.claims.map(({ subDomain, bfrId, isInEffect, holder }) => {
      if (holder) return { subDomain, bfrId, state: 'withheld', holder };
      return { subDomain, bfrId, state: isInEffect ? 'in-effect' : 'checking' };
    });
  }

  checkpoint(): Checkpoint {
    return this.claims.map(({ subDomain, bfrId, isInEffect, holder, provenBy }) => {
      return { subDomain, bfrId, isInEffect, holder, provenBy: [...provenBy] };
    });
  }

  stop(): void {
    this.isStopped = true;
    this.alarm.cancel();
  }

  private stateOf({ subDomain, bfrId }: WantedBfrId): Omit<Claim, keyof WantedBfrId> {
    const isSame = (each: Pick<Claim, 'subDomain' | 'bfrId'>): boolean =>
      each.subDomain === subDomain && each.bfrId === bfrId;
    if (this.adopted === 'all') return { isInEffect: true, provenBy: new Set(), provenAt: -Infinity };
    const { isInEffect = false, holder, provenBy = [] } = this.adopted.find(isSame) ?? {};
    const provenAt = provenBy.length > 0 ? -Infinity : undefined;
    return this.claims.find(isSame) ?? { isInEffect, holder, provenBy: new Set(provenBy), provenAt };
  }

  private reportOf({ subDomain }: Claim, protocol: string): SubDomainReport | undefined {
    return this.reports.get(protocol)?.get(subDomain);
  }

  private holdersOf(claim: Claim): KnownHolder[] {
    return claim.protocols.flatMap((protocol) => {
      const holder = this.reportOf(claim, protocol)?.holderOf(claim.bfrId);
      return holder ? { ...holder, protocol } : [];
    });
  }

  /** A slower protocol reveals a range that spans the BFR-id. Pinging it needs the BFR-id out of effect here. */
  private needsPing(claim: Claim): boolean {
    if (!claim.isInEffect || claim.pings || this.heldMs(claim) >= PROBATION_MS) return false;
    return this.holdersOf(claim).some(({ isBorder, protocol }) => isBorder && !claim.provenBy.has(protocol));
  }

  private heldMs({ provenAt }: Claim): number {
    return provenAt === undefined ? 0 : this.clock.now() - provenAt;
  }

  /** Undefined until the first ping has ended. */
  private isUsedInRange(claim: Claim): boolean | undefined {
    const pings = (claim.pings ??= { isUsed: claim.holder?.isBorder, silences: 0, nextAt: -Infinity });
    if (pings.isUsed === false) return false;
    if (this.clock.now() >= pings.nextAt) {
      pings.nextAt = Infinity;
      void this.host.ping(claim.subDomain, claim.bfrId).then((isAnswered) => {
        if (this.isStopped) return;
        pings.silences = isAnswered ? 0 : pings.silences + 1;
        pings.isUsed = isAnswered || (pings.isUsed === true && pings.silences < PINGS.silences);
        pings.nextAt = this.clock.now() + PINGS.intervalMs;
        this.review();
      });
    }
    this.alarm.ringBy(pings.nextAt);
    return pings.isUsed;
  }

  private takeIfFree(claim: Claim): void {
    const holders = this.holdersOf(claim);
    const [holder, range] = [
      holders.find(({ isBorder }) => !isBorder),
      holders.find(({ isBorder }) => isBorder),
    ];
    if (holder || !range) claim.pings = undefined;
    if (holder) return this.withhold(claim, holder);
    const isListening = (protocol: string): boolean =>
      (this.reportOf(claim, protocol)?.progress ?? 'listening') === 'listening';
    if (claim.protocols.some(isListening)) return;
    const isUsed = range ? this.isUsedInRange(claim) : false;
    if (range && isUsed) return this.withhold(claim, range);
    if (isUsed === undefined) return;
    if (claim.holder && !this.isDue(claim, TAKEOVER_MS)) return;
    const { subDomain, bfrId } = claim;
    if (claim.holder) this.log.info({ subDomain, bfrId }, 'the BFR-id is free, and comes into effect');
    claim.takenFrom = claim.holder?.prefix;
    Object.assign(claim, { isInEffect: true, holder: undefined, dueAt: undefined });
  }

  private defend(claim: Claim): void {
    const now = this.clock.now();
    // A BFER's own route goes before a range.
    const holders = this.holdersOf(claim).filter(({ isBorder }) => !isBorder);
    for (const protocol of claim.protocols) {
      const isSynchronized = this.reportOf(claim, protocol)?.progress === 'synchronized';
      if (!isSynchronized || holders.some((holder) => holder.protocol === protocol)) continue;
      claim.provenBy.add(protocol);
      claim.provenAt ??= now;
    }
    const heldMs = this.heldMs(claim);
    // A duplicate in the preferred protocol leaves both routers without a route. A duplicate in another
    // protocol loses to this router's own advertisement.
    const rival = holders.find(({ protocol }) => protocol === claim.protocols[0]);
    const earlier = holders.find(
      (holder) => !claim.provenBy.has(holder.protocol) && (holder === rival || heldMs < PROBATION_MS),
    );
    if (earlier) this.withhold(claim, earlier);
    else if (rival) this.contest(claim, rival, heldMs);
    else claim.dueAt = undefined;
  }

  /**
   * Settles a duplicate after two partitions have merged. A router that took the BFR-id over gives it back first. Otherwise the one
   * that has had it for less time gives up first, or else the one with the higher prefix. Should both give up at
   * once, the lower prefix stands firm the next time.
   */
  private contest(claim: Claim, rival: KnownHolder, heldMs: number): void {
    const isLower = addressBytes(this.prefix).compare(addressBytes(rival.prefix)) < 0;
    const seniority = Math.min(heldMs * CONTEST.perMsHeld, CONTEST.mostMs);
    const isRematch = this.clock.now() - (claim.lostContestAt ?? -Infinity) < CONTEST.rematchMs;
    const givesBack = claim.takenFrom === rival.prefix;
    const standsFirm = isLower && (isRematch || (seniority === CONTEST.mostMs && !givesBack));
    const patience = givesBack ? 0 : seniority + (isLower ? CONTEST.lowerPrefixMs : 0);
    if (standsFirm || !this.isDue(claim, CONTEST.leastMs + patience)) return;
    claim.lostContestAt = this.clock.now();
    this.withhold(claim, rival);
  }

  /** True once `delayMs` have passed since the first call. */
  private isDue(claim: Claim, delayMs: number): boolean {
    claim.dueAt ??= this.clock.now() + delayMs;
    if (this.clock.now() >= claim.dueAt) return true;
    this.alarm.ringBy(claim.dueAt);
    return false;
  }

  private withhold(claim: Claim, holder: KnownHolder): void {
    const { subDomain, bfrId } = claim;
    if (holder.prefix !== claim.holder?.prefix) {
      const fields = { subDomain, bfrId, holder: describeHolder(holder), learntBy: holder.protocol };
      this.log.warn(fields, 'duplicate BFR-id; it is withheld while another router has it');
    }
    claim.provenBy.clear();
    Object.assign(claim, { isInEffect: false, holder, provenAt: undefined, dueAt: undefined });
  }
}
