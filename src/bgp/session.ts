// One connection from OpenSent to its end (RFC 4271 §8.2.2). Peer covers the states before that.
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { Alarm } from '../util/alarm.js';
import { MessageType } from './codec/codes.js';
import {
  decodeNotification,
  decodeRouteRefresh,
  encodeNotification,
  KEEPALIVE,
  MessageStream,
  type Message,
} from './codec/message.js';
import { describeNotification, notification, SessionError, type Notification } from './codec/notification.js';
import { decodeOpen, encodeOpen, type Open } from './codec/open.js';
import type { Core } from './core.js';
import { FAMILIES, type BgpFamily } from './families.js';
import type { Connection } from './transport.js';

const OPEN_WAIT_MS = 240_000;
/** How long a peer may refuse to read (RFC 9687). */
const SEND_HOLD_MS = 480_000;
const RESTART_SECONDS = 120;

const UNEXPECTED = {
  'open-sent': 'unexpected message in OpenSent',
  'open-confirm': 'unexpected message in OpenConfirm',
  established: 'unexpected message in Established',
} as const;

/** Any of these may throw SessionError, or close the session. */
export interface SessionListener {
  /** The peer's OPEN is acceptable. `open` holds only the capabilities that both sides advertised. */
  opened(open: Open): void;
  established(open: Open): void;
  update(body: Buffer): void;
  refresh(family: BgpFamily): void;
  drained(): void;
  /** Called once, whoever closed it. */
  closed(reason: string, hadNotification: boolean): void;
}

export class Session {
  state: keyof typeof UNEXPECTED | 'closed' = 'open-sent';
  /** The connection's send buffer is full. */
  isCongested = false;
  private agreed: Open | undefined;
  private holdMs = OPEN_WAIT_MS;
  private readonly stream = new MessageStream();
  private readonly localOpen: Open;
  private readonly holdTimer: Alarm;
  private readonly sendHoldTimer: Alarm;
  private readonly keepaliveTimer: Alarm;

  constructor(
    private readonly core: Core,
    private readonly neighbor: BgpNeighborConfig,
    readonly connection: Connection,
    private readonly listener: SessionListener,
    /** Sets the Forwarding State bit of RFC 4724 §3. */
    keptForwarding: boolean,
  ) {
    const { families, holdSeconds } = neighbor;
    const { as, routerId } = core.config;
    const extendedNextHop = families.filter(
      (name) => FAMILIES[name].version === 4 && FAMILIES[name].kind !== 'mvpn',
    );
    this.localOpen = {
      as,
      routerId,
      holdSeconds,
      families,
      extendedNextHop,
      fourByteAs: true,
      routeRefresh: true,
      gracefulRestart: neighbor.gracefulRestart
        ? {
            isRestarting: core.isDeferring,
            seconds: RESTART_SECONDS,
            families,
            forwarding: keptForwarding ? families : [],
          }
        : undefined,
    };
    this.holdTimer = new Alarm(core.clock, () => this.close(notification('hold timer expired')));
    this.sendHoldTimer = new Alarm(core.clock, () => this.close(notification('send hold timer expired')));
    this.keepaliveTimer = new Alarm(core.clock, () => this.keepAlive());
    connection.listen({
      data: (bytes) => this.receive(bytes),
      drained: () => {
        this.isCongested = false;
        this.sendHoldTimer.cancel();
        listener.drained();
      },
      closed: (reason) => this.end(reason, false),
    });
    this.holdTimer.restart(this.holdMs);
    this.send(encodeOpen(this.localOpen));
  }

  send(bytes: Buffer): void {
    if (this.connection.write(bytes)) return;
    this.isCongested = true;
    this.sendHoldTimer.ringWithin(SEND_HOLD_MS);
  }

  keepAlive(): void {
    if (!this.isCongested) this.send(KEEPALIVE);
    // RFC 4271 §10: a third of the hold time, less up to a quarter.
    if (this.holdMs > 0) this.keepaliveTimer.restart((this.holdMs / 3) * (1 - this.core.random() / 4));
  }

  close(why: Notification): void {
    if (this.state === 'closed') return;
    this.connection.write(encodeNotification(why));
    this.end(`sent: ${describeNotification(why)}`);
  }

  /** Without a NOTIFICATION, as if the connection had failed. */
  abandon(reason: string): void {
    this.end(reason, false);
  }

  private end(reason: string, hadNotification = true): void {
    this.state = 'closed';
    for (const timer of [this.holdTimer, this.sendHoldTimer, this.keepaliveTimer]) timer.cancel();
    this.connection.close();
    this.listener.closed(reason, hadNotification);
  }

  private receive(bytes: Buffer): void {
    let heard = false;
    try {
      for (const message of this.stream.push(bytes)) {
        heard = true;
        this.handle(message);
        if (this.state === 'closed') return;
      }
    } catch (error) {
      if (!(error instanceof SessionError)) throw error;
      this.core.count('bgp-session-error');
      return this.close(error.notification);
    }
    if (this.holdMs === 0) this.holdTimer.cancel();
    else if (heard) this.holdTimer.restart(this.holdMs);
  }

  private handle({ type, body }: Message): void {
    const { state, listener, agreed } = this;
    if (type === MessageType.notification) {
      this.end(`received: ${describeNotification(decodeNotification(body))}`);
    } else if (type === MessageType.open && !agreed) {
      this.negotiate(decodeOpen(body));
    } else if (type === MessageType.keepalive && agreed) {
      this.state = 'established';
      if (state === 'open-confirm') listener.established(agreed);
    } else if (type === MessageType.update && state === 'established') {
      listener.update(body);
    } else if (type === MessageType.routeRefresh && state === 'established') {
      const family = decodeRouteRefresh(body);
      if (family) listener.refresh(family);
    } else if (state !== 'closed') {
      throw new SessionError(UNEXPECTED[state], Buffer.of(type));
    }
  }

  /** RFC 4271 §6.2 and RFC 6286 §2.2. */
  private negotiate(open: Open): void {
    const { localOpen } = this;
    if (open.as !== this.neighbor.as) throw new SessionError('bad peer AS');
    if (open.routerId === '0.0.0.0' || (open.routerId === localOpen.routerId && open.as === localOpen.as)) {
      throw new SessionError('bad BGP identifier');
    }
    if (open.holdSeconds === 1 || open.holdSeconds === 2) throw new SessionError('unacceptable hold time');
    const families = localOpen.families.filter((family) => open.families.includes(family));
    if (families.length === 0) throw new SessionError('unsupported capability');
    const gracefulRestart = localOpen.gracefulRestart && open.gracefulRestart;
    this.agreed = {
      ...open,
      families,
      gracefulRestart,
      holdSeconds: Math.min(open.holdSeconds, localOpen.holdSeconds),
    };
    this.holdMs = this.agreed.holdSeconds * 1000;
    this.listener.opened(this.agreed);
    if (this.state === 'closed') return;
    this.state = 'open-confirm';
    this.keepAlive();
  }
}
