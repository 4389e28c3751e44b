// Trace: rounds of requests with a rising TTL (draft-ietf-bier-ping-28 §4.3). The BitString and the entropy stay
// the same, so every round takes the same tree. Branches hold disjoint bits, which tell where a reply belongs.
import { isDeepStrictEqual } from 'node:util';
import type { Address } from '../net/address.js';
import { groupBy } from '../util/group-by.js';
import { isFromBfer, MAPPING_FLAG, meaningOf, RETURN_CODE } from './code-points.js';
import type { RouterName } from './directory.js';
import { hasNextHop, mappingsOf } from './router.js';
import { describeProbes, type Probes, receiveReplies, type Run, setsOf } from './run.js';
import type { Reply } from './session.js';
import type { BitSet, DownstreamMapping } from './tlvs.js';
import type { Cause, Hop, TraceResult, TraceTarget } from './trace-tree.js';

/** Targets that have been followed as far as `hop`. */
interface Branch {
  readonly hop: Hop;
  readonly before: readonly Hop[];
  readonly bits: BitSet;
  /** The downstream mapping that `hop` reported for these targets. */
  readonly mapping?: DownstreamMapping;
  /** The targets that no reply of this round has accounted for. */
  readonly open: Set<number>;
  /** The kinds of request that were answered for these targets. */
  readonly answered: Set<Purpose>;
}

/** If the next router stays silent, a shorter request and requests with higher TTLs show why. */
type Purpose = 'next' | 'shorter' | 'beyond';

/** A request in flight, with the branches of its set. */
interface PendingRequest {
  readonly purpose: Purpose;
  readonly branches: readonly Branch[];
}

/** A BIFT that changes during a trace makes a sound router report a mismatch. Only one that lasts is a fault. */
const MISMATCH = { attempts: 3, pauseMs: 100 };

export async function traceTree(run: Run): Promise<TraceResult> {
  const { session } = run;
  const { clock } = session.host;
  for (let attempt = 1; ; attempt++) {
    const result = await new Trace(run).result();
    if (attempt === MISMATCH.attempts || !hasMismatch(result.tree)) return result;
    const until = clock.now() + MISMATCH.pauseMs;
    while (clock.now() < until && !session.signal.aborted) await session.receive(until);
    if (session.signal.aborted) return result;
  }
}

function hasMismatch({ endings, next }: Hop): boolean {
  return (
    endings.some((each) => each.reason === 'refused' && each.returnCode === RETURN_CODE.mappingMismatch) ||
    next.some(hasMismatch)
  );
}

class Trace {
  private readonly probes: Probes;
  private readonly tree: Hop;
  private readonly outcomes = new Map<number, TraceTarget>();
  /** For the next round. */
  private branches: Branch[] = [];

  constructor(private readonly run: Run) {
    this.probes = describeProbes(run, true);
    this.tree = { ...this.named(run.router.prefix), ttl: 0, endings: [], next: [] };
  }

  async result(): Promise<TraceResult> {
    const { router, entropy, subDomain, maxTtl, session, targets } = this.run;
    for (const bits of setsOf(this.run)) {
      const others = bits.bfrIds.filter((bfrId) => bfrId !== subDomain.bfrId);
      if (others.length < bits.bfrIds.length) this.reach(this.tree, subDomain.bfrId ?? 0, false);
      this.branchOut(this.tree, [], bits, others, mappingsOf(router, bits, entropy));
    }
    for (let ttl = 1; ttl <= maxTtl && this.branches.length > 0 && !session.signal.aborted; ttl++) {
      await this.round(ttl);
    }
    const reason = session.signal.aborted ? 'interrupted' : 'max-ttl';
    for (const { hop, open } of this.branches) this.end(hop, [...open], { reason });
    return {
      ...this.probes,
      tree: this.tree,
      targets: targets.flatMap((bfrId) => this.outcomes.get(bfrId) ?? []),
    };
  }

  private async round(ttl: number): Promise<void> {
    const { session, size, maxTtl } = this.run;
    const { branches } = this;
    this.branches = [];
    const requests = new Map<number, PendingRequest>();
    await this.send(branches, requests, 'next', ttl, size);
    await this.collect(branches, requests);
    await this.send(branches, requests, 'next', ttl, size);
    if (size > 0) await this.send(branches, requests, 'shorter', ttl, 0);
    for (const beyond of new Set([ttl + 1, ttl + 2, maxTtl])) {
      if (beyond > ttl && beyond <= maxTtl) await this.send(branches, requests, 'beyond', beyond, size);
    }
    await this.collect(branches, requests);
    for (const sequence of requests.keys()) session.forget(sequence);
    for (const branch of branches.filter(({ open }) => open.size > 0)) {
      if (session.signal.aborted) this.branches.push(branch);
      else this.explainSilence(branch);
    }
  }

