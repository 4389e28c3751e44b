// PEs around a route reflector, in virtual time: real speakers, real flow tables, and a model of the data plane.
import { nlriKey } from '../../../src/bgp/nlri.js';
import { flowId } from '../../../src/bier/flows.js';
import { labelRoot } from '../../../src/bier/roots.js';
import { parseConfig } from '../../../src/config/load.js';
import { familyOf, parsePrefix, prefixContains } from '../../../src/net/address.js';
import { FlowTable } from '../../../src/overlay/flow-table.js';
import { IdentityHistory } from '../../../src/overlay/identities/history.js';
import { fixedRoots, vpnSettings } from '../../../src/overlay/mvpn/settings.js';
import { Mvpn } from '../../../src/overlay/mvpn/mvpn.js';
import { bgpConfig, BgpNetwork } from './bgp.js';

const AS = 65000;
export const REFLECTOR = '2001:db8::99';
const VPN_NUMBERS = { red: 1, blue: 2, green: 3 };

export const addressOf = (id) => `2001:db8::${id}`;
export const outerSourceOf = (instance, id) => `2001:db8:a:${VPN_NUMBERS[instance]}::${id}`;

function bgpSection(id, others = []) {
  return { as: AS, 'router-id': `192.0.2.${id}`, neighbors: [{ address: REFLECTOR, as: AS }, ...others] };
}

/** `mvpn` holds more keys of that section, and `rest` of the instance. */
function instanceSection(id, name, { rest, ...mvpn }) {
  if (name === 'public') return { name, mvpn, ...rest };
  const number = VPN_NUMBERS[name];
  return {
    name,
    'source-address': outerSourceOf(name, id),
    mvpn: { rd: `${AS}:${number}0${id}`, 'route-targets': `${AS}:${number}`, ...mvpn },
    ...rest,
  };
}

class Pe {
  flows = new Map();
  roots = new Map();
  rootNames = [];
  flowWrites = 0;
  logs = [];
  table = new FlowTable({
    setFlow: (flow) => (this.flowWrites++, this.write(() => this.flows.set(flowId(flow), flow)), true),
    deleteFlow: (name) => (this.flowWrites++, this.write(() => this.flows.delete(flowId(name)))),
  });
  config;
  speaker;
  mvpn;
  history;
  /** The BFR-prefix of each BFR-id, where a test has the BIER routes tell. */
  owners = new Map();
  /** How long the data plane takes to have new roots and flows. */
  writeMs = 0;
  /** The flows that the data plane has turned to their standby. */
  onStandby = new Set();
  private settings = [];
  private prefixes = new Map();
  private bytes = new Map();
  private joins = new Map();

  constructor(
    private network,
    public id,
    instances,
    restart?,
    checkpoint?,
  ) {
    const record = (fields, message) => this.logs.push({ fields, message });
    this.speaker = network.bgp.add(
      addressOf(id),
      bgpConfig(addressOf(id), bgpSection(id, network.moreNeighbors[id])),
      restart,
    );
    const [{ clock }, log] = [network, { debug() {}, info: record, warn: record, error: record }];
    this.history = new IdentityHistory(checkpoint, {
      clock,
      log,
      sessionAge: () => 1000 * (this.speaker.neighbors()[0].upSeconds ?? 0),
      onExpiry: () => this.apply(),
    });
    this.mvpn = new Mvpn({
      clock,
      log,
      bgp: this.speaker.client(),
      flows: this.table,
      flowTraffic: (name) => ({ bytes: this.bytes.get(flowId(name)) ?? 0 }),
      activeRoot: (name) => this.activeRoot(name),
      setFlowRows: (...args) => this.table.setRows('mvpn', ...args),
      setRoots: (roots) =>
        this.write(
          () => (this.roots = new Map(roots.map(({ prefix, instance }) => [prefix.address, instance]))),
        ),
      setRootNames: (names) => (this.rootNames = names),
      afterWritten: (listener) => clock.after(this.writeMs, listener),
      bfrIdOwners: (_, bfrId) => this.owners.get(bfrId),
    });
    this.configure(instances);
  }

  /** Each instance's name, with its keys. */
  configure(instances) {
    this.config = this.parse(instances);
    this.history.configure(this.config);
    this.apply();
  }

  private write(change) {
    if (this.writeMs > 0) this.network.clock.after(this.writeMs, change);
    else change();
  }

  private apply() {
    this.settings = vpnSettings(this.config, this.settings, this.history.statuses());
    this.mvpn.configure(this.settings);
    this.mvpn.setFixedRoots(fixedRoots(this.config, []));
    for (const [instance, prefixes] of this.prefixes) this.mvpn.setLocalPrefixes(instance, prefixes);
  }

  /** The first half of a reload: the data plane has the new outer sources before MVPN is configured. */
  beginReload(instances) {
    this.config = this.parse(instances);
    this.mvpn.prepare(
      vpnSettings(this.config, this.settings, this.history.statuses(this.config)),
      fixedRoots(this.config, []),
    );
  }

  private parse(instances) {
    const [{ id }, { encapsulation }] = [this, this.network];
    const file = {
      bier: {
        prefix: addressOf(id),
        'sub-domains': [{ id: 1, 'bfr-id': id, address: `2001:db8:b::${id}`, encapsulation }],
      },
      bgp: bgpSection(id),
      instances: Object.entries(instances).map(([name, keys]) => instanceSection(id, name, keys)),
    };
    return parseConfig(Buffer.from(JSON.stringify(file)), 'router.yaml');
  }

