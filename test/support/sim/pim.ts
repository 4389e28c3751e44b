// PIM routers and scripted neighbours on virtual links. Station P of link L is 10.0.L.P, or fe80::L:P and 2001:db8:L::P.
import { familyOf, parsePrefix, prefixContains } from '../../../src/net/address.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { decodePim } from '../../../src/overlay/pim/decode.js';
import { encodePim } from '../../../src/overlay/pim/encode.js';
import { decodePimFrame } from '../../../src/overlay/pim/frame.js';
import { ALL_PIM_ROUTERS, PIM_PROTOCOL } from '../../../src/overlay/pim/messages.js';
import { PimRouter } from '../../../src/overlay/pim/router.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

export const ADDRESSES = {
  4: {
    group: '239.1.1.1',
    ssmGroup: '232.1.1.1',
    source: '198.51.100.1',
    otherSource: '198.51.100.2',
    rp: '203.0.113.1',
    everywhere: '0.0.0.0/0',
    groups: '224.0.0.0/4',
    hello: (link, station) => `10.0.${link}.${station}`,
    global: (link, station) => `10.0.${link}.${station}`,
  },
  6: {
    group: 'ff05::1:1',
    ssmGroup: 'ff3e::8000:1',
    source: '2001:db8:a::1',
    otherSource: '2001:db8:a::2',
    rp: '2001:db8:c::1',
    everywhere: '::/0',
    groups: 'ff00::/8',
    hello: (link, station) => `fe80::${link}:${station}`,
    global: (link, station) => `2001:db8:${link}::${station}`,
  },
};

export const demand = ({ anySource = false, included = [], excluded = [] } = {}) => ({
  anySource,
  included: new Set(included),
  excluded: new Set(excluded),
});

export const macOf = (link, station) => `02:00:00:00:0${link}:${station.toString(16).padStart(2, '0')}`;

export function pimFrame(message, endpoints, from = '02:00:00:00:00:01', to?) {
  const payload = Buffer.isBuffer(message) ? message : encodePim(message, endpoints);
  return encodeIpFrame({ ...endpoints, protocol: PIM_PROTOCOL, ttl: 1, payload }, from, to);
}

export class PimNetwork {
  clock = new VirtualClock();
  /** `{ link, at, source, destination, to, message, bytes }` of all that routers have sent. */
  sent = [];
  private links = [];
  private random = seededRandom(1);

  constructor(private family) {}

  advance(ms) {
    this.clock.advance(ms);
  }

  /** Returns and forgets the messages of one type that routers have sent. */
  take(type) {
    const taken = this.sent.filter(({ message }) => message.type === type);
    this.sent = this.sent.filter(({ message }) => message.type !== type);
    return taken;
  }

  /** The same for Join/Prunes, each entry as `FROM>UPSTREAM join KIND ADDRESS`. */
  takeJoins() {
    return this.take('join-prune').flatMap(({ source, message: { upstream, groups } }) => {
      const show = (verb) => (entry) => `${source}>${upstream} ${verb} ${entry.kind} ${entry.address}`;
      return groups.flatMap(({ joins, prunes }) => [
        ...joins.map(show('join')),
        ...prunes.map(show('prune')),
      ]);
    });
  }

  deliver(number, frame, sender?) {
    for (const link of this.links.filter((each) => each.number === number && each !== sender)) {
      this.clock.after(0, () => link.state.up && link.listener?.frame(frame));
    }
  }

