import { describe, expect, test } from 'vitest';
import { unicastRoute } from '../../../src/bgp/client.js';
import { MessageType } from '../../../src/bgp/codec/codes.js';
import { encodeMessage, KEEPALIVE, MessageStream } from '../../../src/bgp/codec/message.js';
import { decodeOpen, encodeOpen } from '../../../src/bgp/codec/open.js';
import { LARGE_SESSION_ROUTES } from '../../../src/bgp/peer.js';
import { parsePrefix } from '../../../src/net/address.js';
import { bgpConfig, BgpNetwork, hex, updateBody } from '../../support/sim/bgp.js';

const [A, B] = ['2001:db8::1', '2001:db8::2'];

function configOf(address, peer, neighbor = {}, more = {}) {
  const neighbors = [{ address: peer, as: 65000, ...neighbor }];
  return bgpConfig(address, { as: 65000, 'router-id': `192.0.2.${address.at(-1)}`, neighbors, ...more });
}

function pair(atA = {}, atB = {}, moreAtB = {}) {
  const network = new BgpNetwork();
  const a = network.add(A, configOf(A, B, atA));
  const b = network.add(B, configOf(B, A, atB, moreAtB));
  network.clock.advance(100);
  return { network, a, b };
}

const OPEN = {
  as: 65000,
  routerId: '192.0.2.2',
  holdSeconds: 90,
  families: ['ipv4-unicast', 'ipv6-unicast'],
  extendedNextHop: [],
  fourByteAs: true,
  routeRefresh: true,
};

/** A speaker at A, and a connection to it from B that the test writes by hand. */
function scripted(neighbor = {}, more = {}) {
  const network = new BgpNetwork();
  const speaker = network.add(A, configOf(A, B, { passive: true, ...neighbor }, more));
  const dial = () => {
    const pipe = network.dial(B, A);
    const stream = new MessageStream();
    const heard = [];
    pipe.listen({ data: (bytes) => heard.push(...stream.push(bytes)), drained() {}, closed() {} });
    return {
      heard,
      ofType: (type) => heard.filter((message) => message.type === type),
      notified: () =>
        heard
          .find(({ type }) => type === MessageType.notification)
          ?.body.subarray(0, 2)
          .join('/'),
      say(...messages) {
        for (const message of messages) pipe.write(message);
        network.clock.advance(10);
      },
    };
  };
  return { network, speaker, dial, ...dial() };
}

const update = (...fields) => encodeMessage(MessageType.update, updateBody(...fields));
const BASIC = '400101 00  400200  400304 c0000202';

