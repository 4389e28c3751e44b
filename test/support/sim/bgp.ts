import { CarriedAttributes } from '../../../src/bgp/codec/carried.js';
import { announcement } from '../../../src/bgp/codec/encode-update.js';
import { encodeNlri } from '../../../src/bgp/codec/nlri.js';
import { Speaker } from '../../../src/bgp/speaker.js';
import { parseConfig } from '../../../src/config/load.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

const LATENCY_MS = 1;
/** Bytes that may be on their way before a writer is asked to pause. */
const WINDOW = 64 * 1024;

/** The checked form of a `bgp` section, which is given with the keys of the file. */
export function bgpConfig(prefix, section) {
  const bier = { prefix, 'sub-domains': [{ id: 0, address: '2001:db8:ffff::1' }] };
  return parseConfig(Buffer.from(JSON.stringify({ bier, bgp: section })), 'router.yaml').bgp;
}

/** One end of a connection in memory. While `stalled` it reads nothing. */
class Pipe {
  other;
  listener;
  isOpen = true;
  unread = [];
  unreadBytes = 0;
  private isStalled = false;

  constructor(
    private network,
    public localAddresses,
  ) {}

  get remoteAddress() {
    return this.other.localAddresses[0];
  }

  set stalled(stalled) {
    this.isStalled = stalled;
    this.schedule();
  }

  listen(listener) {
    this.listener = listener;
  }

  write(bytes) {
    if (!this.isOpen) return true;
    this.network.onWrite?.(this.localAddresses[0], this.other.localAddresses[0], bytes);
    this.other.unread.push(bytes);
    this.other.unreadBytes += bytes.length;
    this.other.schedule();
    return this.other.unreadBytes < WINDOW;
  }

  close() {
    this.isOpen = false;
    this.network.pipes.delete(this);
    this.other.schedule();
  }

  schedule() {
    this.network.clock.after(LATENCY_MS, () => {
      const [here, there] = [this.localAddresses[0], this.other.localAddresses[0]];
      if (this.isStalled || this.network.costBetween(there, here) === undefined) return;
      const wasFull = this.unreadBytes >= WINDOW;
      this.unreadBytes = 0;
      for (const bytes of this.unread.splice(0)) if (this.isOpen) this.listener?.data(bytes);
      if (wasFull && this.other.isOpen) this.other.listener?.drained();
      if (this.isOpen && !this.other.isOpen) this.listener?.closed('connection closed');
    });
  }
}

/** Speakers in virtual time. Every address is reachable at cost 10 until a test says otherwise. */
export class BgpNetwork {
  readonly speakers = new Map();
  readonly pipes = new Set();
  readonly logs = [];
  /** Sees every write, as (from, to, bytes). */
  onWrite;
  isShortOfMemory = false;
  private readonly costs = new Map();
  private readonly random;

  constructor(
    readonly clock = new VirtualClock(),
    seed = 1,
  ) {
    this.random = seededRandom(seed);
  }

  /** `config` is checked: from `bgpConfig`, or the `bgp` of a whole configuration. */
  add(address, config, restart?, guard?) {
    const record = (level) => (fields, message) => this.logs.push({ address, level, fields, message });
    const speaker = new Speaker(
      config,
      {
        clock: this.clock,
        random: this.random,
        log: { debug() {}, info: record('info'), warn: record('warn'), error: record('error') },
        guard,
        isShortOfMemory: () => this.isShortOfMemory,
        transport: {
          costTo: (target) => this.costBetween(address, target),
          connect: (neighbor, done) => {
            return this.clock.after(LATENCY_MS, () => {
              const reachable = this.costBetween(address, neighbor.address) !== undefined;
              if (!reachable || !this.speakers.has(neighbor.address)) return done(new Error('unreachable'));
              done(this.dial(address, neighbor.address));
            });
          },
        },
      },
      restart,
    );
    this.speakers.set(address, speaker);
    return speaker;
  }

  /** Stops a speaker, which says goodbye to its peers. */
  remove(address) {
    this.speakers.get(address).stop();
    this.speakers.delete(address);
  }

  /** Ends a speaker as the kernel would: its connections close, with no goodbye. */
  kill(address) {
    for (const pipe of this.pipes) if (pipe.localAddresses[0] === address) pipe.close();
    this.remove(address);
  }

  /** Opens a connection to a speaker, and returns the caller's end. */
  dial(from, to) {
    const [near, far] = [new Pipe(this, [from]), new Pipe(this, [to])];
    near.other = far;
    far.other = near;
    this.pipes.add(near).add(far);
    this.speakers.get(to).accept(from, far);
    return near;
  }

  costBetween(from, to) {
    const costs = [from, to].map((address) => (this.costs.has(address) ? this.costs.get(address) : 10));
    return costs.includes(undefined) ? undefined : costs[1];
  }

  /** The distance from everyone to an address. Undefined cuts it off, and holds up its connections. */
  setCost(address, cost) {
    this.costs.set(address, cost);
    for (const speaker of this.speakers.values()) speaker.routesChanged();
    for (const pipe of this.pipes) pipe.schedule();
  }
}

/** Bytes from hexadecimal, which may hold spaces. */
export function hex(text) {
  return Buffer.from(text.replaceAll(/\s/g, ''), 'hex');
}

/** The body of an UPDATE, from the hexadecimal of its three fields. */
export function updateBody(attributes, announced = '', withdrawn = '') {
  const counted = (bytes) => [Buffer.of(bytes.length >> 8, bytes.length & 0xff), bytes];
  return Buffer.concat([...counted(hex(withdrawn)), ...counted(hex(attributes)), hex(announced)]);
}

export const DIALECT = {
  fourByteAs: true,
  external: false,
  carried: new CarriedAttributes({ msidAttribute: 255, msidSubTlv: 1 }),
};

/** A whole UPDATE for one route. */
export function updateOf(family, nlri, attributes, fourByteAs = true) {
  const wire = DIALECT.carried.change({ carried: [] }, attributes);
  return announcement(family, attributes.nextHop, wire, fourByteAs).fill(encodeNlri(nlri, family, false));
}
