// Routers and scripted hosts on LANs in virtual time.
import { addressBytes, familyOf } from '../../../src/net/address.js';
import { internetChecksum, upperLayerChecksum } from '../../../src/net/checksum.js';
import { decodeIpFrame, encodeIpFrame } from '../../../src/net/ip-packet.js';
import { unionOf } from '../../../src/overlay/source-filter.js';
import { Membership } from '../../../src/overlay/membership/membership.js';
import { decodeMessage, encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { parse, routerFile } from '../config.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

/** A filter as `include a b`. */
export const describeFilter = ({ mode, sources }) => [mode, ...[...sources].sort()].join(' ');

export function instanceConfig(keys = '', bfrId = 1) {
  const rest = `instances: [{ name: public, interfaces: [lan], ${keys} }]`;
  return parse(routerFile({ subDomain: `bfr-id: ${bfrId}`, rest })).instances[0];
}

export const macOf = (number) => `02:00:00:00:00:${number.toString(16).padStart(2, '0')}`;

/** Station N has the addresses 10.0.0.N and fe80::N. */
export class Lan {
  clock = new VirtualClock();
  /** `{ at, source, destination, frame, ...query }` of each query that a router sent. */
  queries = [];
  /** The same for heartbeats. */
  heartbeats = [];
  /** `{ at, ...packet }` of each message of Multicast Router Discovery. */
  discoveries = [];
  /** Given the link of the router that sent a frame, says whether that is lost. */
  isBlocked = () => false;
  private links = [];
  /** Each is called with every message that a router sends. */
  listeners = [];
  private dataWatches = new Set();

  /** `settings` are the keys of `membership`. The router has `counters`, `link` and `wants(group)`. */
  addRouter(number, settings = '', addresses = [`10.0.0.${number}`, `fe80::${number}`]) {
    const prefixes = addresses.map((address) => ({ address, length: familyOf(address) === 4 ? 24 : 64 }));
    const link = {
      name: 'lan',
      state: { up: true, mtu: 1500, mac: macOf(number), addresses: prefixes },
      listener: undefined,
      listen: (listener) => (link.listener = listener),
      send: (frame) => {
        const packet = decodeIpFrame(frame);
        const message = { at: this.clock.now(), ...packet, ...decodeMessage(packet), frame };
        (({ query: this.queries, report: this.heartbeats })[message.kind] ?? this.discoveries).push(message);
        for (const listener of this.listeners) listener(message);
        this.clock.after(1, () => this.deliver(frame, link));
      },
      change(state) {
        link.state = { ...link.state, ...state };
        link.listener.stateChanged();
      },
    };
    this.links.push(link);
    const counters = {};
    const warnings = [];
    const membership = new Membership(instanceConfig(`membership: { ${settings} }`), {
      clock: this.clock,
      random: seededRandom(number),
      log: { info() {}, warn: (fields) => warnings.push(fields) },
      count: (name) => (counters[name] = (counters[name] ?? 0) + 1),
      watchData: (_, from, onData, family) => {
        const watch = { from, onData, family };
        this.dataWatches.add(watch);
        return () => this.dataWatches.delete(watch);
      },
    });
    membership.addPort(link);
    const wants = (group) => describeFilter(unionOf([...membership.interest.ports(group).values()]));
    const fetches = (group) => describeFilter(membership.interest.filter(group));
    return Object.assign(membership, { link, counters, warnings, wants, fetches });
  }

  deliver(frame, from?) {
    for (const link of this.links)
      if (link !== from && link.state.up && !this.isBlocked(from)) link.listener?.frame(frame);
  }

  /** A router, or a station by its number, forwards a packet onto the link: of one family, or else of each. */
  data(router, family?) {
    const mac = router.link?.state.mac ?? macOf(router);
    for (const watch of this.dataWatches) {
      if (watch.from === mac && (!family || (watch.family ?? family) === family)) watch.onData();
    }
  }

  /** Sends one IGMPv3 or MLDv2 record from a host. `header` overrides IP fields. */
  report(host, type, group, sources = [], header = {}) {
    const message = { kind: 'report', records: [{ type, group, sources }], extensions: [] };
    const destination = familyOf(group) === 4 ? '224.0.0.22' : 'ff02::16';
    const packet = encodeMessage(message, { ...this.headerOf(host, destination), ...header });
    this.deliver(encodeIpFrame(packet, macOf(host)));
  }

  /** Sends a query from a station that is no bierd. `header` overrides IP fields. */
  query(station, family, fields = {}, header = {}) {
    const timers = { maxResponseMs: 10_000, robustness: 2, intervalMs: 125_000 };
    const query = { kind: 'query', version: 3, sources: [], extensions: [], ...timers, ...fields };
    const destination = query.group ?? (family === 4 ? '224.0.0.1' : 'ff02::1');
    const packet = encodeMessage(query, { ...this.headerOf(station, destination), ...header });
    this.deliver(encodeIpFrame(packet, macOf(station)));
  }

  /** Sends a heartbeat from a station that does not listen. */
  heartbeat(station, family, extensions) {
    const header = this.headerOf(station, family === 4 ? '224.0.0.22' : 'ff02::16');
    const packet = encodeMessage({ kind: 'report', records: [], extensions }, header);
    this.deliver(encodeIpFrame(packet, macOf(station)));
  }

  /** A host that answers every general query of the routers, and those for its group, with `report`. */
  answer(group, report) {
    const host = { isMember: true };
    this.listeners.push(({ kind, group: asked, destination }) => {
      const isAsked =
        kind === 'query' && familyOf(destination) === familyOf(group) && (asked ?? group) === group;
      if (isAsked) this.clock.after(100, () => host.isMember && report());
    });
    report();
    return host;
  }

  /** Sends an IGMPv1, IGMPv2 or MLDv1 message of the given type code. */
  older(host, type, group, fields = {}) {
    const header = { ...this.headerOf(host, group), ...fields };
    const isIgmp = familyOf(group) === 4;
    const payload = Buffer.concat([Buffer.alloc(isIgmp ? 4 : 8), addressBytes(group)]);
    payload[0] = type;
    const checksum = isIgmp
      ? internetChecksum(payload)
      : upperLayerChecksum(header.source, group, 58, payload);
    payload.writeUInt16BE(checksum, 2);
    this.deliver(encodeIpFrame({ ...header, protocol: isIgmp ? 2 : 58, payload }, macOf(host)));
  }

  /** The queries sent while `action` runs and `ms` pass. */
  queriesDuring(ms, action = () => undefined) {
    const before = this.queries.length;
    action();
    this.clock.advance(ms);
    return this.queries.slice(before);
  }

  private headerOf(host, destination) {
    const source = familyOf(destination) === 4 ? `10.0.0.${host}` : `fe80::${host}`;
    return { source, destination, ttl: 1, routerAlert: true };
  }
}
