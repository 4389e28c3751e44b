// Single-hop BFD (RFC 5881): one session for each interface and peer, whichever protocols want it.
import type { Address } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import type { Clock, Random, Timer } from '../../util/clock.js';
import type { WatchedPeer } from '../../net/liveness.js';
import { type BfdPacket, decodeBfd, encodeBfd } from './packet.js';
import { GRACE_PERIOD_MS, Session, type SessionStatus } from './session.js';

export const MAX_SESSIONS = 1024;
/** RFC 5881 §5. */
export const SINGLE_HOP_TTL = 255;
/** A session that is no longer wanted keeps sending AdminDown for this long (RFC 5880 §6.8.16). */
const LINGER_MS = 3000;
/** How often a session's last packet is sent. If all copies are lost, the peer sees a failure. */
const FINAL_COPIES = 3;

export const BFD_COUNTERS = [
  'bfd-failures',
  'bfd-malformed',
  'bfd-bad-ttl',
  'bfd-no-session',
  'bfd-authentication-refused',
  'bfd-send-failed',
] as const;
export type BfdCounter = (typeof BFD_COUNTERS)[number];

export interface Target extends WatchedPeer {
  readonly ifindex: number;
}

export interface Datagram {
  readonly ifindex: number;
  readonly source: Address;
  readonly ttl: number;
  readonly payload: Buffer;
}

export interface Channel {
  /** False if the packet was not sent. */
  send(payload: Buffer): boolean;
  close(): void;
}

export interface SessionChange {
  readonly key: string;
  /** Absent once the session is gone. */
  readonly status?: SessionStatus;
  readonly hasFailed: boolean;
}

export interface BfdEnvironment {
  readonly clock: Clock;
  readonly random: Random;
  count(name: BfdCounter): void;
  open(target: Target): Channel;
  /** Calls `receive` for the datagrams that are queued on the sockets. */
  catchUp(): void;
  changed(change: SessionChange): void;
}

/** A session that was up when the previous daemon began its planned restart. */
export interface SessionCheckpoint {
  readonly key: string;
  readonly localDiscriminator: number;
  readonly remoteDiscriminator: number;
}

interface Entry {
  readonly session: Session;
  local: Address;
  channel: Channel;
  linger?: Timer;
}

export function sessionKey(ifindex: number, peer: Address): string {
  return `${ifindex} ${peer}`;
}

export class Bfd {
  private readonly entries = new Map<string, Entry>();
  private readonly discriminators = new Set<number>();
  private readonly adoptable: Map<string, SessionCheckpoint>;
  private readonly adoptableUntil: number;

  constructor(
    private readonly environment: BfdEnvironment,
    adoptable: readonly SessionCheckpoint[] = [],
  ) {
    this.adoptable = new Map(adoptable.map((checkpoint) => [checkpoint.key, checkpoint]));
    this.adoptableUntil = environment.clock.now() + GRACE_PERIOD_MS;
  }

  /** Replaces the targets. Sessions with unchanged targets are not disturbed. */
  configure(targets: readonly Target[]): void {
    const wanted = new Map(targets.map((target) => [sessionKey(target.ifindex, target.peer), target]));
    for (const [key, entry] of this.entries) if (!wanted.has(key)) this.release(key, entry);
    for (const [key, target] of wanted) {
      const entry = this.entries.get(key) ?? this.add(key, target);
      entry.linger?.cancel();
      entry.linger = undefined;
      if (entry.local !== target.local) {
        entry.channel.close();
        entry.local = target.local;
        entry.channel = this.environment.open(target);
      }
      entry.session.configure(target.timers);
    }
  }

  receive({ ifindex, source, ttl, payload }: Datagram): void {
    if (ttl !== SINGLE_HOP_TTL) return this.count('bfd-bad-ttl');
    const packet = this.decode(payload);
    if (!packet) return;
    const session = this.find(packet, ifindex, source);
    if (!session) return this.count('bfd-no-session');
    if (packet.authentication) return this.count('bfd-authentication-refused');
    session.receive(packet);
  }