  /**
   * Its interface on link L is named `ethL`. A route is `[prefix, link, station of the next hop]`.
   * `forwarders` lists the MACs that are known to forward; by default all do.
   */
  router(station, numbers, { routes = [], rps = [], drPriority = 1, forwarders = undefined } = {}) {
    const addresses = ADDRESSES[this.family];
    const links = new Map(numbers.map((number) => [`eth${number}`, this.link(number, station)]));
    const node = { links, routes, counters: {}, packets: 0, announced: new Set(), tracked: new Map() };
    const forwarded = new Map();
    const watches = new Set();
    const routeTo = (address) => {
      for (const [port, { state }] of links) {
        if (state.addresses.some((subnet) => prefixContains(subnet, address)))
          return { port, connected: true };
      }
      const [, link, next] =
        node.routes.find(([prefix]) => prefixContains(parsePrefix(prefix), address)) ?? [];
      return link && { port: `eth${link}`, connected: false, nextHop: next && addresses.global(link, next) };
    };
    const environment = {
      clock: this.clock,
      random: this.random,
      log: { info() {} },
      count: (name) => (node.counters[name] = (node.counters[name] ?? 0) + 1),
      isSourceSpecific: (group) => /^(232\.|ff3e:)/.test(group),
      isCutOff: () => false,
      forwardersOn: forwarders && (() => forwarders),
      watchData: (_, from, onData) => {
        const watch = { from, onData };
        watches.add(watch);
        return () => watches.delete(watch);
      },
      routeTo,
      packets: () => node.packets,
      forward: (group, ports, sending) => {
        forwarded.set(group, ports);
        node.tracked.set(group, sending);
      },
      announce: (source, group, isActive) => node.announced[isActive ? 'add' : 'delete'](source),
    };
    const pim = new PimRouter(environment, (name) => links.get(name));
    const config = {
      interfaces: [...links.keys()].map((name) => ({ name, drPriority, helloInterval: 30_000 })),
      joinPruneInterval: 60_000,
      rendezvousPoints: rps.map((rp) => ({ groups: [parsePrefix(addresses.groups)], local: false, ...rp })),
    };
    pim.configure(config);
    return Object.assign(node, {
      pim,
      config,
      seeDataFrom: (mac) => [...watches].forEach(({ from, onData }) => from === mac && onData()),
      on: (number) => pim.interfaces().find((on) => on.link.number === number && on.family === this.family),
      /** The ports that a packet would leave through. */
      ports: (source, group) =>
        [...(forwarded.get(group) ?? [])]
          .filter(([, wish]) => wish.included.has(source) || (wish.anySource && !wish.excluded.has(source)))
          .map(([port]) => port),
    });
  }

  /** A neighbour that says only what the test tells it to, after a first Hello that holds for ever. */
  peer(link, station, firstHello = {}) {
    const addresses = ADDRESSES[this.family];
    const address = addresses.hello(link, station);
    const send = (message, endpoints = {}, to?) => {
      const all = { source: address, destination: ALL_PIM_ROUTERS[this.family], ...endpoints };
      this.deliver(link, pimFrame(message, all, macOf(link, station), to));
      this.advance(0);
    };
    const hello = (fields) => {
      const others = this.family === 6 ? [addresses.global(link, station)] : [];
      send({ type: 'hello', holdTime: 0xffff, drPriority: 1, generationId: 1, addresses: others, ...fields });
    };
    /** Entries are `[kind, address]`. */
    const joinPrune = (upstream, group, { joins = [], prunes = [], holdTime = 210 }) => {
      const entries = (list) => list.map(([kind, address]) => ({ kind, address }));
      const groups = [{ group, joins: entries(joins), prunes: entries(prunes) }];
      send({ type: 'join-prune', upstream: addresses.hello(link, upstream), holdTime, groups });
    };
    if (firstHello) hello(firstHello);
    return { address, send, hello, joinPrune };
  }

  private link(number, station) {
    const { hello, global } = ADDRESSES[this.family];
    const own = new Set([hello(number, station), global(number, station)]);
    const addresses = [...own].map((address) => ({ address, length: familyOf(address) === 4 ? 24 : 64 }));
    const link = {
      number,
      name: `eth${number}`,
      state: { up: true, mtu: 1500, mac: macOf(number, station), addresses },
      listener: undefined,
      listen: (listener) => (link.listener = listener),
      send: (bytes) => {
        const frame = decodePimFrame(bytes);
        const message = decodePim(frame.payload, frame);
        this.sent.push({ ...frame, link: number, at: this.clock.now(), message, bytes });
        this.deliver(number, bytes, link);
      },
      change: (state) => {
        link.state = { ...link.state, ...state };
        link.listener?.stateChanged();
      },
    };
    this.links.push(link);
    return link;
  }
}

/** One message of each type, from station 2 to station 1 of link 1. */
export function sampleMessages(family) {
  const { hello, global, group, source, otherSource, rp } = ADDRESSES[family];
  const joins = [
    { kind: '*,G', address: rp },
    { kind: 'S,G', address: source },
  ];
  const prunes = [{ kind: 'S,G,rpt', address: otherSource }];
  const pruneDelay = { propagationMs: 500, overrideMs: 2500 };
  return [
    {
      type: 'hello',
      holdTime: 105,
      pruneDelay,
      drPriority: 7,
      generationId: 0xfedcba98,
      addresses: [global(1, 9)],
    },
    { type: 'join-prune', upstream: hello(1, 1), holdTime: 210, groups: [{ group, joins, prunes }] },
    { type: 'assert', group, source, sharedTree: true, preference: 110, metric: 20 },
    { type: 'register', isNull: true, source, group },
    { type: 'register-stop', group, source },
  ];
}
