// The leaf's side: the VPN name that each root has announced, and whether this router maps that root to the same VPN.
import type { Root } from '../../../bier/flows.js';
import { rootMatcher, type RootName } from '../../../bier/root-names.js';
import { labelRoot } from '../../../bier/roots.js';
import { hostPrefix, type Address } from '../../../net/address.js';
import type { Clock } from '../../../util/clock.js';
import type { NodeIdentity } from '../extensions.js';
import { POLL_MS } from './announcer.js';
import type { Announcement, NamedSelector, Selector } from './messages.js';
import type { NameSettings } from './settings.js';

/** A refused root repeats its announcement every POLL_MS. After three missed ones, the root or its daemon is gone. */
const GONE_MS = 3 * POLL_MS;

export interface StoredName extends NamedSelector {
  readonly sender: NodeIdentity;
  /** False while the root has promised to send nothing, and this router has not agreed since. */
  mayArrive: boolean;
}

export interface HeardName extends StoredName {
  heardAt: number;
  /** The name was heard before this router's cold start, so the root may have changed it since. */
  readonly isOld?: boolean;
  /** The VPN that the root's data would enter here, if any. */
  takenFor: string | undefined;
}

export interface HeardNamesHost {
  readonly clock: Clock;
  readonly limit: number;
  /** `takenFor` has changed, or the name is new. `before` is what this root had for the VPN until now. */
  judged(name: HeardName, before: Pick<HeardName, 'takenFor'> | undefined): void;
}

/** One router's names in one sub-domain. Neither a selector nor a VPN is in two of them. */
interface Sender {
  readonly bySelector: Map<Selector, HeardName>;
  readonly byVpn: Map<string, HeardName>;
}

export const isMismatch = ({ vpn, takenFor }: HeardName): boolean => (takenFor ?? vpn) !== vpn;

const senderKey = ({ subDomain, prefix }: NodeIdentity): string => `${subDomain} ${prefix}`;

/** The roots that the data plane sees for a selector. A popped packet has BFIR-id 0. */
export function rootsOf(selector: Selector, subDomain: number, bfirId: number): Address[] {
  if (typeof selector === 'string') return [selector];
  const labels = selector === null ? [undefined] : [selector, selector + 1];
  return labels.map((label) => labelRoot({ subDomain, label, bfirId }));
}

export class HeardNames {
  private readonly senders = new Map<string, Sender>();
  private readonly names = new Set<HeardName>();
  /** The names of roots that have said goodbye. */
  private readonly ending = new Set<HeardName>();
  private instanceOf = rootMatcher([]);

  constructor(
    private settings: NameSettings,
    private readonly host: HeardNamesHost,
  ) {}

  get size(): number {
    return this.names.size;
  }

  get all(): HeardName[] {
    return [...this.names];
  }

  get mismatches(): HeardName[] {
    return this.all.filter(isMismatch);
  }

  /** Whether `forgetGone` may yet find any. */
  get isUnsettled(): boolean {
    return this.ending.size > 0 || this.all.some(isMismatch);
  }

  get checkpoint(): StoredName[] {
    return this.all
      .filter((name) => !this.ending.has(name))
      .map(({ sender, selector, vpn, mayArrive }) => ({ sender, selector, vpn, mayArrive }));
  }

  /**
   * The root names for the data plane. An address that roots disagree about belongs to no instance. A name from
   * before a cold start does not exempt its root from the start guard.
   */
  rows(isGuarded: (instance: string) => boolean): Map<Address, RootName> {
    const instances = new Map(Array.from(this.settings.vpns.values(), (each) => [each.vpn, each.instance]));
    const rows = new Map<Address, RootName>();
    for (const name of this.names) {
      const instance = instances.get(name.vpn);
      if (name.isOld && instance !== undefined && name.takenFor === name.vpn && isGuarded(instance)) continue;
      // Popped packets of all roots look alike, so a root that sends none must not shut out the others.
      for (const root of this.rootsOf(name, name.mayArrive)) {
        const agrees = !rows.has(root) || rows.get(root)?.instance === instance;
        rows.set(root, { prefix: hostPrefix(root), instance: agrees ? instance : undefined });
      }
    }
    return rows;
  }

  /** Checks every name against the new settings and roots. */
  configure(settings: NameSettings, roots: readonly Root[]): void {
    this.settings = settings;
    let matcher: ReturnType<typeof rootMatcher> | undefined;
    this.instanceOf = (prefix) => (matcher ??= rootMatcher(roots))(prefix);
    for (const name of this.names) {
      const { takenFor } = name;
      this.judge(name);
      if (name.takenFor !== takenFor) this.host.judged(name, { takenFor });
    }
  }

