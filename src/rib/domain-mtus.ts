// The smallest MTU of each sub-domain, as other routers report it: in the IGP (draft-ietf-bier-mtud §3), or with
// Packet Too Big (RFC 8201).
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { LEAST_IPV4_TUNNEL_MTU } from '../bier/tunnel.js';
import { type Address, familyOf } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import { IPV6_MIN_MTU } from '../net/ip-packet.js';
import type { Log } from '../util/log.js';
import { RateLimit } from '../util/rate-limit.js';
import type { DomainReport } from './domain-report.js';

/** No advertisement can bring the MTU below this. */
export const LEAST_DOMAIN_MTU = IPV6_MIN_MTU;
/** RFC 8201 §4. Afterwards a larger size is tried with probes, not with data, which would be lost if too big. */
const REPORT_LIFETIME_MS = 600_000;
const PROBES = { rounds: 3, intervalMs: 1000 };
/** Each change loads the programs anew, so a narrow link that flaps must not be followed. */
const RAISE_DELAY_MS = 5000;
const LOWERINGS = { perSecond: 1, burst: 5 };

const mtuSchema = z.object({ mtu: z.int().min(LEAST_IPV4_TUNNEL_MTU), source: z.string(), from: z.string() });
export const domainMtusCheckpoint = z.array(
  z.object({
    subDomain: z.int(),
    inForce: mtuSchema.optional(),
    report: mtuSchema.extend({ leftMs: z.number().max(REPORT_LIFETIME_MS) }).optional(),
  }),
);
type Checkpoint = z.output<typeof domainMtusCheckpoint>;

/** `source` is a protocol, or `packet-too-big`. `from` is the router that said so. */
export type LearntMtu = z.output<typeof mtuSchema>;

export interface MtuHost {
  /** Sends packets of these sizes to every BFER. None is longer than the other limits allow. */
  probe(subDomain: number, sizes: readonly number[]): void;
  /** False while probes would go nowhere, as after a restart. Their silence would pass for success. */
  canProbe(subDomain: number): boolean;
  changed(): void;
}

interface Report {
  readonly learnt: LearntMtu;
  /** When the next probes are sent, or the last ones time out. */
  dueAt: number;
  rounds: number;
  /** The MTU from a Packet Too Big that a probe caused. It is tested next. */
  larger?: LearntMtu;
}

interface State {
  inForce?: LearntMtu;
  report?: Report;
  raiseAt?: number;
}

const smallest = (mtus: readonly LearntMtu[]): LearntMtu | undefined =>
  mtus.toSorted((a, b) => a.mtu - b.mtu)[0];

export class DomainMtus {
  private states = new Map<number, State>();
  private readonly lowerings: RateLimit;
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly reports: ReadonlyMap<string, DomainReport>,
    private readonly host: MtuHost,
  ) {
    this.lowerings = new RateLimit(clock, LOWERINGS.perSecond, LOWERINGS.burst);
    this.alarm = new Alarm(clock, () => this.review());
  }

  adopt(checkpoint: Checkpoint = []): void {
    for (const { subDomain, inForce, report } of checkpoint) {
      const dueAt = this.clock.now() + (report?.leftMs ?? 0);
      this.states.set(subDomain, {
        inForce,
        report: report && { learnt: mtuSchema.parse(report), dueAt, rounds: 0 },
      });
    }
  }

  configure(subDomains: readonly number[]): void {
    this.states = new Map(subDomains.map((id) => [id, this.states.get(id) ?? {}]));
    this.review();
  }

  /** A Packet Too Big never raises the estimate, and one below the minimum is discarded (RFC 8201 §4). */
  report(subDomain: number, mtu: number, from: Address): void {
    const state = this.states.get(subDomain);
    if (!state || mtu < (familyOf(from) === 4 ? LEAST_IPV4_TUNNEL_MTU : IPV6_MIN_MTU)) return;
    const { report } = state;
    const learnt = { mtu, source: 'packet-too-big', from };
    if (!report || mtu <= report.learnt.mtu) state.report = this.fresh(learnt);
    else if (report.rounds > 0 && mtu < (report.larger?.mtu ?? Infinity))
      Object.assign(report, { larger: learnt, rounds: 0 });
    this.review();
  }

  /** To be called when a protocol's report has changed. */
  review(): void {
    const before = Array.from(this.states.values(), ({ inForce }) => inForce);
    for (const [subDomain, state] of this.states) this.follow(subDomain, state);
    const after = Array.from(this.states.values(), ({ inForce }) => inForce);
    if (!isDeepStrictEqual(before, after)) this.host.changed();
  }

  inForce(subDomain: number): LearntMtu | undefined {
    return this.states.get(subDomain)?.inForce;
  }

  checkpoint(): Checkpoint {
    return Array.from(this.states, ([subDomain, { inForce, report }]) => ({
      subDomain,
      inForce,
      report: report && { ...report.learnt, leftMs: report.dueAt - this.clock.now() },
    }));
  }

  stop(): void {
    this.alarm.cancel();
  }

  private fresh(learnt: LearntMtu): Report {
    return { learnt, dueAt: this.clock.now() + REPORT_LIFETIME_MS, rounds: 0 };
  }

  /** Probes for a larger MTU. Returns the report that applies from now on. */
  private test(subDomain: number, report: Report, advertised: readonly LearntMtu[]): Report | undefined {
    const { learnt, larger, rounds } = report;
    if (rounds === PROBES.rounds) return larger && this.fresh(larger);
    if (!this.host.canProbe(subDomain)) return { ...report, dueAt: this.clock.now() + PROBES.intervalMs };
    const largest = Math.min(...advertised.concat(larger ?? []).map(({ mtu }) => mtu));
    // A BIER router before the narrow link may drop the largest probe silently.
    this.host.probe(subDomain, [learnt.mtu + 1, Math.max(largest, learnt.mtu + 1)]);
    return { ...report, rounds: rounds + 1, dueAt: this.clock.now() + PROBES.intervalMs };
  }

  private follow(subDomain: number, state: State): void {
    const now = this.clock.now();
    const advertised = [...this.reports].flatMap(([source, report]) => {
      const found = report.get(subDomain)?.mtu;
      return found ? { ...found, source } : [];
    });
    if (state.report && state.report.dueAt <= now)
      state.report = this.test(subDomain, state.report, advertised);
    if (state.report) this.alarm.ringBy(state.report.dueAt);
    const least = smallest(advertised);
    const clamped = advertised.map((each) => ({ ...each, mtu: Math.max(each.mtu, LEAST_DOMAIN_MTU) }));
    const wanted = smallest(clamped.concat(state.report?.learnt ?? []));
    const [mtu, mtuBefore] = [wanted?.mtu ?? Infinity, state.inForce?.mtu ?? Infinity];

    if (mtu > mtuBefore) {
      // After a restart, the protocol that gave this MTU has not reported yet.
      if (this.reports.get(state.inForce?.source ?? '')?.size === 0) return;
      state.raiseAt ??= now + RAISE_DELAY_MS;
      if (now < state.raiseAt) return this.alarm.ringBy(state.raiseAt);
    }
    state.raiseAt = undefined;
    if (mtu < mtuBefore && !this.lowerings.take()) return this.alarm.ringWithin(1000 / LOWERINGS.perSecond);
    if (least && least.mtu < LEAST_DOMAIN_MTU && mtu !== mtuBefore)
      this.log.warn({ subDomain, ...least, used: mtu }, 'a router advertises an MTU below the minimum');
    state.inForce = wanted;
  }
}