  statuses(): Map<string, SessionStatus> {
    return new Map(Array.from(this.entries, ([key, { session }]) => [key, session.status()]));
  }

  /** Sends AdminDown, so that the peers do not see a failure. */
  stop(): void {
    for (const [key, entry] of this.entries) {
      sendAdminDown(entry.session);
      this.remove(key, entry);
    }
  }

  /** Like `stop`, but has the peers keep their sessions up until the next daemon adopts them. */
  leave(): SessionCheckpoint[] {
    const checkpoints: SessionCheckpoint[] = [];
    for (const [key, entry] of this.entries) {
      const { state, localDiscriminator, remoteDiscriminator } = entry.session.status();
      if (state !== 'up') continue;
      for (let sent = 0; sent < FINAL_COPIES; sent++) entry.session.announceAbsence();
      checkpoints.push({ key, localDiscriminator, remoteDiscriminator });
      this.remove(key, entry);
    }
    this.stop();
    return checkpoints;
  }

  private count(name: BfdCounter): void {
    this.environment.count(name);
  }

  private decode(payload: Buffer): BfdPacket | undefined {
    try {
      return decodeBfd(payload);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      return void this.count('bfd-malformed');
    }
  }

  /** With Your Discriminator set, any source address is accepted (RFC 5881 §6), but only on the session's interface. */
  private find({ yourDiscriminator }: BfdPacket, ifindex: number, source: Address): Session | undefined {
    const session = this.entries.get(sessionKey(ifindex, source))?.session;
    if (yourDiscriminator === 0 || yourDiscriminator === session?.discriminator) return session;
    if (!this.discriminators.has(yourDiscriminator)) return undefined;
    for (const [key, { session: other }] of this.entries) {
      if (other.discriminator === yourDiscriminator && key.startsWith(sessionKey(ifindex, ''))) return other;
    }
    return undefined;
  }

  private add(key: string, target: Target): Entry {
    const { environment } = this;
    const checkpoint = environment.clock.now() < this.adoptableUntil ? this.adoptable.get(key) : undefined;
    this.adoptable.delete(key);
    const session: Session = new Session(
      this.takeDiscriminator(checkpoint?.localDiscriminator),
      target.timers,
      {
        clock: environment.clock,
        random: environment.random,
        catchUp: () => environment.catchUp(),
        send: (packet) => entry.channel.send(encodeBfd(packet)) || this.count('bfd-send-failed'),
        changed: (hasFailed) => {
          if (hasFailed) this.count('bfd-failures');
          environment.changed({ key, status: session.status(), hasFailed });
        },
      },
    );
    const entry: Entry = { session, local: target.local, channel: environment.open(target) };
    this.entries.set(key, entry);
    if (checkpoint) session.resume(checkpoint.remoteDiscriminator);
    return entry;
  }

  private takeDiscriminator(preferred = 0): number {
    let value = preferred;
    while (value === 0 || this.discriminators.has(value))
      value = Math.floor(this.environment.random() * 2 ** 32);
    this.discriminators.add(value);
    return value;
  }

  /** A session that is down is removed silently: AdminDown would tell the peer that the path has not failed. */
  private release(key: string, entry: Entry): void {
    if (entry.linger) return;
    if (entry.session.state === 'down') return this.remove(key, entry);
    sendAdminDown(entry.session);
    if (this.entries.size > 2 * MAX_SESSIONS) return this.remove(key, entry);
    entry.linger = this.environment.clock.after(LINGER_MS, () => this.remove(key, entry));
  }

  private remove(key: string, { session, channel, linger }: Entry): void {
    linger?.cancel();
    session.close();
    channel.close();
    this.entries.delete(key);
    this.discriminators.delete(session.discriminator);
    this.environment.changed({ key, hasFailed: false });
  }
}

function sendAdminDown(session: Session): void {
  for (let sent = 0; sent < FINAL_COPIES; sent++) session.disable();
}
