// IS-IS routers on virtual links. Router N is `rN`, with the addresses that a lab would give it.
import { BfrIds } from '../../../src/rib/bfr-ids.js';
import { Isis } from '../../../src/underlay/isis/isis.js';
import { ALL_ROUTERS } from '../../../src/underlay/isis/packet/code-points.js';
import { decodeFrame, encodeFrame } from '../../../src/underlay/isis/packet/frame.js';
import { decodePdu } from '../../../src/underlay/isis/packet/pdu.js';
import { isisSettings } from '../../../src/underlay/isis/settings.js';
import { parse } from '../config.js';
import { seededRandom } from '../random.js';
import { VirtualClock } from './virtual-clock.js';

export const systemId = (number) => `0000.0000.${String(number).padStart(4, '0')}`;
export const netOf = (number, area) => `49.000${area}.${systemId(number)}.00`;
export const bierAddress = (number) => `2001:db8:b::${number}`;
export const pduOf = (frame) => decodePdu(decodeFrame(frame).pdu).pdu;

class Port {
  listener;
  state;

  /** `settings` are more keys of its entry in `isis.interfaces`. */
  constructor(
    public router,
    public link,
    public name,
    public settings,
  ) {
    const mac = `02:00:00:00:${router.number.toString(16).padStart(4, '0').replace(/../, '$&:')}`;
    const addresses = [{ address: `fe80::${router.number}`, length: 64 }];
    if (router.options.prefix)
      addresses.push({ address: `10.0.${name.slice(4)}.${router.number}`, length: 24 });
    this.state = { up: true, mtu: link.mtu, mac, addresses };
  }

  set(changes) {
    this.state = { ...this.state, ...changes };
    this.listener?.stateChanged();
  }

  send(frame) {
    const { clock, random } = this.router.network;
    if (!this.state.up || !this.router.isis) return;
    this.link.sent?.push({ from: this.router, frame });
    for (const port of this.link.ports) {
      if (port === this || frame.length > port.state.mtu + 14 || random() < this.link.loss) continue;
      clock.after(this.link.delay, () => port.state.up && port.listener?.frame(frame));
    }
  }

  /** As if its router had sent it. */
  sendPdu(pdu) {
    this.send(encodeFrame({ destination: ALL_ROUTERS, source: this.state.mac, pdu }));
  }

  listen(listener) {
    this.listener = listener;
  }

  close() {}
}

class Router {
  ports = [];
  /** Undefined while it is not running. */
  isis;
  routing;
  /** As of its last crash. */
  checkpoint;
  /** Stands for BFD. */
  monitorPeers;
  /** Those of the last SPF, by protocol. */
  reports = new Map();
  /** With the option `arbitrates`, it decides as in the daemon which BFR-ids IS-IS gets. */
  bfrIds;
  /** The fields of each warning, with its `message`. */
  warnings = [];

  /** `options`: `isis` and `subDomain` hold keys of the file; `subDomains` replaces the whole list; `prefix` is an IPv4 one. */
  constructor(
    public network,
    public number,
    public options,
  ) {}

  get settings() {
    const { number, options } = this;
    const subDomains = options.subDomains ?? [{ id: 1, 'bfr-id': number, ...options.subDomain }];
    const sections = subDomains.map((each) => ({ address: bierAddress(number), ...each }));
    const interfaces = this.ports.map(({ name, settings, link: { network, metric } }) => {
      return { name, network, metric, ...this.network.interfaceDefaults, ...settings };
    });
    const config = parse(
      JSON.stringify({
        bier: {
          prefix: options.prefix ?? `2001:db8::${number}`,
          'sub-domains': sections.length > 0 ? sections : undefined,
        },
        isis: { net: netOf(number, 1), interfaces, ...options.isis },
        instances: options.instances,
      }),
    );
    return isisSettings(config, config.isis, `r${number}`);
  }

