// The restarting router of RFC 5306. Beyond the RFC, its adjacencies are restored from a checkpoint, so its first
// hello is already valid and neighbours without restart support notice nothing either.
import type { IsisLevel } from '../../config/sections/isis.js';
import { Alarm } from '../../util/alarm.js';
import type { Adjacency } from './adjacency.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import { type Lsdb, isPurge } from './lsdb.js';
import { FIRST_LSP_ID, LAST_LSP_ID, lspId, type LspId, lspIdAfter } from './packet/ids.js';
import type { Snp } from './packet/pdu.js';
import { decodeLspEntries } from './packet/snp.js';

/** T1 and T2 (§3.1). */
const REQUEST_INTERVAL = 1000;
const LONGEST_SYNCHRONIZATION = 40_000;
const POLL_INTERVAL = 20;
/** An LSDB that has not grown for this long is taken to be all that the neighbours will send. */
const QUIET = { unconfirmed: 1000, withGaps: 5000 };

interface Request {
  readonly circuit: Circuit;
  readonly level: IsisLevel;
  isAcknowledged: boolean;
  /** Where the next CSNP has to start; undefined once a complete set has arrived. */
  nextStart: LspId | undefined;
}

export interface RestartHost {
  lsdb(level: IsisLevel): Lsdb | undefined;
  /** Sends this router's CSNPs, which make any neighbour send the LSPs missing from them. */
  synchronize(circuit: Circuit, level: IsisLevel): void;
  /** No neighbour has some LSPs, so other routers are restarting too, and may be waiting for this router's LSPs. */
  stalled(): void;
  synchronized(): void;
}

const supportsRestart = ({ hello }: Adjacency): boolean => hello.content.restart !== undefined;

export class Restart {
  private requests: Request[] = [];
  /** By level, the LSPs that the neighbours' CSNPs list. */
  private readonly awaited = { 1: new Set<LspId>(), 2: new Set<LspId>() };
  private readonly startedAt: number;
  private grown: { size: number; at: number };
  private readonly alarms: Record<'poll' | 'request', Alarm>;

  constructor(
    private readonly context: Context,
    private readonly host: RestartHost,
  ) {
    this.startedAt = context.clock.now();
    this.grown = { size: 0, at: this.startedAt };
    this.alarms = {
      poll: new Alarm(context.clock, () => this.poll()),
      request: new Alarm(context.clock, () => this.requestAgain()),
    };
    this.alarms.poll.ringWithin(POLL_INTERVAL);
    this.alarms.request.ringWithin(REQUEST_INTERVAL);
  }

  requestLsdb(circuit: Circuit): void {
    for (const level of circuit.config.levels) {
      this.requests.push({ circuit, level, isAcknowledged: false, nextStart: FIRST_LSP_ID });
    }
  }

  /** Whether the circuit's hellos carry RR. */
  isRequesting(circuit: Circuit): boolean {
    return this.requests.some((request) => request.circuit === circuit && !this.isAnswered(request));
  }

  receiveAcknowledgement(circuit: Circuit, levels: readonly IsisLevel[]): void {
    for (const request of this.requests) {
      if (request.circuit === circuit && levels.includes(request.level)) request.isAcknowledged = true;
    }
  }

  /** §3.4. Throws MalformedError. */
  receiveCsnp(circuit: Circuit, snp: Snp): void {
    const request = this.requests.find((each) => each.circuit === circuit && each.level === snp.level);
    if (snp.kind !== 'csnp' || request?.nextStart === undefined || snp.start > request.nextStart) return;
    const awaited = this.awaited[snp.level];
    for (const entry of decodeLspEntries(snp.tlvs)) {
      if (!isPurge(entry) && awaited.size < this.context.settings.maxLsps) awaited.add(entry.id);
    }
    request.nextStart = snp.end === LAST_LSP_ID ? undefined : lspIdAfter(snp.end);
  }

  stop(): void {
    this.requests = [];
    for (const alarm of Object.values(this.alarms)) alarm.cancel();
  }

  private isAnswered({ circuit, level, isAcknowledged, nextStart }: Request): boolean {
    const neighbors = circuit.upAt(level);
    if (neighbors.length === 0) return true;
    return nextStart === undefined && (isAcknowledged || !neighbors.some(supportsRestart));
  }

  /** A neighbour without RFC 5306 sends CSNPs only as the DIS. It is enough that it is heard and was sent CSNPs. */
  private mayStaySilent({ circuit, level }: Request): boolean {
    const neighbors = circuit.upAt(level);
    const isAsked = circuit.config.network === 'point-to-point' || circuit.isDis(level);
    return isAsked && !neighbors.some(supportsRestart) && neighbors.some(({ isRestored }) => !isRestored);
  }

  private requestAgain(): void {
    this.alarms.request.ringWithin(REQUEST_INTERVAL);
    for (const { circuit, level } of this.requests.filter((request) => !this.isAnswered(request))) {
      circuit.triggerHello();
      this.host.synchronize(circuit, level);
    }
  }

  private poll(): void {
    const now = this.context.clock.now();
    const size = (this.host.lsdb(1)?.size ?? 0) + (this.host.lsdb(2)?.size ?? 0);
    if (size !== this.grown.size) this.grown = { size, at: now };
    const isLate = now - this.startedAt >= LONGEST_SYNCHRONIZATION;
    if (!isLate && !this.isSynchronized(now - this.grown.at))
      return this.alarms.poll.ringWithin(POLL_INTERVAL);
    if (isLate) this.context.warn({}, 'the IS-IS database is still incomplete after the restart');
    this.stop();
    this.host.synchronized();
  }

  private isSynchronized(quiet: number): boolean {
    const open = this.requests.filter((request) => !this.isAnswered(request));
    if (open.length > 0 && quiet < QUIET.unconfirmed) return false;
    if (!open.every((request) => this.mayStaySilent(request))) return false;
    const { levels } = this.context.settings;
    if (levels.every((level) => this.isComplete(level))) return true;
    if (quiet >= QUIET.unconfirmed) this.host.stalled();
    return quiet >= QUIET.withGaps;
  }

  /** Whether the LSDB has every LSP that the CSNPs listed, and that of every node that some link leads to. */
  private isComplete(level: IsisLevel): boolean {
    const lsdb = this.host.lsdb(level);
    const awaited = this.awaited[level];
    for (const id of awaited) if (lsdb?.get(id)) awaited.delete(id);
    if (!lsdb || awaited.size > 0) return !lsdb;
    const linked = [
      ...this.requests.flatMap(({ circuit }) => circuit.neighborNode(level) ?? []),
      ...lsdb
        .between(FIRST_LSP_ID, LAST_LSP_ID)
        .flatMap(({ content }) => content.neighbors.map(({ id }) => id)),
    ];
    return linked.every((node) => lsdb.get(lspId(node, 0)));
  }
}
