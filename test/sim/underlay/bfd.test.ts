// Two BFD speakers on a virtual link.
import { expect, test } from 'vitest';
import { Bfd } from '../../../src/underlay/bfd/bfd.js';
import { decodeBfd, encodeBfd } from '../../../src/underlay/bfd/packet.js';
import { expectProblem, parse, routerFile } from '../../support/config.js';
import { seededRandom } from '../../support/random.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const FAST = { interval: 50, multiplier: 3 };

class Station {
  sent = [];
  counts = {};
  failedAt = [];
  channels = 0;
  isMute = false;
  /** While this is a list, what arrives waits in it. */
  backlog;
  other;
  environment;
  bfd;

  constructor(
    public address,
    clock,
    random,
  ) {
    const send = (payload) => {
      this.sent.push({ ...decodeBfd(payload), at: clock.now() });
      if (!this.isMute) clock.after(1, () => this.other.hear(payload));
      return true;
    };
    this.environment = {
      clock,
      random,
      count: (name) => (this.counts[name] = (this.counts[name] ?? 0) + 1),
      open: () => (this.channels++, { send, close: () => this.channels-- }),
      catchUp: () => this.backlog?.splice(0).forEach((datagram) => this.bfd.receive(datagram)),
      changed: ({ hasFailed }) => hasFailed && this.failedAt.push(clock.now()),
    };
    this.bfd = new Bfd(this.environment);
  }

  get status() {
    return [...this.bfd.statuses().values()][0];
  }

  watch(timers) {
    this.bfd.configure([{ ifindex: 2, local: this.address, peer: this.other.address, timers }]);
  }

  hear(payload, changes = {}) {
    const datagram = { ifindex: 2, source: this.other.address, ttl: 255, payload, ...changes };
    if (this.backlog) this.backlog.push(datagram);
    else this.bfd.receive(datagram);
  }

  gaps() {
    return this.sent.slice(1).map(({ at }, index) => at - this.sent[index].at);
  }
}

function pair(timersA = FAST, timersB = FAST) {
  const [clock, random] = [new VirtualClock(), seededRandom(1)];
  const [a, b] = ['fe80::1', 'fe80::2'].map((address) => new Station(address, clock, random));
  [a.other, b.other] = [b, a];
  a.watch(timersA);
  if (timersB) b.watch(timersB);
  clock.advance(1000);
  return { clock, a, b };
}

test('each direction takes the slower interval, and the multiplier of its sender', () => {
  const { clock, a, b } = pair(FAST, { interval: 200, multiplier: 5 });
  expect(a.status).toMatchObject({ state: 'up', transmitMs: 200, detectionMs: 1000 });
  expect(b.status).toMatchObject({ state: 'up', transmitMs: 200, detectionMs: 600 });
  expect(a.status.remoteDiscriminator).toBe(b.status.localDiscriminator);
  a.sent = [];
  clock.advance(60_000);
  expect(a.sent.filter(({ poll }) => poll)).toEqual([]);
  expect([Math.min(...a.gaps()), Math.max(...a.gaps())].map(Math.round)).toEqual([150, 200]);
});

test('an unanswered session sends about once a second', () => {
  const { clock, a } = pair(FAST, null);
  clock.advance(20_000);
  expect(Math.min(...a.gaps())).toBeGreaterThanOrEqual(750);
  expect(a.sent.at(-1)).toMatchObject({ state: 'down', yourDiscriminator: 0, desiredMinTxUs: 1e6 });
  expect(a.failedAt).toEqual([]);
});

test('a failure in one direction is found after the detection time, by both, and mends', () => {
  const { clock, a, b } = pair();
  const lastHeard = b.sent.at(-1).at + 1;
  b.isMute = true;
  clock.advance(500);
  expect(a.failedAt).toEqual([expect.closeTo(lastHeard + 150)]);
  expect(b.failedAt).toEqual([expect.closeTo(lastHeard + 151)]);
  expect(a.status).toMatchObject({ diagnostic: 'detection-time-expired', remoteDiscriminator: 0 });
  b.isMute = false;
  clock.advance(2000);
  expect([a.status.state, b.status.state]).toEqual(['up', 'up']);
  expect(a.counts).toEqual({ 'bfd-failures': 1 });
});

test('packets that wait unread are not silence', () => {
  const { clock, a } = pair();
  a.backlog = [];
  clock.advance(5000);
  expect(a.failedAt).toEqual([]);
});

