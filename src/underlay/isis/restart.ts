// The restarting router of RFC 5306. It goes one step further: its adjacencies come from a checkpoint of the run before,
// so its first hello is already a valid one, and neighbours that lack the RFC notice nothing either.
import type { IsisLevel } from '../../config/sections/isis.js';
import type { Mac } from '../../net/address.js';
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
/** A database that has not grown for this long is taken to be all that the neighbours will send. */
const QUIET = { unconfirmed: 1000, withGaps: 5000 };

interface Request {
  readonly circuit: Circuit;
  readonly level: IsisLevel;
  isAcknowledged: boolean;
  /** Where the next CSNP has to start; undefined once a complete set has come. */
  nextStart: LspId | undefined;
}

export interface RestartHost {
  database(level: IsisLevel): Lsdb | undefined;
  /** Sends the circuit's own CSNPs, which make any neighbour send what they lack. */
  synchronize(circuit: Circuit, level: IsisLevel): void;
  /** Some LSPs are nowhere, so other routers have restarted too and may be waiting for this one's. */
  stalled(): void;
  synchronized(): void;
}

const isCapable = ({ hello }: Adjacency): boolean => hello.content.restart !== undefined;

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

  await(circuit: Circuit): void {
    for (const level of circuit.config.levels) {
      this.requests.push({ circuit, level, isAcknowledged: false, nextStart: FIRST_LSP_ID });
    }
  }

  /** Whether the circuit's hellos carry RR. */
  isRequesting(circuit: Circuit): boolean {
    return this.requests.some((request) => request.circuit === circuit && !this.isAnswered(request));
  }

  hearAcknowledgement(circuit: Circuit, levels: readonly IsisLevel[]): void {
    for (const request of this.requests) {
      if (request.circuit === circuit && levels.includes(request.level)) request.isAcknowledged = true;
    }
  }

  /** §3.4. Throws MalformedError. */
  hearSnp(circuit: Circuit, snp: Snp): void {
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
    return nextStart === undefined && (isAcknowledged || !neighbors.some(isCapable));
  }

  /** Without RFC 5306 a neighbour sends CSNPs only if it is the DIS. It has been heard, and has had ours. */
  private mayStaySilent({ circuit, level }: Request): boolean {
    const neighbors = circuit.upAt(level);
    const isAsked = circuit.config.network === 'point-to-point' || circuit.isDis(level);
    return isAsked && !neighbors.some(isCapable) && neighbors.some(({ isRecalled }) => !isRecalled);
  }

  private requestAgain(): void {
    this.alarms.request.ringWithin(REQUEST_INTERVAL);
    for (const { circuit, level } of this.requests.filter((request) => !this.isAnswered(request))) {
      circuit.sayHelloSoon();
      this.host.synchronize(circuit, level);
    }
  }

  private poll(): void {
    const now = this.context.clock.now();
    const size = (this.host.database(1)?.size ?? 0) + (this.host.database(2)?.size ?? 0);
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

  /** It has all that the CSNPs listed, and the LSP of every node that this router or an LSP has a link to. */
  private isComplete(level: IsisLevel): boolean {
    const database = this.host.database(level);
    const awaited = this.awaited[level];
    for (const id of awaited) if (database?.get(id)) awaited.delete(id);
    if (!database || awaited.size > 0) return !database;
    const linked = [
      ...this.requests.flatMap(({ circuit }) => circuit.neighborNode(level) ?? []),
      ...database
        .between(FIRST_LSP_ID, LAST_LSP_ID)
        .flatMap(({ content }) => content.neighbors.map(({ id }) => id)),
    ];
    return linked.every((node) => database.get(lspId(node, 0)));
  }
}
