// BMLD routers in virtual time, joined by a BIER domain that delivers to every BFR-id it is given.
import { Bmld } from '../../../src/overlay/bmld/bmld.js';
import { LocalInterest } from '../../../src/overlay/interest.js';
import { instanceConfig } from './membership.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

export class Domain {
  clock = new VirtualClock();
  random = seededRandom(1);
  routers = new Map();
  /** `{ from, bfrIds, packet }` of all that was sent. */
  sent = [];
  /** Both are given the sender, the receiver and the packet. */
  isLost = () => false;
  delayMs = () => 1;
  /** Listeners that have not agreed on the VPN's name. */
  unserved = new Set();
  maxPayload = 1280;

  /** Starts a router, or replaces one without a goodbye. It has no routes yet. `bmld` is the key's value. */
  start(bfrId, bmld = '{}') {
    const interest = new LocalInterest();
    const rows = new Map();
    const counters = {};
    const identity = { subDomain: 1, bfrId, prefix: `2001:db8::${bfrId}` };
    const protocol = new Bmld(interest, {
      clock: this.clock,
      random: this.random,
      maxPayload: () => this.maxPayload,
      count: (name) => (counters[name] = (counters[name] ?? 0) + 1),
      served: () => ({ has: (listener) => !this.unserved.has(listener) }),
      heardFrom: () => undefined,
      setRows: (group, list) => {
        if (list.length > 0) rows.set(group, list);
        else rows.delete(group);
        this.routers.get(bfrId)?.onRows?.();
      },
      send: (packet, bfrIds) => {
        if (this.routers.get(bfrId)?.protocol !== protocol) return;
        this.sent.push({ from: bfrId, bfrIds, packet });
        for (const to of bfrIds.filter((each) => !this.isLost(bfrId, each, packet))) {
          const deliver = () => this.routers.get(to)?.protocol.receive(packet);
          this.clock.after(this.delayMs(bfrId, to, packet), deliver);
        }
      },
    });
    const router = {
      protocol,
      rows,
      counters,
      configure: (text) => protocol.configure(instanceConfig(`bmld: ${text}`, bfrId).bmld, identity),
      want: (group, mode, ...sources) =>
        interest.set('test', 'lan', group, { mode, sources: new Set(sources) }),
      /** Where a packet would go, looked up as the data plane does. */
      bfrIds(group, source?, vni?) {
        const all = rows.get(group) ?? [];
        const rowOf = (name) => all.find((row) => row.source === name && !row.network);
        const row = rowOf(source) ?? rowOf(undefined);
        const byNetwork = row?.byNetwork && vni !== undefined;
        return (byNetwork ? all.find(({ network }) => network?.id === vni) : row)?.bfrIds ?? [];
      },
    };
    this.routers.set(bfrId, router);
    router.configure(bmld);
    return router;
  }

  /** Gives each of these routers, by default all, routes to the others and to no more. */
  connect(bfrIds = [...this.routers.keys()]) {
    for (const bfrId of bfrIds) {
      this.routers.get(bfrId).protocol.setReachable(bfrIds.filter((other) => other !== bfrId));
    }
  }

  /** What is sent while `action` runs and `ms` pass. */
  sentDuring(ms, action = () => undefined) {
    const before = this.sent.length;
    action();
    this.clock.advance(ms);
    return this.sent.slice(before);
  }
}

/** Connected routers 1, 2 and so on, each with its `bmld` value, past their start-up. */
export function settledDomain(...configs) {
  const domain = new Domain();
  const routers = configs.map((bmld, index) => domain.start(index + 1, bmld));
  domain.connect();
  domain.clock.advance(20_000);
  return { domain, clock: domain.clock, routers };
}
