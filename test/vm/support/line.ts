// Two routers between two hosts, with emulated NICs on every link: source - a - b - viewer.
import { writeFileSync } from 'node:fs';
import { afterAll, beforeAll, beforeEach, expect, onTestFailed, vi } from 'vitest';
import { request } from '../../../src/control/client.js';
import { namespacePath } from '../../../src/lab/places.js';
import { startDaemon } from '../../../src/lab/processes.js';
import { ip, runTool } from '../../../src/lab/tools.js';
import { setOption } from '../../../src/linux/socket.js';
import { sharedLab } from '../../support/lab/lab.js';
import { status } from '../../support/lab/restart.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { lendNics, reclaimNics } from './cables.js';
import { DRIVER } from './driver.js';
import { untilNone } from './wait.js';

export const ROUTERS = ['a', 'b'];
export const GROUPS = Array.from({ length: 16 }, (_, index) => `232.1.1.${index + 1}`);
/** Seven MPEG-TS packets, and the most that fits an MTU of 1,500. */
const SIZES = [1316, 1472];

/** In the order of the NICs, so that each two are the ends of a cable. */
const ENDS = [
  { node: 'source', role: 'access', subnet: 1, host: 2 },
  { node: 'a', role: 'access', subnet: 1, host: 1 },
  { node: 'a', role: 'core', host: 1 },
  { node: 'b', role: 'core', host: 2 },
  { node: 'b', role: 'access', subnet: 2, host: 1 },
  { node: 'viewer', role: 'access', subnet: 2, host: 2 },
];
const MTUS = { access: 1500, core: 1800 };
const CORE_VLAN = 7;
const ACCESS_VLANS = [10, 20];
const [SOL_IP, IP_MULTICAST_ALL] = [0, 49];
const STARTING = { timeout: 600_000, interval: 1000 };

const LAB = `
underlay: none
routers: { a: { daemon: false }, b: { daemon: false } }
hosts: [source, viewer]
links: []
`;

/**
 * A line for all tests of a file or `describe`. With `bundle`, each link has two cables, and
 * `bundle(end)` gives the `ip` commands that make the end's `device` of its `nics`.
 */
export function sharedLine(bundle?) {
  const ends = ENDS.map((end, index) => {
    const nics = (bundle ? [index, index + ENDS.length] : [index]).map((number) => `eth${number}`);
    return { ...end, nics, device: bundle ? end.role : nics[0] };
  });
  // Hooks of this kind run in reverse, so this one follows the lab's.
  afterAll(() => reclaimNics(ends.flatMap(({ nics }) => nics)));
  const line = new Line(sharedLab(LAB), ends);
  beforeAll(() => line.build(bundle));
  beforeEach(() => onTestFailed(() => line.printState()));
  return line;
}

class Line {
  private mtus = MTUS;

  constructor(
    public lab,
    public ends,
  ) {}

  /** `{ node, role, nics, device }`. A host has only an access end. */
  end(node, role = 'access') {
    return this.ends.find((end) => end.node === node && end.role === role);
  }

  ip(node, ...lines) {
    return ip(lines, namespacePath(this.lab.name, node));
  }

  /** What `ip` knows of each of the node's devices, by name. */
  async links(node) {
    const namespace = namespacePath(this.lab.name, node);
    const links = JSON.parse(await runTool('ip', ['-j', '-d', '-s', '-s', 'link'], { namespace }));
    return Object.fromEntries(links.map((link) => [link.ifname, link]));
  }

  async build(bundle) {
    await lendNics(
      this.lab,
      this.ends.flatMap(({ node, nics }) => nics.map((nic) => ({ node, nic }))),
    );
    for (const end of this.ends) {
      const { node, role, device } = end;
      await this.ip(
        node,
        ...(bundle?.(end) ?? []),
        `link set ${device} mtu ${MTUS[role]} up`,
        addressOn(end, 0),
      );
    }
    for (const router of ROUTERS) this.writeConfig(router, {});
    await this.route(0);
    await Promise.all(ROUTERS.map((router) => this.start(router)));
    await this.cablesUp();
  }