describe('sessions', () => {
  test('of two connections made at once, that of the higher identifier stays', () => {
    const network = new BgpNetwork();
    const dialled = [];
    const dial = network.dial.bind(network);
    network.dial = (from, to) => (dialled.push(dial(from, to)), dialled.at(-1));
    const speakers = [network.add(A, configOf(A, B)), network.add(B, configOf(B, A))];
    network.clock.advance(600_000);
    expect(dialled.map((pipe) => [pipe.localAddresses[0], pipe.isOpen])).toEqual([
      [A, false],
      [B, true],
    ]);
    for (const speaker of speakers) {
      expect(speaker.neighbors()).toMatchObject([{ state: 'established', timesEstablished: 1 }]);
    }
  });

  test('families and hold time are what both sides can do', () => {
    const { a } = pair(
      { families: ['ipv6-unicast', 'ipv4-mvpn'] },
      { families: ['ipv4-mvpn'], 'hold-time': '9s' },
    );
    expect(a.neighbors()).toMatchObject([{ families: ['ipv4-mvpn'], holdSeconds: 9 }]);
  });

  test('a silent peer is dropped at the hold time, and retried the moment its route is back', () => {
    const { network, a } = pair({}, {}, { networks: ['2001:db8:1::/48'] });
    network.setCost(B, undefined);
    expect(a.routes()).toMatchObject([{ state: 'unreachable' }]);
    network.clock.advance(89_000);
    expect(a.neighbors()[0].state).toBe('established');
    network.clock.advance(1000);
    expect(a.neighbors()[0].lastError).toBe('sent: hold timer expired (4/0)');
    expect(a.routes()).toEqual([]);
    network.clock.advance(600_000);
    network.setCost(B, 10);
    network.clock.advance(20);
    expect(a.routes()).toMatchObject([{ state: 'best' }]);
    expect(a.neighbors()[0].lastError).toBe('sent: hold timer expired (4/0)');
  });

  test('an external peer is dropped at once with its link', () => {
    const { network, a } = pair({ as: 65002 }, {}, { as: 65002 });
    network.setCost(B, 0);
    expect(a.neighbors()[0].state).toBe('established');
    network.setCost(B, undefined);
    expect(a.neighbors()).toMatchObject([
      { state: 'active', lastError: 'the link to the neighbour went down' },
    ]);
  });

  test('a hold time of zero needs no keepalives', () => {
    const { network, speaker, say, ofType } = scripted();
    say(encodeOpen({ ...OPEN, holdSeconds: 0 }), KEEPALIVE);
    network.clock.advance(3_600_000);
    expect(speaker.neighbors()[0].state).toBe('established');
    expect(ofType(MessageType.keepalive)).toHaveLength(1);
  });

  test('a stranger is told nothing', () => {
    const { network, speaker } = scripted();
    const pipe = network.dial('2001:db8::66', A);
    expect([pipe.unread, pipe.other.isOpen, speaker.counters['bgp-unknown-peer']]).toEqual([[], false, 1]);
  });

  test('a second connection does not disturb an established session', () => {
    const { speaker, say, dial } = scripted();
    say(encodeOpen(OPEN), KEEPALIVE);
    const second = dial();
    second.say(encodeOpen(OPEN));
    expect(second.notified()).toBe('6/7');
    expect(speaker.neighbors()).toMatchObject([{ state: 'established', timesEstablished: 1 }]);
  });

  test('an AS beyond two bytes is offered as AS_TRANS and a capability', () => {
    const { say, heard } = scripted({}, { as: 4_200_000_000 });
    say();
    expect(heard[0].body.readUInt16BE(1)).toBe(23456);
    expect(decodeOpen(heard[0].body).as).toBe(4_200_000_000);
  });

  const opened = [encodeOpen(OPEN), KEEPALIVE];
  test.each([
    ['a wrong marker', [Buffer.alloc(19)], '1/1'],
    ['a message of 4097 bytes', [hex(`${'ff'.repeat(16)} 1001 02`)], '1/2'],
    ['an unknown type', [encodeMessage(9)], '1/3'],
    ['version 3', [encodeMessage(MessageType.open, hex('03 fde8 005a c0000202 00'))], '2/1'],
    [
      'a capability past the end',
      [encodeMessage(MessageType.open, hex('04 fde8 005a c0000202 04 0202 0104'))],
      '2/0',
    ],
    ['another AS', [encodeOpen({ ...OPEN, as: 65001 })], '2/2'],
    ['our own identifier', [encodeOpen({ ...OPEN, routerId: '192.0.2.1' })], '2/3'],
    ['a hold time of 2 s', [encodeOpen({ ...OPEN, holdSeconds: 2 })], '2/6'],
    ['a KEEPALIVE first', [KEEPALIVE], '5/1'],
    ['an early UPDATE', [encodeOpen(OPEN), update('')], '5/2'],
    ['a second OPEN', [...opened, encodeOpen(OPEN)], '5/3'],
    ['a prefix of 33 bits', [...opened, update(BASIC, '21 0a00000000')], '3/10'],
  ])('%s gets its NOTIFICATION', (_, messages, code) => {
    const { speaker, say, notified } = scripted();
    say(...messages);
    expect(notified()).toBe(code);
    expect(speaker.neighbors()[0].state).toBe('active');
  });

  test('messages may arrive a byte at a time', () => {
    const { speaker, say } = scripted();
    say(...Array.from(Buffer.concat([...opened, update(BASIC, '08 0a')]), (byte) => Buffer.of(byte)));
    expect(speaker.routes()).toMatchObject([{ route: '10.0.0.0/8', nextHop: '192.0.2.2', state: 'best' }]);
  });

  test('a malformed attribute withdraws its routes, and the session stays', () => {
    const { network, speaker, say } = scripted();
    say(...opened, update(BASIC, '08 0a 08 0b'), update(`${BASIC} c00803 000000`, '08 0a'));
    expect(speaker.routes()).toMatchObject([{ route: '11.0.0.0/8' }]);
    expect(speaker.counters['bgp-treat-as-withdraw']).toBe(1);
    expect(network.logs.at(-1)).toMatchObject({ level: 'warn', message: 'malformed UPDATE' });
  });

  test('a route refresh has that family sent again', () => {
    const { say, ofType } = scripted({}, { networks: ['2001:db8:1::/48'] });
    say(...opened);
    const [route] = ofType(MessageType.update).filter(({ body }) => body.length > 20);
    const before = ofType(MessageType.update).length;
    say(encodeMessage(MessageType.routeRefresh, hex('0001 00 01')));
    say(encodeMessage(MessageType.routeRefresh, hex('0002 00 01')));
    expect(ofType(MessageType.update).slice(before)).toEqual([route]);
  });

  describe('repeated route refreshes', () => {
    const REFRESH = encodeMessage(MessageType.routeRefresh, hex('0002 00 01'));
    const SIZE = 1000;

    /** A session that has been sent SIZE routes, each in an UPDATE of its own. Sending them takes many turns. */
    function withTable() {
      const { network, speaker, say, ofType } = scripted();
      const routes = Array.from({ length: SIZE }, (_, med) =>
        unicastRoute(parsePrefix(`2001:db8:${(1 + med).toString(16)}::/48`), { med }),
      );
      speaker.client().originateOnly(routes);
      say(...opened);
      network.clock.advance(1000);
      network.clock.msPerReading = 0.5;
      const before = ofType(MessageType.update).length;
      const resent = () =>
        ofType(MessageType.update)
          .slice(before)
          .map(({ body }) => body.toString('hex'));
      return { network, say, resent };
    }

    test('that arrive together have the table sent once', () => {
      const { network, say, resent } = withTable();
      say(Buffer.concat(Array(100).fill(REFRESH)));
      network.clock.advance(20_000);
      expect([resent().length, new Set(resent()).size]).toEqual([SIZE, SIZE]);
    });

    test('that arrive while the table is being sent let it finish, and have it sent once more', () => {
      const { network, say, resent } = withTable();
      for (let count = 0; count < 3; count++) say(REFRESH);
      expect(resent().length).toBeGreaterThan(0);
      expect(resent().length).toBeLessThan(SIZE);
      network.clock.advance(20_000);
      expect([resent().length, new Set(resent().slice(0, SIZE)).size]).toEqual([2 * SIZE, SIZE]);
    });
  });

  test('an IPv4 route is withheld from a peer that takes no IPv6 next hop', () => {
    const { speaker, say } = scripted({}, { networks: ['10.0.0.0/8'] });
    say(...opened);
    expect([speaker.neighbors()[0].advertised, speaker.counters['bgp-no-next-hop']]).toEqual([0, 1]);
  });

  test('going over the prefix limit ends the session for five minutes, or until the limit is raised', () => {
    const { network, a, b } = pair({ 'max-prefixes': 2 }, {}, { networks: ['10.1.0.0/16', '10.2.0.0/16'] });
    expect(a.routes()).toHaveLength(2);
    b.client().originate(unicastRoute(parsePrefix('10.3.0.0/16'), {}));
    network.clock.advance(290_000);
    expect(a.neighbors()).toMatchObject([
      { state: 'idle', received: 0, lastError: 'sent: prefix limit reached (6/1)' },
    ]);
    network.clock.advance(20_000);
    expect(a.counters['bgp-prefix-limit']).toBe(2);
    a.reconfigure(configOf(A, B, { 'max-prefixes': 3 }));
    network.clock.advance(100);
    expect(a.routes()).toHaveLength(3);
  });

  test('a shortage of memory ends a session that brings a large table, which returns when there is room', () => {
    const { network, a, b } = pair({}, {});
    const [client, attributes] = [b.client(), {}];
    const stateWith = (routes) => {
      for (let n = a.neighbors()[0].received; n < routes; n++) {
        client.originate(
          unicastRoute({ address: `10.${n >> 16}.${(n >> 8) & 255}.${n & 255}`, length: 32 }, attributes),
        );
      }
      network.clock.advance(1000);
      return a.neighbors()[0];
    };
    network.isShortOfMemory = true;
    expect(stateWith(100)).toMatchObject({ state: 'established', received: 100 });
    expect(stateWith(LARGE_SESSION_ROUTES)).toMatchObject({ state: 'idle', received: 0 });
    expect(a.counters['bgp-memory-limit']).toBe(1);
    network.isShortOfMemory = false;
    client.close();
    network.clock.advance(300_000);
    expect(a.neighbors()[0].state).toBe('established');
  });

  test('a reload restarts a session only if its terms changed', () => {
    const { network, a, b } = pair({}, {}, { networks: ['10.1.0.0/16'] });
    const after = (neighbor) => {
      a.reconfigure(configOf(A, B, neighbor));
      network.clock.advance(5000);
      return [a.neighbors()[0].timesEstablished, a.routes()[0].state];
    };
    expect(after({})).toEqual([1, 'best']);
    expect(after({ import: { action: 'reject' } })).toEqual([1, 'filtered']);
    expect(after({})).toEqual([1, 'best']);
    expect(after({ 'hold-time': '30s' })).toEqual([2, 'best']);
    a.reconfigure(bgpConfig(A, { as: 65000, 'router-id': '192.0.2.1' }));
    network.clock.advance(10);
    expect([a.routes(), b.neighbors()[0].lastError]).toEqual([[], 'received: peer de-configured (6/3)']);
  });
});
