// Tracks which VPN each of this router's identities stands for, and which it stood for before. When an identity passes
// to another VPN, its packets must not reach a router that still maps it to the old VPN. How depends on the overlay:
//
// - An MVPN leaf confirms the new mapping (mvpn/cookies.ts). A leaf that cannot is withheld until the old routes are gone.
// - BMLD names its VPN, so an identity may pass between two instances that use only BMLD.
// - The egress routers of a static flow may rely on their configuration alone, so the operator must change it in steps.
import { randomInt } from 'node:crypto';
import { z } from 'zod';
import type { Config } from '../../config/types.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import { nameIdentity, type Use, Uses, useSchema, usesOf } from './uses.js';

/**
 * How long a leaf may keep a route that was replaced: a hold time of up to 300 s, the 120 s of a graceful restart
 * (RFC 4724 §4.2), and 180 s once the session is back.
 */
export const STALE_ROUTES_MS = 600_000;
export const MAX_FORMER_USES = 16_384;

export const identityCheckpointSchema = z.object({
  current: z.array(useSchema.extend({ seed: z.number() })),
  /** The uses that other routers' configurations assume. It lags `current` while an instance is withheld. */
  agreed: z.array(useSchema),
  /** Uses that MVPN has announced, and that have been replaced since. */
  former: z.array(useSchema),
});
export type IdentityCheckpoint = z.output<typeof identityCheckpointSchema>;

/** What MVPN needs to know of an instance's identity. */
export interface IdentityStatus {
  /** A random number that changes whenever the identity's meaning does. */
  readonly seed: number;
  /** Leaves may still hold routes that give it another meaning. */
  readonly isAmbiguous: boolean;
}

type CurrentUse = IdentityCheckpoint['current'][number];
type FormerUse = Use & { readonly since: number };

/** Why an instance must not send: `rival` used one of its identities for another VPN. */
interface Conflict {
  readonly use: Use;
  readonly rival: Use | FormerUse;
}

interface State {
  readonly current: ReadonlyMap<string, CurrentUse>;
  readonly agreed: Uses;
  readonly former: Uses<FormerUse>;
  readonly conflicts: ReadonlyMap<string, Conflict>;
}

export interface IdentityHistoryOptions {
  readonly clock: Clock;
  readonly log: Log;
  /** For how many milliseconds the oldest session with MCAST-VPN has been up. Infinity if none is configured. */
  readonly sessionAge: () => number;
  /** A former use has been forgotten. */
  readonly onExpiry: () => void;
}

function hasOnlyBmld({ hasBmld, hasStaticFlows, targets }: Use): boolean {
  return hasBmld && !hasStaticFlows && !targets;
}

function conflictOf(use: Use, agreed: Uses, former: Uses<FormerUse>): Conflict | undefined {
  if (!use.hasStaticFlows && !use.hasBmld) return undefined;
  const rival =
    agreed.rivalsOf(use).find((each) => use.hasStaticFlows || !hasOnlyBmld(each)) ??
    former.rivalsOf(use).at(-1);
  return rival && { use, rival };
}

/** The earlier use that `use` continues: the same identities, for the same VPN in the same sub-domain. */
function predecessorOf<Each extends Use>(use: Use, before: Uses<Each>): Each | undefined {
  const [first] = before.sharing(use);
  const isSame = first?.identities[0] === use.identities[0] && first?.subDomain === use.subDomain;
  return isSame && before.rivalsOf(use).length === 0 ? first : undefined;
}

function describeConflict({ use, rival }: Conflict): string {
  const identity = use.identities.find((each) => rival.identities.includes(each)) ?? '';
  const owner = rival.instance === use.instance ? 'the VPN that it was before' : `instance ${rival.instance}`;
  return `other routers may still take ${nameIdentity(identity)} for ${owner}`;
}

function unverifiedKeys({ hasStaticFlows, hasBmld }: Use): string {
  return [hasStaticFlows ? 'static-flows' : [], hasBmld ? 'bmld' : []].flat().join(' and ');
}

export class IdentityHistory {
  private state: State;
  private readonly expiry: Alarm;