  /** Call `configure` next. */
  restore(name: StoredName, isOld: boolean): void {
    this.add({ ...name, isOld, heardAt: this.host.clock.now(), takenFor: name.vpn });
  }

  /** Stores an announced name. Returns undefined if the table is full. */
  hear(
    sender: NodeIdentity,
    { selector, vpn, isWithheld }: Announcement,
  ): { name: HeardName; hasChanged: boolean } | undefined {
    const own = this.senders.get(senderKey(sender));
    const [before, displaced] = [own?.byVpn.get(vpn), own?.bySelector.get(selector)];
    if (!before && !displaced && this.size >= this.host.limit) return undefined;
    const heardAt = this.host.clock.now();
    const name: HeardName = { sender, selector, vpn, mayArrive: !isWithheld, heardAt, takenFor: undefined };
    this.judge(name);
    for (const old of [before, displaced]) if (old) this.remove(old);
    this.add(name);
    const isKnown = before?.selector === selector && before.sender.bfrId === sender.bfrId;
    if (!isKnown || before.takenFor !== name.takenFor) this.host.judged(name, before ?? displaced);
    return { name, hasChanged: !isKnown || before.isOld === true || before.mayArrive !== name.mayArrive };
  }

  /** Forgets one name of a router, or all of them. Returns whether there was any. */
  forget(sender: NodeIdentity, named?: NamedSelector): boolean {
    const own = this.senders.get(senderKey(sender));
    if (!own) return false;
    const gone = [...own.byVpn.values()].filter(
      ({ vpn, selector }) => !named || (named.vpn === vpn && named.selector === selector),
    );
    for (const name of gone) this.remove(name);
    return gone.length > 0;
  }

  /** The sender's names stay for a while, since it forwards for a moment longer. */
  hearGoodbye(sender: NodeIdentity): void {
    for (const name of this.senders.get(senderKey(sender))?.byVpn.values() ?? []) {
      name.heardAt = this.host.clock.now();
      this.ending.add(name);
    }
  }

  /**
   * Forgets the names of roots that have said goodbye, and the mismatches of roots that have been replaced, or that
   * are unreachable and have promised to send nothing. Other names stay, because a root forwards without its daemon,
   * even once the IGP has lost it. Returns whether any name was forgotten.
   */
  forgetGone(isReachable: (sender: NodeIdentity) => boolean): boolean {
    const stale = [...this.mismatches, ...this.ending].filter(
      ({ heardAt }) => heardAt + GONE_MS <= this.host.clock.now(),
    );
    if (stale.length === 0) return false;
    const rootOf = (name: HeardName): Address | undefined => this.rootsOf(name, false)[0];
    const latest = new Map(this.all.map((name) => [rootOf(name), name]));
    const gone = stale.filter(
      (name) =>
        this.ending.has(name) ||
        (!name.mayArrive && !isReachable(name.sender)) ||
        latest.get(rootOf(name)) !== name,
    );
    for (const name of gone) this.remove(name);
    return gone.length > 0;
  }

  rootsOf({ selector, sender }: Pick<HeardName, 'selector' | 'sender'>, withPopped = true): Address[] {
    const { subDomain, bfrId } = sender;
    const isPopped = withPopped && this.settings.subDomains.get(subDomain)?.isPopped;
    return (isPopped ? [bfrId, 0] : [bfrId]).flatMap((bfirId) => rootsOf(selector, subDomain, bfirId));
  }

  private judge(name: HeardName): void {
    const vpns = this.rootsOf(name).flatMap((root) => {
      const instance = this.instanceOf(hostPrefix(root));
      return instance === undefined ? [] : (this.settings.vpns.get(instance)?.vpn ?? []);
    });
    name.takenFor = vpns.find((vpn) => vpn !== name.vpn) ?? vpns[0];
    name.mayArrive ||= !isMismatch(name);
  }

  private add(name: HeardName): void {
    const key = senderKey(name.sender);
    const own: Sender = this.senders.get(key) ?? { bySelector: new Map(), byVpn: new Map() };
    this.senders.set(key, own);
    own.bySelector.set(name.selector, name);
    own.byVpn.set(name.vpn, name);
    this.names.add(name);
  }

  private remove(name: HeardName): void {
    const own = this.senders.get(senderKey(name.sender));
    if (!own || !this.names.delete(name)) return;
    this.ending.delete(name);
    own.bySelector.delete(name.selector);
    own.byVpn.delete(name.vpn);
    if (own.byVpn.size === 0) this.senders.delete(senderKey(name.sender));
  }
}
