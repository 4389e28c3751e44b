// Listed routers on a virtual network. Unicast takes the shortest paths, as under any IGP.
import { ListedRouters } from '../../../src/underlay/listed/listed.js';
import { decodeMessage, encodeMessage, MAX_MESSAGE_BYTES } from '../../../src/underlay/listed/messages.js';
import { routerRows } from '../../../src/underlay/listed/views.js';
import { parse } from '../config.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

export const prefixOf = (number) => `2001:db8::${number}`;
export const addressOf = (number) => `2001:db8:b::${number}`;
const numberOf = (address) => Number(/\d+$/.exec(address)[0]);
const portTo = (number) => `to${number}`;
const macOf = (number) => `02:00:00:00:00:${number}`;
const DELAY_MS = 1;
const quiet = { debug() {}, info() {}, warn() {} };

/** Routers are numbered from 1. Each link is `[a, b]`, or `[a, b, 'ip']` if it carries no other frames. */
export class ListedNetwork {
  clock = new VirtualClock();
  /** By number: `{ listed, routes, report, counters }`, while the router runs. */
  running = new Map();
  /** Tells whether a message is lost: `(message, from, to)`. */
  drops = () => false;
  /** The routers whose kernel answers Port Unreachable while they do not run. */
  refusing = new Set();
  sent = [];
  private hops = new Map();
  private random = seededRandom(1);

  /** `listed` are the numbers in the list, and `keys` more keys of every router's sub-domain. */
  constructor(
    public links,
    public listed,
    public keys = '',
  ) {}

  configOf(number, { keys = this.keys, listed = this.listed, entry = () => '' } = {}) {
    const entries = listed.map((each) => {
      const own = entry(each) || `bfr-id: ${each}`;
      return `{ prefix: ${prefixOf(each)}, address: ${addressOf(each)}, ${own} }`;
    });
    const interfaces = this.neighborsOf(number).map(portTo);
    const subDomain = `{ id: 1, routers: [${entries.join(', ')}], ${keys} }`;
    return parse(
      `bier: { prefix: ${prefixOf(number)}, interfaces: [${interfaces}], sub-domains: [${subDomain}] }`,
    ).bier;
  }

  start(number, options = {}) {
    const router = { counters: {} };
    const bier = this.configOf(number, options);
    const send = (to, message, arrival) => this.send(number, to, message, arrival);
    const onLink = (port, message, isFrame) => {
      const to = numberOf(port);
      const link = this.links.find(([a, b]) => (a === number && b === to) || (a === to && b === number));
      if (!link || (isFrame && link[2] === 'ip')) return;
      const reply = (answer) => this.running.get(to)?.onLink(portTo(number), answer, isFrame);
      send(to, message, { port: portTo(number), source: isFrame ? undefined : `fe80::${number}`, reply });
    };
    const sendTo = (prefix, message) => {
      const to = numberOf(prefix);
      if (this.hopsBetween(number, to).length === 0) return;
      const reply = (answer) => this.running.get(to)?.sendTo(prefixOf(number), answer);
      send(to, message, { source: prefixOf(number), reply });
      if (!this.running.has(to) && this.refusing.has(to))
        this.clock.after(DELAY_MS, () => router.listed.peers.refused(prefix));
    };
    const host = {
      clock: this.clock,
      log: quiet,
      nonce: () => 1 + Math.floor(this.random() * 2 ** 40),
      hopsTo: (prefix) => this.hopsBetween(number, numberOf(prefix)),
      isUnderIpsec: () => false,
      macOf: (port) => macOf(numberOf(port)),
      sendTo,
      sendOnLink: (port, _, message) => onLink(port, message, false),
      sendFrame: (port, _, message) => onLink(port, message, true),
    };
    const output = {
      count: (name) => (router.counters[name] = (router.counters[name] ?? 0) + 1),
      setRoutes: (routes) => Object.assign(router, { routes }).listed && (router.listed.isForwarding = true),
      report: (report) => (router.report = report),
      learnt() {},
    };
    Object.assign(router, { onLink, sendTo, listed: new ListedRouters(host, output, bier) });
    this.running.set(number, router);
    router.prefixes = router.listed.configure(bier);
    if (options.checkpoint) router.listed.adopt(options.checkpoint);
    router.listed.setMtu(options.mtu ?? 1500);
    router.listed.routesChanged(router.prefixes);
    return router;
  }

  startAll(numbers = this.listed) {
    for (const number of numbers) this.start(number);
    this.clock.advance(3000);
    return this;
  }

  /** With a goodbye. */
  stop(number) {
    this.running.get(number).listed.stop();
    this.running.delete(number);
  }

  kill(number) {
    const { drops } = this;
    this.drops = () => true;
    this.stop(number);
    this.drops = drops;
  }

  setLinks(links) {
    this.links = links;
    this.hops.clear();
    for (const { listed, prefixes } of this.running.values()) listed.routesChanged(prefixes);
  }

  rows(number) {
    return routerRows(this.running.get(number).listed, this.clock.now());
  }

  row(number, of) {
    return this.rows(number).find(({ prefix }) => prefix === prefixOf(of));
  }

  /** By BFR-id, the numbers of its BIER neighbours. */
  birt(number) {
    const { routes } = this.running.get(number).routes.tables[0];
    return Object.fromEntries(
      routes.map(({ bfrId, neighbors }) => [bfrId, neighbors.map(({ address }) => numberOf(address))]),
    );
  }

  /** Every path that a bit may take, as the BIER routers on it. One that does not end at its BFER has lost it. */
  pathsOf(from, bfrId, path = [from]) {
    const next = from === bfrId || !this.running.has(from) ? undefined : this.birt(from)[bfrId];
    if (!next) return [path];
    if (new Set(path).size < path.length) throw new Error(`bit ${bfrId} loops: ${path}`);
    return next.flatMap((neighbor) => this.pathsOf(neighbor, bfrId, [...path, neighbor]));
  }

  neighborsOf(number) {
    return this.links.flatMap(([a, b]) => (a === number ? b : b === number ? a : []));
  }

  hopsBetween(from, to) {
    if (!this.hops.has(to)) {
      const distances = new Map([[to, 0]]);
      for (const [node, distance] of distances)
        for (const next of this.neighborsOf(node))
          if (!distances.has(next)) distances.set(next, distance + 1);
      this.hops.set(to, distances);
    }
    const distances = this.hops.get(to);
    const nearer = this.neighborsOf(from).filter((next) => distances.get(next) < distances.get(from));
    const key = nearer.join();
    if (!this.hops.has(key))
      this.hops.set(
        key,
        nearer.map((next) => ({ interface: portTo(next), address: `fe80::${next}` })),
      );
    return this.hops.get(key);
  }

  private send(from, to, message, arrival) {
    const bytes = encodeMessage(message);
    if (bytes.length > MAX_MESSAGE_BYTES) throw new Error(`a ${message.type} of ${bytes.length} bytes`);
    this.sent.push({ from, to, type: message.type, bytes });
    if (this.drops(message, from, to)) return;
    this.clock.after(DELAY_MS, () => this.running.get(to)?.listed.receive(decodeMessage(bytes), arrival));
  }
}
