// The starting router of RFC 5306 §3.3.2. Its neighbours leave it out of their LSPs until its LSDBs are
// synchronized, and so its stale LSPs are replaced. It then keeps the overload bit until it can forward (RFC 3277).
import type { IsisLevel } from '../../config/sections/isis.js';
import { Alarm } from '../../util/alarm.js';
import type { SyncState } from '../../rib/domain-report.js';
import { type Adjacency, isSuppressed } from './adjacency.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import { type Lsdb, isPurge } from './lsdb.js';
import { FIRST_LSP_ID, LAST_LSP_ID, type LspId, lspIdAfter, nodeId, type NodeId } from './packet/ids.js';
import type { Snp } from './packet/pdu.js';
import { decodeLspEntries } from './packet/snp.js';

const POLL_INTERVAL = 10;
/** Without a CSNP, an LSDB that has not grown for this long is taken to be complete. */
const QUIET = 250;
/** The longest waits, so that one faulty neighbour does not keep the router out of service. */
const WAIT = {
  firstHello: 1000,
  /** For duplicate address detection, or the handshake with BFD. */
  adjacency: 3000,
  /** A DIS may send its CSNPs only every 10 s. */
  neighbor: 15_000,
  databases: 40_000,
  ownLinks: 2000,
  /** FRR issues an LSP at most every 30 s. */
  linksToClaimant: 35_000,
  forwarding: 10_000,
};

export interface StartupHost {
  circuits(): readonly Circuit[];
  lsdb(level: IsisLevel): Lsdb | undefined;
  /**
   * Finds the other routers that claim one of this router's BFR-ids. Returns a test of whether SPF reaches
   * them all.
   */
  findConflicts(): () => boolean;
  /** The data plane has the routes of an SPF on the complete LSDBs. */
  isForwarding(): boolean;
  progressed(): void;
  finished(): void;
}

type Stage = 'databases' | 'alone' | 'links' | 'forwarding';