  private async send(
    branches: readonly Branch[],
    requests: Map<number, PendingRequest>,
    purpose: Purpose,
    ttl: number,
    size: number,
  ): Promise<void> {
    const { session, entropy } = this.run;
    const waiting = branches.filter(({ open }) => open.size > 0 && !session.signal.aborted);
    for (const [bits, ofSet] of groupBy(waiting, (branch) => branch.bits)) {
      const targets = ofSet.flatMap(({ open }) => [...open]);
      const mappings = purpose === 'next' ? ofSet.flatMap(({ mapping }) => mapping ?? []) : [];
      requests.set(await session.send({ bits, targets, mappings, ttl, entropy, size }), {
        purpose,
        branches: ofSet,
      });
    }
  }

  private async collect(
    branches: readonly Branch[],
    requests: ReadonlyMap<number, PendingRequest>,
  ): Promise<void> {
    const { session, timeoutMs } = this.run;
    const { clock } = session.host;
    const deadline = clock.now() + timeoutMs;
    const branchOf = new Map(
      branches.flatMap((branch) => Array.from(branch.open, (bfrId) => [bfrId, branch])),
    );
    while (branches.some(({ open }) => open.size > 0) && clock.now() < deadline && !session.signal.aborted) {
      for (const reply of await receiveReplies(this.run, deadline)) {
        const request = requests.get(reply.sequence);
        // A BFER on the way answers every round.
        if (!request || this.outcomes.get(reply.bfrId ?? 0)?.status === 'reached') continue;
        const { purpose } = request;
        const claimed = this.bitsOf(reply, request.branches).filter((bfrId) =>
          branchOf.get(bfrId)?.open.has(bfrId),
        );
        for (const [branch, bfrIds] of groupBy(claimed, (bfrId) => branchOf.get(bfrId))) {
          // A BFER answers whatever the TTL.
          const isNext =
            purpose === 'next' || (purpose === 'beyond' && reply.from === branch?.mapping?.address);
          if (branch && isNext) this.extend(branch, bfrIds, reply);
          else branch?.answered.add(purpose);
        }
      }
    }
  }

  /** The targets whose copy a reply answers. Not every responder reports which bits reached it. */
  private bitsOf(
    { incoming, bfrId, mappings, from, returnCode }: Reply,
    branches: readonly Branch[],
  ): readonly number[] {
    if (incoming && returnCode !== RETURN_CODE.setMismatch) return incoming;
    const expected = branches
      .filter(({ mapping }) => mapping?.address === from)
      .flatMap(({ open }) => [...open]);
    const named = [
      ...(bfrId === undefined ? [] : [bfrId]),
      ...mappings.flatMap(({ egress }) => egress?.bfrIds ?? []),
    ];
    return [...new Set([...expected, ...named])].sort((a, b) => a - b);
  }

  private extend(branch: Branch, bfrIds: readonly number[], reply: Reply): void {
    const { from, returnCode, bfrId, rttMs } = reply;
    for (const each of bfrIds) branch.open.delete(each);
    const before = [...branch.before, branch.hop];
    const hop = this.hopAfter(branch, from);
    hop.rttMs ??= rttMs;
    if (hop.bfrId === undefined) hop.returnCode = returnCode;
    const others = bfrIds.filter((each) => each !== bfrId);
    if (bfrId !== undefined && others.length < bfrIds.length) this.reach(hop, bfrId, reply.wasPopped);
    if (before.some(({ address }) => address === from)) this.end(hop, others, { reason: 'loop' });
    else if (
      isFromBfer(returnCode) ||
      returnCode === RETURN_CODE.forwarded ||
      returnCode === RETURN_CODE.noEntry
    ) {
      this.branchOut(hop, before, branch.bits, others, reply.mappings, returnCode === RETURN_CODE.forwarded);
    } else this.end(hop, others, { reason: 'refused', returnCode, meaning: meaningOf(returnCode) });
  }

