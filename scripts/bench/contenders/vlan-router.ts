// A transit router without the daemon, which would need 802.1Q devices in the kernel. XDP never touches a
// sub-interface, so a spare veth stands for each. This is the benchmark's only direct use of the data plane.
//
// Its arguments are the input and the neighbours. It answers each line with its count of replication set misses.
import { createInterface } from 'node:readline';
import { DEFAULT_OPTION_TYPE } from '../../../src/bier/header.js';
import { Dataplane } from '../../../src/dataplane/dataplane.js';
import type { Port, Router, Segmenter } from '../../../src/dataplane/types.js';
import { createVeth, findInterface } from '../../../src/linux/interfaces.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { BSL, interfaceOf, type Neighbor, ROUTER, SUB_DOMAIN } from '../traffic.js';

const [input = '', json = '[]'] = process.argv.slice(2);
const neighbors = JSON.parse(json) as Neighbor[];
const netlink = new Netlink();

function corePort(name: string): Port {
  const device = findInterface(netlink, name);
  if (!device?.mac) throw new Error(`the rig has no interface ${name}`);
  return { name, role: 'core', ifindex: device.ifindex, mac: device.mac, mtu: device.mtu };
}

function spareVeth(name: string): Segmenter {
  createVeth(netlink, { ifname: name }, { ifname: `${name}-peer` });
  return { ...corePort(name), entry: corePort(`${name}-peer`).ifindex };
}

function vlanPort(neighbor: Neighbor): Port {
  const { port: name, vlan = 0 } = neighbor;
  const port = corePort(name);
  const trunk = { name, ifindex: port.ifindex, mtu: port.mtu, vlan };
  return { ...port, name: interfaceOf(neighbor), ifindex: spareVeth(`vlan${vlan}`).ifindex, trunk };
}

const router: Router = {
  prefix: ROUTER.prefix,
  ports: [corePort(input), ...neighbors.map(vlanPort)],
  segmenter: spareVeth('segmenter'),
  subDomains: [
    {
      id: SUB_DOMAIN,
      encapsulation: 'bierv6',
      address: ROUTER.address,
      phpRequest: false,
      lengths: [{ bsl: BSL, maxSi: 0 }],
    },
  ],
  instances: [],
  ttl: 255,
  optionType: DEFAULT_OPTION_TYPE,
  maxFlows: 1_000_000,
  replicationSets: 4096,
};
const routes = neighbors.flatMap(({ address, bfrIds }) =>
  bfrIds.map((bfrId) => ({ bfrId, neighbors: [{ address, php: false }] })),
);
const nextHops = new Map(
  neighbors.map((each) => [each.address, [{ port: interfaceOf(each), mac: each.mac }]]),
);

const ignore = (): void => undefined;
const log = { debug: ignore, info: ignore, warn: console.error, error: console.error };
const dataplane = new Dataplane({ log, onNotice: ignore });
dataplane.setRoutes([{ subDomain: SUB_DOMAIN, bsl: BSL, routes }], nextHops);
await dataplane.configure(router);
await dataplane.settled();
createInterface(process.stdin).on('line', () =>
  console.log(`${dataplane.counters()['replication-set-miss']}`),
);
