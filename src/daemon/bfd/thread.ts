// BFD runs on a thread of its own, so that neither SPF nor a garbage collection can delay a packet.
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import type { Log } from '../../util/log.js';
import {
  BFD_COUNTERS,
  type SessionChange,
  type SessionCheckpoint,
  type Target,
} from '../../underlay/bfd/bfd.js';
import type { SessionStatus } from '../../underlay/bfd/session.js';
import { closeListeners, type Listener, openListeners } from './sockets.js';

type Statuses = ReadonlyMap<string, SessionStatus>;

export interface Setup {
  readonly listeners: readonly Listener[];
  /** Shared memory, in the order of BFD_COUNTERS. */
  readonly counts: BigUint64Array;
  readonly restored: readonly SessionCheckpoint[];
}

export type Command =
  | { readonly kind: 'configure'; readonly targets: readonly Target[] }
  | { readonly kind: 'ask' | 'stop' | 'leave' };

export type Report =
  | { readonly kind: 'ready'; readonly priorityError?: string }
  | { readonly kind: 'change'; readonly change: SessionChange }
  | { readonly kind: 'statuses'; readonly statuses: Statuses }
  | { readonly kind: 'left'; readonly sessions: readonly SessionCheckpoint[] }
  | { readonly kind: 'fault'; readonly fault: string };

export class BfdThread {
  /** Rejects if the thread cannot start. */
  readonly ready: Promise<unknown>;
  private readonly worker: Worker;
  private readonly ended: Promise<void>;
  private hasEnded = false;
  private leftSessions: readonly SessionCheckpoint[] = [];
  private readonly statusWaiters: ((statuses: Statuses) => void)[] = [];
  private readonly counts = new BigUint64Array(new SharedArrayBuffer(8 * BFD_COUNTERS.length));

  /** Throws an OperatorError if BFD's port is taken. */
  constructor(
    private readonly changed: (change: SessionChange) => void,
    private readonly log: Log,
    restored: readonly SessionCheckpoint[] = [],
  ) {
    const listeners = openListeners();
    const workerData: Setup = { listeners, counts: this.counts, restored };
    this.worker = new Worker(new URL('bfd-worker.js', import.meta.url), { workerData });
    this.worker.on('message', (report: Report) => this.take(report));
    this.worker.on('error', (error) =>
      log.error({ err: error }, 'the BFD thread failed; please report this'),
    );
    this.ready = once(this.worker, 'message');
    this.ended = new Promise((resolve) => {
      this.worker.once('exit', () => {
        this.hasEnded = true;
        closeListeners(listeners);
        for (const answer of this.statusWaiters.splice(0)) answer(new Map());
        resolve();
      });
    });
  }

  configure(targets: readonly Target[]): void {
    this.post({ kind: 'configure', targets });
  }

  counters(): Record<string, number> {
    return Object.fromEntries(
      BFD_COUNTERS.map((name, index) => [name, Number(Atomics.load(this.counts, index))]),
    );
  }

  statuses(): Promise<Statuses> {
    if (this.hasEnded) return Promise.resolve(new Map());
    this.post({ kind: 'ask' });
    return new Promise((resolve) => this.statusWaiters.push(resolve));
  }

  /** Resolves once the peers have been told, and the port is free. */
  stop(): Promise<void> {
    this.post({ kind: 'stop' });
    return this.ended;
  }

  /** As `stop`, before a planned restart. Returns the sessions for the next daemon to resume. */
  async leave(): Promise<readonly SessionCheckpoint[]> {
    this.post({ kind: 'leave' });
    await this.ended;
    return this.leftSessions;
  }

  private post(command: Command): void {
    this.worker.postMessage(command);
  }

  private take(report: Report): void {
    if (report.kind === 'change') this.changed(report.change);
    else if (report.kind === 'statuses') this.statusWaiters.shift()?.(report.statuses);
    else if (report.kind === 'left') this.leftSessions = report.sessions;
    else if (report.kind === 'fault') {
      this.log.error({ error: report.fault }, 'BFD failed on an event; please report this');
    } else if (report.priorityError) {
      const fields = { error: report.priorityError, remedy: 'give bierd CAP_SYS_NICE' };
      this.log.warn(fields, 'BFD runs at normal priority, so a busy machine may fail its sessions');
    }
  }
}
