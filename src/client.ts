// What `import ... from 'bierd'` gives. It loads no native code, and needs only access to the control socket.
import { request, stream } from './control/client.js';
import { DEFAULT_STATE_DIR } from './control/protocol.js';
import { requestRestart } from './daemon/restart/client.js';
import type { PingOptions, TraceOptions } from './daemon/services/oam-arguments.js';
import type { TopologyQuery } from './daemon/show/topology-view.js';
import type { Topology } from './daemon/show/topology.js';
import type { Views } from './daemon/show/view-types.js';
import type { Status } from './daemon/show/views.js';
import { OperatorError } from './util/errors.js';
import type { PingEvent } from './oam/ping.js';
import type { TraceResult } from './oam/trace-tree.js';

export type { TopologyLink, TopologyNode } from './daemon/show/topology.js';
export type { BiftView, FlowView, InterfaceView, RouteView } from './daemon/show/views.js';
export { OperatorError };
export type { PingEvent, PingOptions, TraceOptions, TraceResult };
export type { Status, Topology, TopologyQuery, Views };

export interface ClientOptions {
  /** `$BIERD_STATE_DIR`, or else `/run/bierd`, by default. */
  readonly stateDir?: string;
}

/** Each call is a connection of its own, so there is nothing to close. Every failure is an OperatorError. */
export class BierdClient {
  readonly stateDir: string;

  constructor({ stateDir = process.env.BIERD_STATE_DIR ?? DEFAULT_STATE_DIR }: ClientOptions = {}) {
    this.stateDir = stateDir;
  }

  status(): Promise<Status> {
    return request(this.stateDir, 'status');
  }

  /** What `bierctl show VIEW --json` prints. */
  show<Name extends keyof Views>(view: Name): Promise<Views[Name]> {
    return request(this.stateDir, `show ${view}`);
  }

  /** The domain, with the tree of a flow or to some BFR-ids. */
  topology(query: TopologyQuery = {}): Promise<Topology> {
    return request(this.stateDir, `show topology ${JSON.stringify(query)}`);
  }

  /** `targets` are BFR-ids, as `2,5-9`. The last event holds the result, also after `signal` has ended the run. */
  ping(targets: string, options: PingOptions = {}, signal?: AbortSignal): AsyncIterable<PingEvent> {
    return stream(this.stateDir, 'ping', { ...options, targets }, signal);
  }

  async trace(targets: string, options: TraceOptions = {}): Promise<TraceResult> {
    for await (const result of stream<TraceResult>(this.stateDir, 'trace', { ...options, targets }))
      return result;
    throw new OperatorError('bierd ended the trace without a result; see its log');
  }

  /** If it rejects because of the file, nothing has changed. */
  async reload(): Promise<void> {
    await request(this.stateDir, 'reload');
  }

  /** Replaces the daemon with the one on disk. Resolves once that has relearnt. */
  restart(): Promise<Status> {
    return requestRestart(this.stateDir);
  }
}