test('timers change without a failure, however fast the changes come', () => {
  const { clock, a, b } = pair();
  const random = seededRandom(2);
  for (let round = 0; round < 500; round++) {
    (random() < 0.5 ? a : b).watch({ interval: Math.round(10 ** (1 + 2 * random())), multiplier: 3 });
    clock.advance(300 * random() ** 4);
  }
  for (const each of [a, b]) each.watch(FAST);
  clock.advance(3000);
  expect([a.failedAt, b.failedAt]).toEqual([[], []]);
  expect([a.status.detectionMs, b.status.transmitMs]).toEqual([150, 50]);
});

test.for(['released', 'stopped'])('a session that is %s is no failure to the peer', (how) => {
  const { clock, a, b } = pair();
  if (how === 'stopped') b.bfd.stop();
  else b.bfd.configure([]);
  clock.advance(10);
  expect(a.status).toMatchObject({ state: 'down', remoteState: 'admin-down' });
  clock.advance(10_000);
  expect([b.status, b.channels]).toEqual([undefined, 0]);
  b.watch(FAST);
  clock.advance(1000);
  expect([a.status.state, a.failedAt]).toEqual(['up', []]);
});

test.for([1, 2])('a session stays up through the planned restart of %i of its ends', (count) => {
  const { clock, a, b } = pair();
  const restarting = [a, b].slice(0, count);
  const memos = restarting.map(({ bfd }) => bfd.leave());
  restarting.forEach((each, index) => {
    clock.advance(20_000);
    each.bfd = new Bfd(each.environment, memos[index]);
    each.watch(FAST);
  });
  clock.advance(1000);
  expect([a.failedAt, b.failedAt]).toEqual([[], []]);
  for (const { status } of [a, b]) expect(status).toMatchObject({ state: 'up', detectionMs: 150 });
});

test('a peer that makes its session anew has not failed', () => {
  const { a, b } = pair();
  a.hear(encodeBfd({ ...b.sent.at(-1), state: 'down', myDiscriminator: 7, yourDiscriminator: 0 }));
  expect([a.status.state, a.failedAt]).toEqual(['down', []]);
});

test('a peer in demand mode, or one that wants no packets, gets no periodic ones', () => {
  for (const wish of [{ demand: true }, { requiredMinRxUs: 0 }]) {
    const { clock, a, b } = pair();
    b.isMute = true;
    a.hear(encodeBfd({ ...b.sent.at(-1), ...wish, desiredMinTxUs: 1e6 }));
    a.sent = [];
    clock.advance(2000);
    expect(a.sent).toEqual([]);
  }
});

test('what must be discarded is counted, and leaves the session up', () => {
  const { a, b } = pair();
  const down = (changes = {}) => encodeBfd({ ...b.sent.at(-1), state: 'down', ...changes });
  a.hear(down(), { ttl: 254 });
  a.hear(down().subarray(0, 20));
  a.hear(down(), { ifindex: 3 });
  a.hear(down({ yourDiscriminator: 7 }));
  a.hear(down({ yourDiscriminator: 0 }), { source: 'fe80::9' });
  a.hear(down({ authentication: { type: 1, keyId: 1, data: Buffer.from('secret') } }));
  expect(a.counts).toEqual({
    'bfd-bad-ttl': 1,
    'bfd-malformed': 1,
    'bfd-no-session': 3,
    'bfd-authentication-refused': 1,
  });
  expect(a.status.state).toBe('up');
  a.hear(down(), { source: 'fe80::9' });
  expect(a.status.state).toBe('down');
});

test('an interface inherits, replaces or switches off the setting of its protocol', () => {
  const file = (keys) => routerFile({ rest: `isis: { net: 49.0001.0000.0000.0001.00, ${keys} }` });
  const interfaces = '[a, { name: b, bfd: false }, { name: c, bfd: { interval: 20ms } }]';
  expect(parse(file(`bfd: true, interfaces: ${interfaces}`)).isis.interfaces.map(({ bfd }) => bfd)).toEqual([
    { interval: 100, multiplier: 3 },
    undefined,
    { interval: 20, multiplier: 3 },
  ]);
  expectProblem(
    file('bfd: { ▸multiplier: 0 }'),
    'isis.bfd.multiplier: "0" is out of range; write a whole number from 1 to 255',
  );
});