export class Startup {
  private stage: Stage = 'databases';
  private since: number;
  private readonly sendingSince = new WeakMap<Circuit, number>();
  /** By circuit and level, where the next CSNP has to start; undefined once a complete set has arrived. */
  private readonly nextStarts = new WeakMap<Circuit, Map<IsisLevel, LspId | undefined>>();
  /** By level, the LSPs that the CSNPs list, with their sequence numbers. */
  private readonly awaited = { 1: new Map<LspId, number>(), 2: new Map<LspId, number>() };
  private grown = { size: 0, at: 0 };
  private areClaimantsReached = (): boolean => true;
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly host: StartupHost,
  ) {
    this.since = context.clock.now();
    this.alarm = new Alarm(context.clock, () => this.poll());
    this.alarm.ringWithin(POLL_INTERVAL);
  }

  get progress(): SyncState {
    return this.stage === 'forwarding' ? 'synchronized' : this.stage === 'alone' ? 'alone' : 'listening';
  }

  /** Whether hellos carry SA. */
  get suppresses(): boolean {
    return this.stage === 'databases' || this.stage === 'alone';
  }

  adjacenciesChanged(): void {
    if (this.stage === 'alone' ? this.hasNeighbors() : !this.suppresses && !this.hasNeighbors())
      this.enter('databases');
  }

  /** Throws MalformedError. */
  receiveCsnp(circuit: Circuit, snp: Snp): void {
    if (snp.kind !== 'csnp' || this.stage !== 'databases') return;
    const starts = this.nextStarts.get(circuit) ?? new Map<IsisLevel, LspId | undefined>();
    const nextStart = starts.has(snp.level) ? starts.get(snp.level) : FIRST_LSP_ID;
    if (nextStart === undefined || snp.start > nextStart) return;
    const awaited = this.awaited[snp.level];
    for (const entry of decodeLspEntries(snp.tlvs)) {
      if (!isPurge(entry) && awaited.size < this.context.settings.maxLsps)
        awaited.set(entry.id, entry.sequence);
    }
    starts.set(snp.level, snp.end === LAST_LSP_ID ? undefined : lspIdAfter(snp.end));
    this.nextStarts.set(circuit, starts);
  }

  stop(): void {
    this.alarm.cancel();
  }

  private poll(): void {
    this.alarm.ringWithin(POLL_INTERVAL);
    const waited = this.context.clock.now() - this.since;
    if (this.stage === 'databases') {
      if (this.isSynchronized() || waited >= WAIT.databases)
        this.enter(this.hasNeighbors() ? 'links' : 'alone');
    } else if (this.stage === 'links') {
      if (this.hasLinks(waited)) this.enter('forwarding');
    } else if (this.host.isForwarding() || waited >= WAIT.forwarding) {
      this.stop();
      this.host.finished();
    }
  }

  private enter(stage: Stage): void {
    const { suppresses, progress } = this;
    this.stage = stage;
    this.since = this.context.clock.now();
    if (stage === 'links') this.areClaimantsReached = this.host.findConflicts();
    if (stage === 'alone') this.alarm.cancel();
    else this.alarm.ringWithin(POLL_INTERVAL);
    for (const circuit of suppresses === this.suppresses ? [] : this.host.circuits()) {
      this.nextStarts.delete(circuit);
      circuit.triggerHello();
    }
    if (progress !== this.progress) this.host.progressed();
  }

  private hasNeighbors(): boolean {
    return this.host.circuits().some((circuit) => circuit.adjacencies().some(({ state }) => state === 'up'));
  }

  private isSynchronized(): boolean {
    const now = this.context.clock.now();
    const size = (this.host.lsdb(1)?.size ?? 0) + (this.host.lsdb(2)?.size ?? 0);
    if (size !== this.grown.size) this.grown = { size, at: now };
    // No short circuit: the first call for a circuit starts its timer.
    return this.host
      .circuits()
      .map((circuit) => this.isCircuitReady(circuit, now))
      .every(Boolean);
  }

  private isCircuitReady(circuit: Circuit, now: number): boolean {
    if (circuit.problem) return !circuit.link.state.up || now - this.since >= WAIT.adjacency;
    const sendingSince = this.sendingSince.get(circuit) ?? now;
    this.sendingSince.set(circuit, sendingSince);
    const adjacencies = circuit.adjacencies();
    if (adjacencies.length === 0) return now - sendingSince >= WAIT.firstHello;
    return adjacencies.every((adjacency) =>
      adjacency.state === 'up'
        ? adjacency.levels.every((level) => this.isSynchronizedWith(circuit, adjacency, level, now))
        : now - adjacency.since >= WAIT.adjacency,
    );
  }

  private isSynchronizedWith(circuit: Circuit, neighbor: Adjacency, level: IsisLevel, now: number): boolean {
    const lsdb = this.host.lsdb(level);
    const awaited = this.awaited[level];
    for (const [id, sequence] of awaited) {
      if ((lsdb?.get(id)?.lsp.sequence ?? 0) < sequence) break;
      awaited.delete(id);
    }
    const starts = this.nextStarts.get(circuit);
    const isDescribed = starts?.has(level) === true && starts.get(level) === undefined;
    if (isDescribed && awaited.size === 0) return true;
    if (now - Math.max(this.grown.at, neighbor.since) < QUIET) return false;
    // This router's CSNPs make any neighbour send the LSPs missing from them.
    const hasAsked = circuit.config.network === 'point-to-point' || circuit.isDis(level);
    const isAnswered = hasAsked && !isDescribed && lsdb?.fragmentsOf(nodeId(neighbor.systemId)).length;
    return Boolean(isAnswered) || now - neighbor.since >= WAIT.neighbor;
  }

  /** SPF follows a link only once both ends list it. A neighbour that is starting too may have more LSPs to come. */
  private hasLinks(waited: number): boolean {
    const links = this.host.circuits().flatMap((circuit) => {
      const routable = circuit.adjacencies().filter(({ state, address }) => state === 'up' && address);
      return routable.map((neighbor) => ({ circuit, neighbor }));
    });
    if (waited < WAIT.neighbor && links.some(({ neighbor }) => isSuppressed(neighbor.hello))) return false;
    const areTwoWay = links.every(({ circuit, neighbor }) =>
      neighbor.levels.every((level) => this.isTwoWay(circuit, neighbor, level)),
    );
    if (waited >= (areTwoWay ? WAIT.ownLinks : WAIT.linksToClaimant)) return true;
    return (areTwoWay || waited >= WAIT.ownLinks) && this.areClaimantsReached();
  }

  private isTwoWay(circuit: Circuit, neighbor: Adjacency, level: IsisLevel): boolean {
    const lists = (from: NodeId | undefined, to: NodeId | undefined): boolean => {
      const lsps = (from && this.host.lsdb(level)?.fragmentsOf(from)) || [];
      return lsps.some(({ content }) => content.neighbors.some(({ id }) => id === to));
    };
    const [own, other] = [nodeId(this.context.settings.systemId), nodeId(neighbor.systemId)];
    const next = circuit.neighborNode(level);
    return lists(next, own) && (next === other || lists(other, next));
  }
}
