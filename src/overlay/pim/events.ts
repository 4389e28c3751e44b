// What messages and data packets do to the trees of a group.
import type { Address } from '../../net/address.js';
import type { Group } from './group.js';
import type { PimInterface } from './interface.js';
import type { Assert, GroupSet, JoinPrune } from './messages.js';

/** A Join/Prune that is addressed to this router (RFC 7761 §4.5.1 to §4.5.3). */
export function takeGroupSet(
  group: Group,
  on: PimInterface,
  set: GroupSet,
  expires: number,
  now: number,
): void {
  const { shared, sources } = group;
  for (const { kind, address } of set.joins) {
    if (kind === 'S,G,rpt') {
      sources.get(address)?.sharedPrunes.cancel(on);
    } else if (kind === '*,G' && address !== (shared.root?.address ?? address)) {
      group.context.environment.count('pim-wrong-rp');
    } else {
      const tree = kind === '*,G' ? shared : group.sourceTree(address, on.link.name);
      tree?.joins.join(on, expires);
      tree?.asserts.forgetLoss(on);
      if (kind === '*,G') cancelUnlistedPrunes(group, on, set);
    }
  }
  for (const { kind, address } of set.prunes) {
    if (kind === 'S,G,rpt') group.sourceTree(address, on.link.name)?.sharedPrunes.prune(on, now, expires);
    else (kind === '*,G' ? shared : sources.get(address))?.joins.prune(on, now);
  }
}

function cancelUnlistedPrunes(group: Group, on: PimInterface, { prunes }: GroupSet): void {
  const listed = new Set(prunes.filter(({ kind }) => kind === 'S,G,rpt').map(({ address }) => address));
  for (const [source, tree] of group.sources) if (!listed.has(source)) tree.sharedPrunes.cancel(on);
}

/**
 * A Join/Prune for another router: its joins suppress this router's, and its prunes must be overridden (§4.5.4 to
 * §4.5.7).
 */
export function overhearGroupSet(
  group: Group,
  on: PimInterface,
  set: GroupSet,
  { upstream, holdTime }: JoinPrune,
  now: number,
): void {
  const { shared, sources, context } = group;
  const isShared = shared.upstream.isJoinedTo(on, upstream);
  const suppression = (1.1 + 0.3 * context.environment.random()) * context.joinPruneInterval();
  for (const { kind, address } of set.joins) {
    const source = sources.get(address);
    const tree = kind === '*,G' ? shared : source;
    if (kind === 'S,G,rpt') {
      if (source && isShared) source.overrideAt = Infinity;
    } else if (tree?.upstream.isJoinedTo(on, upstream)) {
      tree.upstream.suppressUntil(now + Math.min(suppression, 1000 * holdTime));
    }
  }
  const overrideAt = now + on.overrideDelay();
  for (const { kind, address } of set.prunes) {
    const source = kind !== '*,G' && isShared ? group.sourceTree(address, on.link.name) : undefined;
    if (source) source.overrideAt = Math.min(source.overrideAt, overrideAt);
    for (const tree of kind === '*,G' ? [shared, ...sources.values()] : [sources.get(address)]) {
      if (tree?.upstream.isJoinedTo(on, upstream)) tree.upstream.joinBy(overrideAt);
    }
  }
}

/** §4.6.2: the (*,G) machine sees only what leaves the (S,G) machine without state. */
export function takeAssert(group: Group, on: PimInterface, from: Address, assert: Assert, now: number): void {
  const { source, sharedTree, preference, metric } = assert;
  const assertMetric = { sharedTree, preference, metric, address: from };
  const tree = source === undefined ? undefined : group.sourceTree(source, on.link.name);
  const hadState = tree?.asserts.has(on);
  tree?.asserts.receive(on, assertMetric, tree.assertInputs(on), now);
  if (!sharedTree || hadState || tree?.asserts.has(on)) return;
  group.shared.asserts.receive(on, assertMetric, group.shared.assertInputs(on), now);
}

/** A packet that had no (S,G) flow, or failed the RPF check (§4.2). `on` is absent where PIM does not run. */
export function takeData(
  group: Group,
  port: string,
  on: PimInterface | undefined,
  source: Address,
  now: number,
): void {
  const { shared } = group;
  const tree = group.sourceTree(source, port);
  if (!tree) return;
  const { route } = tree.root;
  const isFromSource = port === route?.port;
  if (isFromSource || (on && on === shared.upstream.target?.on)) {
    // The first packet down the shared tree moves its source to its own tree.
    if (shared.root && (shared.isJoinDesired() || (isFromSource && route.connected)))
      tree.activity.seeData(now);
  } else if (on && tree.assertInputs(on).couldAssert) {
    tree.asserts.seeData(on, tree.assertInputs(on), now, source);
  } else if (on && tree.forwards(on)) {
    shared.asserts.seeData(on, shared.assertInputs(on), now, source);
  }
}
