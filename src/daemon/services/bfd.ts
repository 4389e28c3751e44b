// Gathers the neighbours that other protocols want watched, and tells them what the BFD thread finds.
import { z } from 'zod';
import { bfdClients, usesBfd } from '../../config/protocols.js';
import type { Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { BfdTimers, PeerListener, PeerMonitor, WatchedPeer } from '../../net/liveness.js';
import {
  MAX_SESSIONS,
  type SessionChange,
  type SessionCheckpoint,
  sessionKey,
  type Target,
} from '../../underlay/bfd/bfd.js';
import type { SessionStatus } from '../../underlay/bfd/session.js';
import { closeListeners, openListeners } from '../bfd/sockets.js';
import { BfdThread } from '../bfd/thread.js';
import type { Uses } from '../context/context.js';
import type { Exposition } from '../metrics/exposition.js';
import type { Service, ServiceType } from '../context/service.js';

type Context = Uses<'log' | 'clock' | 'guarded' | 'interfaces' | 'restart'>;

export interface BfdRow extends SessionStatus {
  readonly interface: string;
  readonly peer: Address;
  readonly local: Address;
  readonly protocols: readonly string[];
}

interface Client {
  readonly protocol: string;
  readonly interface: string;
  readonly listener: PeerListener;
}

interface SharedSession {
  target: Target;
  readonly interface: string;
  readonly clients: Client[];
}

const checkpointSchema = z.array(
  z.object({ key: z.string(), localDiscriminator: z.uint32(), remoteDiscriminator: z.uint32() }),
);

const detectionTime = ({ interval, multiplier }: BfdTimers): number => interval * multiplier;

export class BfdService implements Service {
  readonly provides: Service['provides'] = {
    liveness: (protocol) => (name, listener) => this.monitor({ protocol, interface: name, listener }),
  };
  private thread: BfdThread | undefined;
  private readonly watched = new Map<Client, readonly WatchedPeer[]>();
  private sessions = new Map<string, SharedSession>();
  private readonly statuses = new Map<string, SessionStatus>();
  private refused = 0;
  private readonly alarm: Alarm;

  constructor(private readonly context: Context) {
    this.alarm = new Alarm(context.clock, () => this.gather());
    context.interfaces.onChanged(() => this.alarm.ringWithin(0));
  }

  get isRunning(): boolean {
    return this.thread !== undefined;
  }

  async reconfigure(config: Config, former: readonly SessionCheckpoint[] = []): Promise<void> {
    if (!usesBfd(config)) return this.stop();
    if (this.thread) return;
    const { context } = this;
    const thread = new BfdThread(
      context.guarded((change) => this.take(change)),
      context.log,
      former,
    );
    await thread.ready;
    this.thread = thread;
    this.alarm.ringWithin(0);
  }

  async stop(): Promise<void> {
    const { thread } = this;
    this.thread = undefined;
    await thread?.stop();
  }

  async leave(): Promise<void> {
    const { thread } = this;
    this.thread = undefined;
    const checkpoints = (await thread?.leave()) ?? [];
    this.context.restart.checkpoint(() => checkpoints);
  }

  counters(): Record<string, number> {
    return this.thread ? { ...this.thread.counters(), 'bfd-session-limit': this.refused } : {};
  }

  async metrics(out: Exposition): Promise<void> {
    out.add(await this.sessionStates(), (session) => ({ interface: session.interface }), {
      bierd_bfd_sessions: ['BFD sessions that are up.', ({ state }) => Number(state === 'up')],
    });
  }

  async sessionStates(): Promise<BfdRow[]> {
    const statuses = await this.thread?.statuses();
    return [...this.sessions].flatMap(([key, { interface: name, target, clients }]) => {
      const status = statuses?.get(key);
      const protocols = [...new Set(clients.map(({ protocol }) => protocol))];
      return status ? { interface: name, peer: target.peer, local: target.local, ...status, protocols } : [];
    });
  }

  monitor(client: Client): PeerMonitor {
    return {
      watch: (peers) => {
        if (peers.length > 0) this.watched.set(client, peers);
        else if (!this.watched.delete(client)) return;
        this.alarm.ringWithin(0);
      },
      isUsable: (peer) => {
        const device = this.context.interfaces.get(client.interface);
        return isUsable(device && this.statuses.get(sessionKey(device.ifindex, peer)));
      },
    };
  }

  private gather(): void {
    if (!this.thread) return;
    const ifindexes = this.context.interfaces.ifindexes();
    const before = this.sessions;
    this.sessions = new Map();
    const requests = [...this.watched].flatMap(([client, peers]) => {
      const ifindex = ifindexes.get(client.interface);
      if (ifindex === undefined) return [];
      return peers.map((peer) => ({
        client,
        key: sessionKey(ifindex, peer.peer),
        target: { ...peer, ifindex },
      }));
    });
    // At the limit, the sessions that exist keep their places.
    requests.sort((a, b) => Number(before.has(b.key)) - Number(before.has(a.key)));
    for (const { client, key, target } of requests) this.share(key, client, target);
    this.thread.configure(Array.from(this.sessions.values(), ({ target }) => target));
  }

  /** The client that wants the shortest detection time sets the timers (RFC 5882 §4.1). */
  private share(key: string, client: Client, target: Target): void {
    const session = this.sessions.get(key);
    if (session) {
      if (!session.clients.includes(client)) session.clients.push(client);
      if (detectionTime(target.timers) < detectionTime(session.target.timers)) session.target = target;
    } else if (this.sessions.size < MAX_SESSIONS) {
      this.sessions.set(key, { target, interface: client.interface, clients: [client] });
    } else this.refused++;
  }

  private take({ key, status, hasFailed }: SessionChange): void {
    const before = this.statuses.get(key);
    if (status) this.statuses.set(key, status);
    else this.statuses.delete(key);
    const session = this.sessions.get(key);
    if (!session || !status) return;
    const { peer } = session.target;
    const fields = { interface: session.interface, peer };
    if (status.state === 'up' && before?.state !== 'up') this.context.log.info(fields, 'BFD session up');
    if (status.state !== 'up' && before?.state === 'up') {
      const message = hasFailed ? 'BFD session failed' : 'BFD session switched off';
      this.context.log.info({ ...fields, reason: status.diagnostic }, message);
    }
    for (const { listener } of session.clients) {
      if (hasFailed) listener.failed(peer);
      else if (isUsable(status) && !isUsable(before)) listener.usable?.(peer);
    }
  }
}

function isUsable(status: SessionStatus | undefined): boolean {
  return status?.state === 'up' || status?.remoteState === 'admin-down';
}

export const bfdService: ServiceType<BfdService> = {
  name: 'bfd',
  // The service runs as long as a possible client does. Its thread runs only while an interface asks for BFD.
  isConfigured: (config) => bfdClients(config).length > 0,
  check(config, running) {
    if (usesBfd(config) && !running?.isRunning) closeListeners(openListeners());
  },
  async start(config, context) {
    const service = new BfdService(context);
    const { restart } = context;
    await service.reconfigure(config, restart.wasPlanned ? restart.restore(checkpointSchema) : undefined);
    return service;
  },
  views: { bfd: (service) => service.sessionStates() },
};