  private branchOut(
    hop: Hop,
    before: readonly Hop[],
    bits: BitSet,
    bfrIds: readonly number[],
    mappings: readonly DownstreamMapping[],
    saysForwarded = false,
  ): void {
    const mappingOf = new Map(
      mappings.flatMap((each) => each.egress?.bfrIds.map((bfrId) => [bfrId, each] as const) ?? []),
    );
    // Some responders forward without saying which bits go where.
    const lacksMappings = mappingOf.size === 0 && (saysForwarded || mappings.length > 0);
    for (const [mapping, group] of groupBy(bfrIds, (bfrId) => mappingOf.get(bfrId))) {
      if (!mapping && !lacksMappings) this.endWithoutEntry(hop, group);
      else if (mapping && !hasNextHop(mapping))
        this.end(hop, group, { reason: 'no-next-hop', towards: this.named(mapping.address) });
      else this.branches.push({ hop, before, bits, mapping, open: new Set(group), answered: new Set() });
    }
  }

  private endWithoutEntry(hop: Hop, bfrIds: readonly number[]): void {
    const { directory } = this.run;
    for (const group of groupBy(bfrIds, (bfrId) => JSON.stringify(directory.lostLinks(bfrId))).values()) {
      const lostLinks = directory.lostLinks(group[0] ?? 0);
      this.end(hop, group, { reason: 'no-entry', lostLinks: lostLinks.length > 0 ? lostLinks : undefined });
    }
  }

  private explainSilence(branch: Branch): void {
    const { hop, before, bits, mapping, open, answered } = branch;
    if (answered.has('beyond')) {
      const silent = this.hopAfter(branch, mapping?.address);
      const next = { hop: silent, before: [...before, hop], bits, open, answered: new Set<Purpose>() };
      const own = [...open].filter(
        (bfrId) => silent.address && this.run.directory.bfer(bfrId)?.address === silent.address,
      );
      for (const bfrId of own) open.delete(bfrId);
      this.end(hop, own, { reason: 'no-answer', towards: this.named(silent.address) });
      this.branches.push(next);
      return;
    }
    const towards = this.named(mapping?.address);
    const isPopped =
      ((mapping?.flags ?? 0) & MAPPING_FLAG.popped) !== 0 ||
      [...open].every((bfrId) => {
        const bfer = this.run.directory.bfer(bfrId);
        return bfer?.php && bfer.address === mapping?.address;
      });
    const packetLength = this.run.session.host.transport.packetLength(this.probes.size, bits.bsl, isPopped);
    const mtu = mapping?.mtu || Infinity;
    if (mtu < packetLength) this.end(hop, [...open], { reason: 'mtu', towards, mtu, packetLength });
    else
      this.end(hop, [...open], {
        reason: answered.has('shorter') ? 'too-long' : isPopped ? 'php' : 'no-answer',
        towards,
      });
  }

  /** Sets share their hops, so that there is one tree. */
  private hopAfter({ hop, mapping }: Branch, address: Address | undefined): Hop {
    const known = hop.next.find((each) => each.address === address);
    if (known) return known;
    const added = {
      ...this.named(address),
      ttl: hop.ttl + 1,
      mtu: mapping?.mtu || undefined,
      endings: [],
      next: [],
    };
    hop.next.push(added);
    return added;
  }

  private reach(hop: Hop, bfrId: number, php: boolean): void {
    Object.assign(hop, { bfrId, php });
    this.outcomes.set(bfrId, { bfrId, address: hop.address, name: hop.name, status: 'reached', php });
  }

  private end(hop: Hop, bfrIds: readonly number[], cause: Cause): void {
    if (bfrIds.length === 0) return;
    const index = hop.endings.findIndex((ending) =>
      isDeepStrictEqual({ ...ending, bfrIds }, { ...cause, bfrIds }),
    );
    const [same] = index < 0 ? [] : hop.endings.splice(index, 1);
    hop.endings.push({ ...cause, bfrIds: [...(same?.bfrIds ?? []), ...bfrIds].sort((a, b) => a - b) });
    const { reason } = cause;
    const lostLink = reason === 'no-entry' ? cause.lostLinks?.[0] : undefined;
    const lastRouter = lostLink?.from ?? { address: hop.address, name: hop.name };
    for (const bfrId of bfrIds) {
      const bfer = { php: reason === 'php', ...this.run.directory.bfer(bfrId) };
      this.outcomes.set(bfrId, {
        bfrId,
        ...bfer,
        status: reason === 'php' ? 'php' : 'lost',
        lastRouter,
        reason,
      });
    }
  }

  private named(address: Address | undefined): RouterName {
    return { address, name: address && this.run.directory.nameOf(address) };
  }
}