  /** With a checkpoint, it restarts. */
  start(checkpoint?) {
    const ignore = () => undefined;
    const warn = (fields, message) => this.warnings.push({ ...fields, message });
    const environment = {
      clock: this.network.clock,
      random: this.network.random,
      log: { debug: ignore, info: ignore, warn, error: warn },
      openLink: (name) => this.ports.find((port) => port.name === name),
      monitorPeers: this.monitorPeers,
      onReport: (report) => {
        this.reports.set('isis', report);
        this.bfrIds?.review();
      },
      onRouting: (routing) => {
        this.routing = routing;
        if (checkpoint) this.isis.resume();
      },
    };
    this.reports.clear();
    if (this.options.arbitrates) {
      const follow = () => this.network.clock.after(0, () => this.isis?.configure(this.effectiveSettings()));
      this.bfrIds = new BfrIds(this.network.clock, environment.log, this.reports, {
        ping: this.options.ping,
        changed: follow,
      });
    }
    this.isis = new Isis(environment, this.effectiveSettings(), checkpoint);
  }

  effectiveSettings() {
    const { settings, bfrIds } = this;
    if (!bfrIds) return settings;
    const wanted = settings.subDomains.map(({ id, bfrId }) => ({
      subDomain: id,
      bfrId,
      protocols: ['isis'],
    }));
    bfrIds.configure(settings.prefix, wanted);
    const subDomains = settings.subDomains.map((each) =>
      bfrIds.inEffect(each.id) ? each : { ...each, bfrId: undefined, withheldBfrId: each.bfrId },
    );
    return { ...settings, subDomains };
  }

  /** Without a goodbye. */
  crash() {
    const { isis } = this;
    this.checkpoint = isis.checkpoint();
    this.isis = this.routing = undefined;
    isis.stop();
    this.bfrIds?.stop();
  }

  reconfigure(options = {}) {
    Object.assign(this.options, options);
    this.isis.configure(this.effectiveSettings());
  }

  /** By BFR-id, the numbers of the BIER neighbours. */
  bierRoutes(table = 0) {
    const numberOf = ({ address }) => Number(address.split(/[:.]/).at(-1));
    const { routes } = this.routing.underlay.tables[table];
    return Object.fromEntries(routes.map(({ bfrId, neighbors }) => [bfrId, neighbors.map(numberOf)]));
  }

  /** Each live LSP as `level id sequence checksum`. */
  lsps() {
    const live = this.isis.database().filter(({ lifetime }) => lifetime > 0);
    return live.map(({ level, id, sequence, checksum }) => `${level} ${id} ${sequence} ${checksum}`);
  }
}

export class IsisNetwork {
  clock = new VirtualClock();
  random;
  routers = [];
  links = [];
  interfaceDefaults = {};

  constructor(seed = 1) {
    this.random = seededRandom(seed);
  }

  router(options = {}) {
    this.routers.push(new Router(this, this.routers.length + 1, options));
    return this.routers.at(-1);
  }

  /** `ports` holds settings in the order of `routers`. With `sent: []` the link records its frames. */
  link(routers, { ports = [], ...options } = {}) {
    const network = routers.length > 2 ? 'broadcast' : 'point-to-point';
    const link = { network, metric: 10, mtu: 1500, loss: 0, delay: 1, ...options };
    const name = `link${this.links.push(link)}`;
    link.ports = routers.map((router, index) => new Port(router, link, name, ports[index]));
    for (const port of link.ports) port.router.ports.push(port);
    return link;
  }

  start(thenMs = 2000) {
    for (const router of this.routers) router.start();
    this.advance(thenMs);
  }

  advance(ms) {
    this.clock.advance(ms);
  }
}

/** Routers with these options in a row, not started yet. */
export function chain(options, linkOptions = {}) {
  const network = new IsisNetwork();
  const routers = options.map((each) => network.router(each));
  const links = routers.slice(1).map((router, index) => {
    return network.link([routers[index], router], { sent: [], ...linkOptions });
  });
  return { network, routers, links };
}