  /** As `lab.start`, but with the patience that emulation needs. */
  async start(router) {
    await startDaemon(this.lab.name, router);
    await this.untilReady(router);
  }

  /** What `bierctl restart` asks for. That command waits only 30 s for the new daemon to answer. */
  async restart(router) {
    const { startedAt } = await request(this.lab.paths(router).stateDir, 'restart');
    await this.untilReady(router, startedAt);
  }

  /**
   * Reloads both routers. The options are `bsl`, `encapsulation`, `mode`, `mtus` by role, and `vlans`, with
   * which only VLANs are ports. Those left out return to their defaults.
   */
  async configure({ mtus = MTUS, ...options } = {}) {
    if (mtus.access !== this.mtus.access || mtus.core !== this.mtus.core) {
      await this.withoutXdp(async () => {
        for (const { node, role, device } of this.ends) {
          // Forwarding turns LRO off. QEMU's vmxnet3 then loses long frames from its next reset on.
          if (DRIVER === 'vmxnet3') await this.lab.run(node, 'ethtool', ['--features', device, 'lro', 'on']);
          await this.ip(node, `link set ${device} mtu ${mtus[role]}`);
        }
        this.mtus = mtus;
      });
    }
    if (options.vlans) await this.addVlans();
    await this.route(options.vlans ? CORE_VLAN : 0);
    await this.reload(options);
  }

  /** For changes that a driver refuses while it has a program. The next `configure` brings XDP back. */
  async withoutXdp(change) {
    await this.reload({ mode: 'tc' });
    await change();
  }

  /** Requires that all the routers' ports are on one hook, and that each says why. */
  async expectHook(hook, vlans = false) {
    for (const router of ROUTERS) {
      const { core, access } = this.portsOf(router, vlans);
      const rows = await this.lab.show(router, 'interfaces');
      const ports = [core, ...access].map((port) => rows.find(({ name }) => name === port));
      const hookReason = hook === 'tc' ? expect.stringMatching(/\S/) : expect.any(String);
      expect(await status(this.lab, router), router).toMatchObject({ mode: hook });
      expect(ports, router).toMatchObject(ports.map(() => ({ hook, hookReason })));
    }
  }

  /** A sender at the source and a receiver at the viewer, which has joined by IGMP. */
  async flow(group = GROUPS[0], vlan = 0) {
    const sender = await this.lab.sender('source', group, { interface: onVlan(this.end('source'), vlan) });
    return [sender, await this.receiver('viewer', sender, vlan)];
  }

  async receiver(host, { group, source }, vlan = 0) {
    const options = { interface: onVlan(this.end(host), vlan), source };
    const receiver = await this.lab.receiver(host, group, options);
    // Or the socket would also get what arrives on the host's other VLANs.
    setOption(receiver.udp.socket._handle.fd, SOL_IP, IP_MULTICAST_ALL, 0);
    return receiver;
  }

  /** Each datagram of each size arrives once and unchanged. */
  async expectExact([sender, ...receivers], sizes = SIZES) {
    for (const size of sizes) {
      await expectDelivery(sender, receivers, { size });
      for (const { datagrams } of receivers) {
        const { payload } = datagrams.at(-1);
        const isIntact = ({ payload: each }) => each.subarray(9).every((byte) => byte === each[8]);
        expect([payload.length, datagrams.every(isIntact)]).toEqual([size, true]);
      }
    }
  }

  /** One sender reaches both VLANs of the viewer and the other VLAN of its own link, and a trunk gets nothing. */
  async expectVlansServed() {
    const [first, second] = ACCESS_VLANS;
    const flow = await this.flow(GROUPS[0], first);
    const [sender] = flow;
    const untagged = await this.receiver('viewer', sender);
    // The source's kernel would otherwise drop what bears its own address.
    this.lab.sysctl('source', 'net/ipv4/conf/all/accept_local', '1');
    for (const host of ['viewer', 'source']) flow.push(await this.receiver(host, sender, second));
    await this.expectExact(flow);
    expect(untagged.numbers()).toEqual([]);
  }

