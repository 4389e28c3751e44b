import { Alarm } from '../util/alarm.js';
import { MalformedError } from './bytes.js';
import type { Clock } from '../util/clock.js';
import { decodeFragment, joinFragments, type Fragment } from './fragment.js';
import { ETHER_TYPES } from './ip-packet.js';

/** The limits of each Reassembler. docs/reference/limits.md explains them. */
export const REASSEMBLY_LIMITS = {
  datagrams: 64,
  bytes: 1 << 20,
  /** Per datagram: enough for the longest IP packet over an MTU of 296. */
  fragments: 256,
  /** Control messages cross one link or one domain, so RFC 8200's 60 s would only let ids collide. */
  timeoutMs: 10_000,
} as const;

/** Why a fragment or a datagram was discarded. A protocol counts them under its own prefix. */
export const REASSEMBLY_COUNTERS = [
  'reassembly-malformed',
  'reassembly-overlap',
  'reassembly-limit',
  'reassembly-timeout',
] as const;
export type ReassemblyCounter = (typeof REASSEMBLY_COUNTERS)[number];

const ETHERNET_BYTES = 14;

interface Datagram {
  readonly expiresAt: number;
  /**
   * Sorted by offset. Undefined once the datagram is discarded, so that its later fragments are dropped too
   * (RFC 5722 §4).
   */
  fragments: Fragment[] | undefined;
}

const endOf = ({ offset, data }: Fragment): number => offset + data.length;
const bytesOf = (fragments: readonly Fragment[] = []): number =>
  fragments.reduce((sum, { headers, data }) => sum + headers.length + data.length, 0);

function isRepeat(a: Fragment, b: Fragment): boolean {
  return a.offset === b.offset && a.isLast === b.isLast && a.data.equals(b.data);
}

function isComplete(fragments: readonly Fragment[]): boolean {
  const last = fragments.at(-1);
  const held = fragments.reduce((sum, { data }) => sum + data.length, 0);
  return last !== undefined && last.isLast && held === endOf(last);
}

/**
 * Reassembles IPv4 and IPv6 control messages. Each link or VPN needs its own Reassembler, because their
 * addresses may overlap. At a limit the oldest datagram is discarded, so incomplete datagrams cannot keep new
 * ones out.
 */
export class Reassembler {
  /** Oldest first. */
  private readonly datagrams = new Map<string, Datagram>();
  private readonly alarm: Alarm;
  private bytes = 0;

  constructor(
    private readonly clock: Clock,
    private readonly count: (counter: ReassemblyCounter) => void,
  ) {
    this.alarm = new Alarm(clock, () => this.expire());
  }

  /**
   * Returns an unfragmented packet unchanged. For a fragment, returns the reassembled packet once it is
   * complete. Malformed input is counted, never thrown.
   */
  packet(packet: Buffer): Buffer | undefined {
    try {
      const fragment = decodeFragment(packet);
      if (!fragment) return packet;
      // An atomic fragment is processed apart from other fragments with its id (RFC 6946 §4).
      return fragment.offset === 0 && fragment.isLast ? joinFragments([fragment]) : this.add(fragment);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.count('reassembly-malformed');
      return undefined;
    }
  }

  /** As `packet`, for an Ethernet frame. The result has the MAC addresses of the fragment that completed it. */
  frame(frame: Buffer): Buffer | undefined {
    const etherType = frame.length > ETHERNET_BYTES ? frame.readUInt16BE(12) : 0;
    if (etherType !== ETHER_TYPES[4] && etherType !== ETHER_TYPES[6]) return frame;
    const packet = frame.subarray(ETHERNET_BYTES);
    const whole = this.packet(packet);
    return whole === packet ? frame : whole && Buffer.concat([frame.subarray(0, ETHERNET_BYTES), whole]);
  }

  /** Forgets every fragment, and stops the timer. */
  clear(): void {
    this.datagrams.clear();
    this.bytes = 0;
    this.alarm.cancel();
  }

  private add(fragment: Fragment): Buffer | undefined {
    const datagram = this.datagrams.get(fragment.key) ?? this.open(fragment.key);
    const { fragments } = datagram;
    // An exact duplicate is dropped without discarding its datagram (RFC 8200 §4.5).
    if (!fragments || fragments.some((other) => isRepeat(other, fragment))) return undefined;
    const index = fragments.findLastIndex(({ offset }) => offset <= fragment.offset) + 1;
    const [before, after] = [fragments[index - 1], fragments[index]];
    const collides = (a: Fragment, b: Fragment): boolean => a.isLast || endOf(a) > b.offset;
    if ((before && collides(before, fragment)) || (after && collides(fragment, after))) {
      this.discard(datagram, 'reassembly-overlap');
    } else if (fragments.length >= REASSEMBLY_LIMITS.fragments) {
      this.discard(datagram, 'reassembly-limit');
    } else {
      // A copy, since a view would keep the whole of a larger buffer alive.
      fragments.splice(index, 0, { ...fragment, data: Buffer.from(fragment.data) });
      this.bytes += bytesOf([fragment]);
    }
    if (datagram.fragments && isComplete(fragments)) {
      this.bytes -= bytesOf(fragments);
      this.datagrams.delete(fragment.key);
      return joinFragments(fragments);
    }
    const { bytes, datagrams } = REASSEMBLY_LIMITS;
    this.removeWhile(() => this.bytes > bytes || this.datagrams.size > datagrams, 'reassembly-limit');
    return undefined;
  }

  private open(key: string): Datagram {
    const datagram = { expiresAt: this.clock.now() + REASSEMBLY_LIMITS.timeoutMs, fragments: [] };
    this.datagrams.set(key, datagram);
    this.alarm.ringBy(datagram.expiresAt);
    return datagram;
  }

  private discard(datagram: Datagram, reason: ReassemblyCounter): void {
    if (datagram.fragments) this.count(reason);
    this.bytes -= bytesOf(datagram.fragments);
    datagram.fragments = undefined;
  }

  private removeWhile(mustGo: (oldest: Datagram) => boolean, reason: ReassemblyCounter): void {
    for (const [key, datagram] of this.datagrams) {
      if (!mustGo(datagram)) return;
      this.discard(datagram, reason);
      this.datagrams.delete(key);
    }
  }

  private expire(): void {
    const now = this.clock.now();
    this.removeWhile(({ expiresAt }) => expiresAt <= now, 'reassembly-timeout');
    const [oldest] = this.datagrams.values();
    if (oldest) this.alarm.ringBy(oldest.expiresAt);
  }
}