  /** What names the instance in its VRF Route Import community. */
  numberOf(name) {
    return this.settings.find(({ instance }) => instance === name).number;
  }

  setSources(instance, texts, isAttached = true) {
    this.prefixes.set(
      instance,
      texts.map((text) => ({ prefix: parsePrefix(text), isAttached })),
    );
    this.mvpn.setLocalPrefixes(instance, this.prefixes.get(instance));
  }

  /** `ports` is empty to exclude a source, and undefined to leave. */
  setPorts(instance, source, group, ports) {
    const rows = this.joins.get(`${instance} ${group}`) ?? new Map();
    this.joins.set(`${instance} ${group}`, rows);
    if (ports) rows.set(source, { source, ports });
    else rows.delete(source);
    this.table.setRows('hosts', instance, group, [...rows.values()]);
  }

  join(instance, source, group) {
    this.setPorts(instance, source, group, ['access']);
  }

  leave(instance, source, group) {
    this.setPorts(instance, source, group, undefined);
  }

  flow(instance, source, group) {
    return this.flows.get(flowId({ instance, source, group }));
  }

  problem(instance, source, group) {
    return this.mvpn.flowProblem({ instance, source, group });
  }

  /** One packet from a source at this site. Returns where it is delivered, as `2 red`, and who else got a copy. */
  send(instance, source, group, bytes = 100) {
    const outcome = { delivered: [], dropped: [] };
    const { labels, sourceAddress: address } =
      this.config.instances.find(({ name }) => name === instance) ?? {};
    const sourceAddress = labels
      ? labelRoot({ subDomain: 1, label: labels[familyOf(group)], bfirId: this.id })
      : address;
    if (!this.prefixes.get(instance)?.some(({ prefix }) => prefixContains(prefix, source))) return outcome;
    if (!this.flow(instance, source, group)) this.mvpn.sawPacket({ instance, source, group });
    const flow = this.match(instance, source, group);
    if (!flow || !sourceAddress) return outcome;
    this.bytes.set(flowId(flow), (this.bytes.get(flowId(flow)) ?? 0) + bytes);
    for (const bfrId of flow.bfrIds) {
      const instance = this.network.pes.get(bfrId)?.receive(sourceAddress, source, group);
      if (instance) outcome.delivered.push(`${bfrId} ${instance}`);
      else outcome.dropped.push(bfrId);
    }
    return outcome;
  }

  /** The instance that delivers a packet from the core, if any does. */
  receive(outerSource, source, group) {
    const instance = this.roots.get(outerSource);
    const flow = instance && this.match(instance, source, group);
    if (!flow?.ports.length || (this.activeRoot(flow) ?? outerSource) !== outerSource) return undefined;
    this.bytes.set(flowId(flow), (this.bytes.get(flowId(flow)) ?? 0) + 100);
    return instance;
  }

  private activeRoot(name) {
    const flow = this.flows.get(flowId(name));
    return (this.onStandby.has(flowId(name)) && flow?.standby?.root) || flow?.root;
  }

  private match(instance, source, group) {
    return this.flow(instance, source, group) ?? this.flow(instance, undefined, group);
  }
}

export class MvpnNetwork {
  bgp = new BgpNetwork();
  clock = this.bgp.clock;
  pes = new Map();
  /** By PE, its neighbours beside the reflector. */
  moreNeighbors = {};
  private reflected = new Map();

  /** PEs are numbered from 1, and that is their BFR-id. */
  constructor(
    size = 6,
    public encapsulation = 'bierv6',
  ) {
    const neighbors = Array.from({ length: size }, (_, index) => {
      return { address: addressOf(index + 1), as: AS, 'route-reflector-client': true, passive: true };
    });
    const config = bgpConfig(REFLECTOR, { as: AS, 'router-id': '192.0.2.99', neighbors });
    const client = this.bgp.add(REFLECTOR, config).client();
    for (const family of ['ipv4-mvpn', 'ipv6-mvpn']) {
      client.watch(family, ({ nlri, paths }) => {
        const key = `${family} ${nlriKey(nlri)}`;
        if (paths.length > 0) this.reflected.set(key, { family, nlri, attributes: paths[0].attributes });
        else this.reflected.delete(key);
      });
    }
  }

  pe(id, instances) {
    this.pes.set(id, new Pe(this, id, instances));
    return this.pes.get(id);
  }

  /** Kills a PE and starts it again, as a restarting speaker. Its flows and receivers start empty. */
  restart(id, instances, { isCold = false, keepsHistory = true } = {}) {
    const { mvpn, history } = this.pes.get(id);
    this.bgp.kill(addressOf(id));
    mvpn.close();
    history.close();
    const restart = isCold ? undefined : { neighbors: [REFLECTOR], isIgpReady: () => true, resumed() {} };
    this.pes.set(id, new Pe(this, id, instances, restart, keepsHistory ? history.checkpoint : undefined));
    return this.pes.get(id);
  }

  /** A speaker whose routes the test writes, in the part of another vendor's PE. */
  foreign(id) {
    return this.bgp.add(addressOf(id), bgpConfig(addressOf(id), bgpSection(id))).client();
  }

  /** The reflector's best MCAST-VPN routes of a type. */
  routes(type) {
    return [...this.reflected.values()].filter(({ nlri }) => nlri.type === type);
  }

  run(ms = 500) {
    this.clock.advance(ms);
  }
}