  /** Attaching a program resets most NICs, and a join that is sent meanwhile is lost. */
  async cablesUp() {
    const withoutCarrier = async () => {
      const names = [];
      for (const { node, nics, device } of this.ends) {
        const links = await this.links(node);
        names.push(...[...nics, device].filter((name) => links[name].operstate !== 'UP'));
      }
      return names;
    };
    await untilNone('devices without a carrier', withoutCarrier);
  }

  async printState() {
    for (const router of ROUTERS) {
      const counters = await this.lab.show(router, 'counters').catch(() => ({}));
      const counted = Object.entries(counters).filter(([, count]) => count > 0);
      console.error(`--- counters of ${router}: ${counted.map((each) => each.join(' ')).join(', ')}`);
    }
  }

  private async untilReady(router, previousStart?) {
    const isReady = async () => {
      if (this.lab.pid(router) === undefined) throw new Error(`${router} stopped:\n${this.lab.log(router)}`);
      const { forwarding, relearning, startedAt } = await status(this.lab, router).catch(() => ({}));
      return forwarding && !relearning && startedAt !== previousStart;
    };
    await vi.waitUntil(isReady, STARTING);
  }

  private async reload(options) {
    for (const router of ROUTERS) this.writeConfig(router, options);
    await Promise.all(ROUTERS.map((router) => this.lab.reload(router)));
    await this.cablesUp();
  }

  private async addVlans() {
    for (const end of this.ends) {
      const links = await this.links(end.node);
      const vlans = end.role === 'core' ? [CORE_VLAN] : ACCESS_VLANS;
      for (const vlan of vlans.filter((each) => !links[onVlan(end, each)])) {
        const add = `link add link ${end.device} name ${onVlan(end, vlan)} up type vlan id ${vlan}`;
        await this.ip(end.node, add, addressOn(end, vlan));
      }
    }
  }

  private async route(vlan) {
    for (const router of ROUTERS) {
      const peer = 3 - this.end(router, 'core').host;
      await this.ip(router, `route replace 2001:db8:b::${peer} via 2001:db8:f:${vlan}::${peer}`);
    }
  }

  private portsOf(router, vlans) {
    return {
      core: onVlan(this.end(router, 'core'), vlans ? CORE_VLAN : 0),
      access: (vlans ? ACCESS_VLANS : [0]).map((vlan) => onVlan(this.end(router), vlan)),
    };
  }

  private writeConfig(router, { bsl = 256, encapsulation = 'bierv6', mode = 'auto', vlans = false }) {
    const id = this.end(router, 'core').host;
    const peer = 3 - id;
    const { core, access } = this.portsOf(router, vlans);
    const isOverIpv6 = encapsulation === 'bierv6';
    // The last bit of a BitString shows that all of it was written.
    const bfrIds = { 1: 1, 2: bsl };
    const address = isOverIpv6 ? `2001:db8:b::${peer}` : `2001:db8:f:${vlans ? CORE_VLAN : 0}::${peer}`;
    const subDomain = {
      id: 1,
      'bfr-id': bfrIds[id],
      encapsulation,
      bsl,
      address: isOverIpv6 ? `2001:db8:b::${id}` : undefined,
      'static-neighbors': [{ address, 'bfr-ids': [bfrIds[peer]] }],
    };
    const instance = {
      name: 'public',
      interfaces: access,
      'static-roots': [`2001:db8::${peer}/128`],
      'static-flows': router === 'a' ? GROUPS.map((group) => ({ group, 'bfr-ids': [bfrIds[peer]] })) : [],
    };
    const config = {
      bier: { prefix: `2001:db8::${id}`, interfaces: [core], 'sub-domains': [subDomain] },
      instances: [instance],
      dataplane: { mode },
    };
    writeFileSync(this.lab.paths(router).config, JSON.stringify(config));
  }
}

/** VLAN 0 stands for the device itself. */
function onVlan({ device }, vlan) {
  return vlan === 0 ? device : `${device}.${vlan}`;
}

function addressOn(end, vlan) {
  const { role, subnet, host } = end;
  const address = role === 'core' ? `2001:db8:f:${vlan}::${host}/64` : `10.${vlan}.${subnet}.${host}/24`;
  return `address add ${address} dev ${onVlan(end, vlan)}`;
}
