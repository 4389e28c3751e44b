// Routers that name their VPNs in virtual time, each with a model of the data plane that outlives its daemon.
import { checkRoots } from '../../../src/bier/root-names.js';
import { everyLabelRoot, labelRoot } from '../../../src/bier/roots.js';
import { prefixContains } from '../../../src/net/address.js';
import { decodeIpPacket } from '../../../src/net/ip-packet.js';
import { namesCheckpointSchema } from '../../../src/overlay/bmld/names/checkpoint.js';
import { nameSettings } from '../../../src/overlay/bmld/names/settings.js';
import { VpnNames } from '../../../src/overlay/bmld/names/vpn-names.js';
import { parse } from '../config.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

const vpnOf = ({ name, vpnName }) => vpnName ?? name;

function rootsOf({ instances }) {
  return instances.flatMap(({ name, staticRoots, labels }) => {
    const labelled = Object.values(labels ?? {}).map((label) => everyLabelRoot(1, label));
    const bare = name === 'public' ? [everyLabelRoot(1)] : [];
    return [...staticRoots, ...labelled, ...bare].map((prefix) => ({ prefix, instance: name }));
  });
}

class Router {
  config;
  /** The daemon; undefined while there is none. */
  names;
  isForwarding = false;
  isRelearning = false;
  rootNames = [];
  limits = new Map();
  checkpoint;
  logged = [];
  counters = {};
  catchUps = [];

  constructor(
    private domain,
    public bfrId,
    private subDomainKeys,
  ) {}

  /** `instances` is a list of the keys of each. After a kill it is a restart. */
  start(instances) {
    const isRestart = this.isForwarding;
    if (!isRestart) this.rootNames = [];
    this.config = this.parse(instances);
    this.isForwarding = true;
    this.limits = new Map();
    const { clock, random } = this.domain;
    const alive = (callback) => () => this.names === names && callback();
    this.isRelearning = isRestart;
    const names = new VpnNames(
      nameSettings(this.config),
      this.checkpoint && namesCheckpointSchema.parse(this.checkpoint),
      {
        clock: { now: () => clock.now(), after: (ms, callback) => clock.after(ms, alive(callback)) },
        random,
        limit: this.domain.limit,
        log: { error: (fields) => this.logged.push(fields) },
        count: (name) => (this.counters[name] = (this.counters[name] ?? 0) + 1),
        roots: () => rootsOf(this.config),
        setRootNames: (rows) => (this.rootNames = rows),
        limitStaticFlows: (instance, bfrIds) => this.limits.set(instance, bfrIds),
        afterWritten: (listener) => clock.after(1, alive(listener)),
        hasAdoptedFlows: () => this.isRelearning,
        saveCheckpoint: () => (this.checkpoint = JSON.parse(JSON.stringify(names.checkpoint))),
        send: (packet, _subDomain, bfrIds) => this.domain.carry(this.bfrId, bfrIds, packet),
        servedChanged: () => undefined,
        writeRows: () => undefined,
        catchUp: (instance, bfrId) => this.catchUps.push([instance, bfrId]),
      },
    );
    this.names = names;
    clock.after(
      100,
      alive(() => (this.isRelearning = false)),
    );
    names.configure(nameSettings(this.config), this.reachable);
    return this;
  }

  reload(instances, { withholdsBfrId = false } = {}) {
    const config = this.parse(instances);
    if (withholdsBfrId) config.bier.subDomains[0].bfrId = undefined;
    this.names.prepare(nameSettings(config));
    this.config = config;
    this.names.configure(nameSettings(config), this.reachable);
  }

  kill() {
    this.names = undefined;
  }

  stop() {
    this.names.stop();
    Object.assign(this, { names: undefined, isForwarding: false });
  }

  /** As a loss of power. */
  crash() {
    Object.assign(this, { names: undefined, isForwarding: false, checkpoint: undefined });
  }

  get reachable() {
    return new Map([[1, new Set(this.domain.bfrIds.filter((other) => other !== this.bfrId))]]);
  }

  /** The VPN that a packet from that root enters here. */
  takes(root) {
    const [row] = checkRoots(rootsOf(this.config), this.rootNames)
      .filter(({ prefix }) => prefixContains(prefix, root))
      .sort((a, b) => b.prefix.length - a.prefix.length);
    const instance = this.config.instances.find(({ name }) => name === row?.instance);
    return this.isForwarding && instance && !row.isWrongVpn ? vpnOf(instance) : undefined;
  }

  private parse(instances) {
    const address = this.domain.isRfc8296 ? 'encapsulation: mpls' : `address: 2001:db8:b::${this.bfrId}`;
    return parse(`
bier:
  prefix: 2001:db8::${this.bfrId}
  sub-domains: [{ id: 1, bfr-id: ${this.bfrId}, ${address}, ${this.subDomainKeys} }]
instances: [${instances.map((keys) => `{ ${keys} }`).join(', ')}]`);
  }
}

export class NamingDomain {
  clock = new VirtualClock();
  random = seededRandom(1);
  routers = new Map();
  limit = 1000;
  /** `{ from, bfrIds, packet }` of all that was sent. */
  sent = [];
  isLost = () => false;
  delayMs = () => 1;

  /** Each router has routes to all `bfrIds`, as with static neighbours. */
  constructor(
    public bfrIds,
    public isRfc8296 = false,
  ) {}

  add(bfrId, subDomainKeys = '') {
    this.routers.set(bfrId, new Router(this, bfrId, subDomainKeys));
    return this.routers.get(bfrId);
  }

  /** The IGP reaches only these. */
  converge(bfrIds) {
    this.bfrIds = bfrIds;
    for (const router of this.routers.values()) router.names?.setReachable(router.reachable);
  }

  carry(from, bfrIds, packet) {
    this.sent.push({ from, bfrIds, packet });
    for (const to of bfrIds.filter((each) => !this.isLost(from, each))) {
      this.clock.after(this.delayMs(), () => this.routers.get(to)?.names?.receive(decodeIpPacket(packet)));
    }
  }

  /** Where the static flows' packets end now, as `1 red > 2 red`. */
  get deliveries() {
    const found = new Set();
    for (const root of [...this.routers.values()].filter(({ isForwarding }) => isForwarding)) {
      for (const instance of root.config.instances) {
        const limit = root.limits.get(instance.name);
        const bfrIds = instance.staticFlows.flatMap((flow) => flow.bfrIds);
        for (const leaf of bfrIds.flatMap((id) => ((limit?.has(id) ?? true) && this.routers.get(id)) || [])) {
          for (const family of [4, 6]) {
            const bfirId = leaf.config?.bier.subDomains[0].phpRequest ? 0 : root.bfrId;
            const label = instance.labels?.[family];
            const outer = instance.sourceAddress ?? labelRoot({ subDomain: 1, label, bfirId });
            const vpn = leaf.config && leaf.takes(outer);
            if (vpn) found.add(`${root.bfrId} ${vpnOf(instance)} > ${leaf.bfrId} ${vpn}`);
          }
        }
      }
    }
    return [...found].sort();
  }

  /** Lets time pass, and gives every delivery that was possible at some moment of it. */
  run(ms, stepMs = 1) {
    const seen = new Set(this.deliveries);
    for (let passed = 0; passed < ms; passed += stepMs) {
      this.clock.advance(stepMs);
      for (const delivery of this.deliveries) seen.add(delivery);
    }
    return [...seen].sort();
  }
}

export const leaksIn = (deliveries) => deliveries.filter((text) => !/ (\S+) > \d+ \1$/.test(text));