  /** No time is saved, so the wait for each former use starts again. */
  constructor(
    checkpoint: IdentityCheckpoint | undefined,
    private readonly options: IdentityHistoryOptions,
  ) {
    const { current = [], agreed = [], former = [] } = checkpoint ?? {};
    this.state = {
      current: new Map(current.map((use) => [use.instance, use])),
      agreed: new Uses(agreed),
      former: new Uses(former.map((use) => this.retired(use))),
      conflicts: new Map(),
    };
    this.expiry = new Alarm(options.clock, () => this.expire());
  }

  get checkpoint(): IdentityCheckpoint {
    const { current, agreed, former } = this.state;
    return {
      current: [...current.values()],
      agreed: [...agreed.all],
      former: former.all.map((use) => useSchema.parse(use)),
    };
  }

  /** The instances that must send nothing into the domain. */
  get withheld(): Set<string> {
    return new Set(this.state.conflicts.keys());
  }

  /** Why a reload must be refused. A conflict for which an instance is already withheld does not count. */
  refusal(config: Config): string | undefined {
    const { conflicts, former } = this.next(usesOf(config));
    const isKnown = ({ use }: Conflict): boolean =>
      this.state.conflicts.get(use.instance)?.use.identities[0] === use.identities[0];
    const reasons = [...conflicts.values()]
      .filter((conflict) => !isKnown(conflict))
      .map(
        (conflict) =>
          `instance ${conflict.use.instance}: ${describeConflict(conflict)}. ${this.safeSteps(conflict)}`,
      );
    const [oldest] = former.all;
    if (oldest && former.all.length > MAX_FORMER_USES) {
      const what = `over ${MAX_FORMER_USES} outer sources or labels were given up in a short time`;
      reasons.push(`${what}; reload again in ${this.secondsLeft(oldest)} s`);
    }
    return reasons.length > 0 ? reasons.join('\n') : undefined;
  }

  /** The instances whose present flows must not be sent with the identity that `config` gives them. */
  displacedBy(config: Config): Set<string> {
    const { current, former } = this.state;
    const before = new Uses([...current.values()]);
    const displaced = usesOf(config).filter((use) => {
      const hasMoved = (current.get(use.instance) ?? use).subDomain !== use.subDomain;
      return hasMoved || before.rivalsOf(use).length > 0 || former.rivalsOf(use).length > 0;
    });
    const isUnchanged = (use: Use): boolean => predecessorOf(use, before)?.instance === use.instance;
    return new Set(displaced.filter((use) => !isUnchanged(use)).map(({ instance }) => instance));
  }

  configure(config: Config): void {
    this.enter(this.next(usesOf(config)));
  }

  /** For the checkpoint of bierd 0.1.0, which lists only the identities that MVPN had announced. */
  addFormer(uses: readonly Use[]): void {
    const former = new Uses([...this.state.former.all, ...uses.map((use) => this.retired(use))]);
    this.reconsider(former);
  }

  /** The status of each instance: now, or as it would be under the `coming` configuration. */
  statuses(coming?: Config): Map<string, IdentityStatus> {
    const { current, former } = coming ? this.next(usesOf(coming)) : this.state;
    return new Map(
      Array.from(current, ([name, use]) => [
        name,
        { seed: use.seed, isAmbiguous: former.rivalsOf(use).length > 0 },
      ]),
    );
  }

  /** Why an instance is withheld, and until when. */
  problem(instance: string): string | undefined {
    const conflict = this.state.conflicts.get(instance);
    if (!conflict) return undefined;
    const { rival } = conflict;
    if (!('since' in rival)) return `withheld: ${describeConflict(conflict)}. ${this.safeSteps(conflict)}`;
    return `withheld until BGP has been up for ${this.secondsLeft(rival)} s more: ${describeConflict(conflict)}`;
  }

  /** For how many more seconds leaves may hold routes with another meaning. */
  ambiguousSeconds(instance: string): number {
    const use = this.state.current.get(instance);
    const latest = use && this.state.former.rivalsOf(use).at(-1);
    return latest ? this.secondsLeft(latest) : 0;
  }

