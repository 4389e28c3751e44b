// A PE learns many flows of one VPN, each with a group and a selective tunnel of its own. Every flow thus takes
// three routes: a join, the root's S-PMSI route, and the leaf's answer.
import { PmsiFlag, type PmsiTunnel, TunnelType } from '../../../src/bgp/attributes.js';
import { KEEPALIVE } from '../../../src/bgp/codec/message.js';
import type { Nlri } from '../../../src/bgp/nlri.js';
import { routerPrefix, vpnSource } from '../../../src/lab/addresses.js';
import type { Address } from '../../../src/net/address.js';
import { groupBy } from '../../../src/util/group-by.js';
import { addressTarget } from '../../../src/net/vpn-identifiers.js';
import { Testbed } from './testbed.js';
import {
  type BulkRun,
  DOMAIN_LINK_ADDRESS,
  edgeLab,
  ingressProbes,
  measureBulk,
  OWN_BFR_ID,
  type Probes,
} from './bulk.js';
import { type Answer, announcer, AS, openSession } from './peer.js';
import { datagram, groupOf, joinsOf, SUB_DOMAIN, type Wire } from './wire.js';

export type Role = 'root' | 'leaf';

const TARGET = `${AS}:100`;
const LAB = edgeLab(
  'red',
  `membership: { max-groups: 1000000 }, mvpn: { profile: rfc, rd: '${AS}:1', route-targets: ['${TARGET}'] }`,
  `bgp: { as: ${AS}, router-id: 192.0.2.1, neighbors: [{ address: '${DOMAIN_LINK_ADDRESS}', as: ${AS}, passive: true }] }`,
);
const LEAVES = 8;
const REMOTE_SOURCE = '198.51.100.2';
const SRC_DT4 = 0x45;

interface Script {
  readonly probes: Probes;
  /** What is sent as the session comes up. */
  readonly opening: readonly Buffer[];
  readonly answer: Answer;
}

const prefixOf = (bfrId: number): Address => routerPrefix(1 + bfrId);

function tunnelOf(bfrId: number, flags: number): PmsiTunnel {
  const bier = { subDomain: SUB_DOMAIN, bfrId, prefix: prefixOf(bfrId) };
  return { flags, tunnelType: TunnelType.bier, label: 0, bier };
}

/** The other PEs join the site's source once they have its route, and each flow gets one of them as its leaf. */
function playLeaves(site: Wire, domain: Wire, flows: readonly number[]): Script {
  const leafOf = (flow: number): number => 1 + (flow % LEAVES);
  const leaves = new Map<Address | undefined, number>(flows.map((flow) => [groupOf(flow), leafOf(flow)]));
  const players = Array.from({ length: LEAVES }, (_, index) => {
    const [bfrId, originator] = [1 + index, prefixOf(1 + index)];
    const routeTargets = [addressTarget(routerPrefix(1), 0)];
    const pmsiTunnel = tunnelOf(bfrId, 0);
    return {
      bfrId,
      originator,
      announce: announcer('ipv4-mvpn', { nextHop: originator, routeTargets, pmsiTunnel }),
    };
  });
  const answer: Answer = (nlris, { routeImport }) => {
    const [first] = nlris;
    if (first?.type === 'vpn' && routeImport) {
      const [{ rd }, source] = [first, site.address];
      const joins = flows.map((flow): Nlri => ({
        type: 'source-tree-join',
        rd,
        sourceAs: AS,
        source,
        group: groupOf(flow),
      }));
      const routeTargets = [addressTarget(routeImport.address, routeImport.number)];
      return [announcer('ipv4-mvpn', { nextHop: prefixOf(1), routeTargets })(joins)];
    }
    const tunnels = groupBy(
      nlris.filter((nlri) => nlri.type === 's-pmsi'),
      ({ group }) => leaves.get(group),
    );
    return players.map(({ bfrId, originator, announce }) =>
      announce((tunnels.get(bfrId) ?? []).map((key) => ({ type: 'leaf', key, originator }))),
    );
  };
  const bfrIds = flows.map((flow) => [leafOf(flow)]);
  return { probes: ingressProbes(site, domain, bfrIds), opening: [], answer };
}

/** The site has joined by IGMP. The root answers each join with a tunnel, and sends once the leaf has answered that. */
function playRoot(site: Wire, domain: Wire, flows: readonly number[]): Script {
  for (const records of joinsOf(REMOTE_SOURCE, flows)) site.socket.send(site.igmpFrame(records));
  const root = { bfrId: 1, address: vpnSource(1, 2) };
  const [rd, originator] = [`${AS}:2`, prefixOf(root.bfrId)];
  const common = { nextHop: originator, routeTargets: [TARGET] };
  const withSource = { ...common, serviceSid: { address: root.address, behavior: SRC_DT4 } };
  const sources: Nlri = { type: 'vpn', rd, prefix: { address: REMOTE_SOURCE, length: 32 }, label: 3 };
  const opening = [
    announcer('ipv4-mvpn', withSource)([{ type: 'intra-as-i-pmsi', rd, originator }]),
    announcer('ipv4-vpn', { ...common, sourceAs: AS, routeImport: { address: originator, number: 1 } })([
      sources,
    ]),
  ];
  const pmsiTunnel = tunnelOf(root.bfrId, PmsiFlag.leafInformation);
  const announceTunnels = announcer('ipv4-mvpn', { ...withSource, pmsiTunnel });
  const answered = new Set<Address | undefined>();
  const answer: Answer = (nlris) => {
    const tunnels: Nlri[] = [];
    for (const nlri of nlris) {
      if (nlri.type === 'leaf' && nlri.key.type === 's-pmsi') answered.add(nlri.key.group);
      if (nlri.type !== 'source-tree-join') continue;
      tunnels.push({ type: 's-pmsi', rd, source: nlri.source, group: nlri.group, originator });
    }
    return [announceTunnels(tunnels)];
  };
  const frames = flows.map((flow) => domain.bierFrame(root, OWN_BFR_ID, datagram(REMOTE_SOURCE, flow)));
  const isRight = (flow: number): boolean => answered.has(groupOf(flow));
  return { probes: { from: domain, to: site, frames, isRight }, opening, answer };
}

export function measureMvpn(role: Role, count: number, signal: AbortSignal): Promise<BulkRun> {
  return Testbed.run(LAB, signal, async (testbed) => {
    const [site, domain] = [await testbed.wire('site'), await testbed.wire('domain')];
    await testbed.elections();
    const flows = Array.from({ length: count }, (_, flow) => flow);
    const { probes, opening, answer } = (role === 'root' ? playLeaves : playRoot)(site, domain, flows);
    await testbed.rest();
    const session = await openSession(testbed, answer);
    const run = await measureBulk(testbed, probes, () =>
      session.write(Buffer.concat([KEEPALIVE, ...opening])),
    );
    return { ...run, clearingStallMs: await testbed.longestStall(() => void session.destroy()) };
  });
}
