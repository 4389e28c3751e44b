// Loads every program: for a plain router, and for one that uses everything, with and without a capture.
// Prints a line of JSON for each hook of each load. With --trace, meant for a VM, it also attaches to the tracepoint.
import { release } from 'node:os';
import { Entry, Spreader } from '../../src/dataplane/entry.js';
import { capacityFor } from '../../src/dataplane/maps/capacity.js';
import { Layout } from '../../src/dataplane/maps/layout.js';
import { Programs } from '../../src/dataplane/programs.js';
import type { Port, Router, SubDomain } from '../../src/dataplane/types.js';
import { BpfMap, MAP_TYPE } from '../../src/linux/bpf-map.js';

const ADDRESS = '2001:db8::1';
const link = { mac: '02:00:00:00:00:01', mtu: 1500 };
const ports: Port[] = [
  { ...link, name: 'core', role: 'core', ifindex: 2 },
  { ...link, name: 'access', role: 'access', ifindex: 3, instance: 'public', takesOffloads: true },
  { ...link, name: 'daemon', role: 'daemon', ifindex: 4 },
];
const trunk = { name: 'core', ifindex: 2, mtu: 1500, vlan: 7 };
const segmenter = { name: 'segmenter', ifindex: 6, mtu: 1500, entry: 7 };
const overIpv6: SubDomain = {
  id: 1,
  bfrId: 1,
  encapsulation: 'bierv6',
  address: ADDRESS,
  phpRequest: false,
  lengths: [{ bsl: 256, maxSi: 3 }],
};
const instance = {
  name: 'public',
  subDomain: 1,
  bsl: 256,
  sourceAddress: ADDRESS,
  maxPayload: 1300,
} as const;

const plain: Router = {
  prefix: ADDRESS,
  ports,
  segmenter,
  subDomains: [overIpv6],
  instances: [instance],
  ttl: 255,
  optionType: 0x7a,
  maxFlows: 1000,
  replicationSets: 64,
  alwaysFragment: true,
};

const everything: Router = {
  ...plain,
  ports: [
    ...ports,
    { ...link, name: 'core.7', role: 'core', ifindex: 5, trunk },
    {
      ...link,
      name: 'bond',
      role: 'core',
      ifindex: 8,
      bondMembers: [{ name: 'member', ifindex: 9, mtu: 9000 }],
    },
    { ...link, name: 'bridge', role: 'access', ifindex: 10, instance: 'red', hook: 'tc', isIsolated: true },
    { ...link, name: 'tunnel', role: 'core', ifindex: 11, hook: 'tc', isRawIp: true },
  ],
  cpus: [0],
  transmitCpus: 1,
  tracesRefusals: true,
  subDomains: [
    { ...overIpv6, lengths: [...overIpv6.lengths, { bsl: 1024, maxSi: 0 }] },
    {
      id: 2,
      bfrId: 1,
      encapsulation: 'mpls',
      phpRequest: true,
      lengths: [{ bsl: 4096, maxSi: 0 }],
      tunnel: { address: ADDRESS, mtu: 1500 },
    },
  ],
  instances: [
    { ...instance, hotplug: { isolates: false } },
    { ...instance, name: 'red', subDomain: 2, bsl: 4096, labels: { 4: 100, 6: 101 } },
  ],
  allowedSources: [],
};

new Entry().close();
for (const [name, router] of Object.entries({ plain, everything, capturing: everything })) {
  const layout = new Layout(router);
  const capacity = capacityFor(layout, { bifts: [], rows: 0, entries: 0, copies: new Map() }, []);
  const programs = await Programs.load(layout, capacity, {
    epoch: 0,
    finishers: BpfMap.create('finishers', MAP_TYPE.programArray, 4, 2),
    // The program for other CPUs is the same code, so once is enough.
    spreader: name === 'everything' ? new Spreader() : undefined,
    capture: name === 'capturing' ? { filter: { group: '232.1.1.1' }, onFrame: () => undefined } : undefined,
    tagOf: () => 1,
  });
  if (process.argv.includes('--trace') && router.tracesRefusals) await programs.traceRefusals();
  for (const mode of ['xdp', 'tc'] as const) {
    const [plan, finish] = [programs[mode]?.plan, programs[mode]?.finish].map(
      (each) => each?.verifiedInstructions,
    );
    console.log(JSON.stringify({ kernel: release(), mode, router: name, plan, finish }));
  }
  programs.close();
}