  close(): void {
    this.expiry.cancel();
  }

  private next(uses: readonly Use[], known = this.state.former): State {
    const before = new Uses([...this.state.current.values()]);
    const carriedOn = new Set<Use>();
    const current = uses.map((use) => {
      const predecessor = predecessorOf(use, before);
      if (predecessor && use.targets) carriedOn.add(predecessor);
      return { ...use, seed: predecessor?.seed ?? randomInt(2 ** 47) };
    });
    const replaced = before.all.filter((use) => use.targets && !carriedOn.has(use));
    const former = new Uses([...known.all, ...replaced.map((use) => this.retired(use))]);

    const { agreed } = this.state;
    const conflicts = new Map(
      uses.flatMap((use) => conflictOf(use, agreed, former) ?? []).map((each) => [each.use.instance, each]),
    );
    const sending = new Uses(uses.filter(({ instance }) => !conflicts.has(instance)));
    const disputed = conflicts.size > 0 ? agreed.all.filter((use) => sending.sharing(use).length === 0) : [];
    return {
      current: new Map(current.map((use) => [use.instance, use])),
      agreed: new Uses([...disputed, ...sending.all]),
      former,
      conflicts,
    };
  }

  private enter(state: State): void {
    const { log } = this.options;
    const before = this.state;
    // Only a start can exceed the limit, since a reload that would is refused.
    const former = new Uses(state.former.all.slice(-MAX_FORMER_USES));
    this.state = { ...state, former };
    for (const [instance, use] of state.current) {
      const problem = this.problem(instance);
      const rival = former.rivalsOf(use).at(-1);
      const isNews =
        use.seed !== before.current.get(instance)?.seed || before.former.rivalsOf(use).length === 0;
      if (problem !== undefined) {
        log.warn({ instance, problem }, 'an instance sends nothing into the domain');
      } else if (before.conflicts.has(instance)) {
        log.info({ instance }, 'an instance is no longer withheld');
      } else if (rival && isNews) {
        log.warn(
          { instance, reason: describeConflict({ use, rival }), seconds: this.secondsLeft(rival) },
          'each leaf is withheld until it confirms the new meaning or, if it cannot, until BGP has been up this long',
        );
      }
    }
    this.awaitExpiry();
  }

  private reconsider(former: Uses<FormerUse>): void {
    this.enter(this.next([...this.state.current.values()], former));
  }

  private retired(use: Use): FormerUse {
    return { ...use, since: this.options.clock.now() };
  }

  /**
   * Only time with an MCAST-VPN session counts: no withdrawal travels without one, and a stopped reflector comes back
   * with the old routes.
   */
  private msLeft({ since }: FormerUse, sessionAge = this.options.sessionAge()): number {
    return STALE_ROUTES_MS - Math.min(this.options.clock.now() - since, sessionAge);
  }

  private secondsLeft(use: FormerUse): number {
    return Math.max(1, Math.ceil(this.msLeft(use) / 1000));
  }

  private awaitExpiry(): void {
    const [oldest] = this.state.former.all;
    if (oldest) this.expiry.restart(this.msLeft(oldest));
  }

  private expire(): void {
    const { all } = this.state.former;
    const sessionAge = this.options.sessionAge();
    const kept = all.filter((use) => this.msLeft(use, sessionAge) > 0);
    if (kept.length === all.length) return this.awaitExpiry();
    this.reconsider(new Uses(kept));
    this.options.onExpiry();
  }

  private safeSteps({ use, rival }: Conflict): string {
    const keys = unverifiedKeys(use);
    const fresh = 'Give it a source-address or label that was not in use';
    if ('since' in rival)
      return `${fresh}, or reload once BGP has been up for ${this.secondsLeft(rival)} s more`;
    const wait = rival.targets ? ` once BGP has been up for ${STALE_ROUTES_MS / 1000} s more` : '';
    return (
      `${fresh}, or take these steps: 1. reload this file without the instance's ${keys}; ` +
      `2. give every egress router the new static-roots or label; 3. reload with the ${keys}${wait}`
    );
  }
}
