// Measures the time from a change of the kernel's routes until a packet takes the new path.
import { setTimeout as sleep } from 'node:timers/promises';
import { bierAddress, routerPrefix } from '../../../src/lab/addresses.js';
import { openPacketSocket } from '../../../src/lab/capture.js';
import { namespacePath } from '../../../src/lab/places.js';
import { addressOf } from '../../../src/lab/topology.js';
import { inNamespace } from '../../../src/linux/namespace.js';
import { Netlink, NLM_F_CREATE, NLM_F_REPLACE } from '../../../src/linux/netlink.js';
import { rt } from '../../../src/linux/route-codecs.js';
import { type Path, replaceRoute, routeMessage, RTA_NH_ID } from '../../../src/linux/routes.js';
import { listInterfaces } from '../../../src/linux/interfaces.js';
import { AF_INET6 } from '../../../src/linux/socket.js';
import { u32 } from '../../../src/linux/bpf-map.js';
import { addressBytes, hostPrefix, macBytes, type Prefix } from '../../../src/net/address.js';
import { ByteWriter } from '../../../src/net/bytes.js';
import { decodeMessage, encodeMessage, PROBE_ETHER_TYPE } from '../../../src/underlay/listed/messages.js';
import type { Description } from '../../../src/underlay/listed/messages.js';
import type { RouterRow } from '../../../src/underlay/listed/views.js';
import { OperatorError } from '../../../src/util/errors.js';
import { checkOf, msUntil, type Witness } from '../control/bift-probes.js';
import { show } from '../failover/show.js';
import { bierAddressOf, MEASURED, NEIGHBORS, prefixOf } from '../isis/domain.js';
import { starLab } from '../isis/neighbor.js';
import { Testbed } from '../overlay/testbed.js';
import { BSL, ETHERNET_HEADER_BYTES, SUB_DOMAIN } from '../overlay/wire.js';

/** `route`: one router's host route. `summary`: a route that covers all. `object`: the next-hop object of all. */
export const CHANGES = ['route', 'summary', 'object'] as const;

export interface Case {
  readonly routers: number;
  readonly change: (typeof CHANGES)[number];
  /** The next hops run BIER. Otherwise each router has a tunnel of its own. */
  readonly isAdjacent: boolean;
}

export interface Change {
  readonly ms: number;
  readonly stallMs: number;
}

const SUMMARY: Prefix = { address: prefixOf(0), length: 48 };
const STATIC = { protocol: 4, metric: 20 };
const RTM_NEWNEXTHOP = 104;
const NHA = { id: 1, oif: 5, gateway: 6 };
const OBJECT = 1;
/** Between changes, so that none finds the daemon busy with the last. */
const QUIET_MS = 300;

function labFor({ routers }: Case): string {
  const own = `{ prefix: ${routerPrefix(MEASURED)}, bfr-id: ${MEASURED}, address: ${bierAddress(MEASURED)} }`;
  const others = Array.from({ length: routers - 1 }, (_, index) => index + 2).map(
    (router) => `{ prefix: ${prefixOf(router)}, bfr-id: ${router}, address: ${bierAddressOf(router)} }`,
  );
  return starLab(
    `config: { bier: { sub-domains: [{ id: ${SUB_DOMAIN}, routers: [${[own, ...others].join(', ')}] }] } }`,
  );
}

function describe(router: number): Description {
  const membership = {
    subDomain: SUB_DOMAIN,
    encapsulation: 'bierv6',
    lengths: [BSL],
    listDigest: 0,
  } as const;
  const own = { bfrId: router, address: bierAddressOf(router), php: false, tunnels: false };
  return { prefix: prefixOf(router), mtu: 0, memberships: [{ ...membership, ...own }] };
}

/** A next hop. If it is to run BIER, it answers probes. */
async function openNeighbor(testbed: Testbed, router: number, answers: boolean): Promise<Witness> {
  const [farPort, port] =
    testbed.plan.links.find(({ ports }) => ports[1]?.node === `r${router}`)?.ports ?? [];
  if (!farPort || !port) throw new Error(`r${router} has no link`);
  const socket = await openPacketSocket({ lab: testbed.plan.name, ...port }, false);
  testbed.atEnd(() => socket.close());
  const answer = (frame: Buffer): void => {
    if (!answers || frame.readUInt16BE(12) !== PROBE_ETHER_TYPE) return;
    const probe = decodeMessage(frame.subarray(ETHERNET_HEADER_BYTES));
    if (probe.type !== 'probe') return;
    const header = new ByteWriter()
      .bytes(macBytes(farPort.mac))
      .bytes(macBytes(port.mac))
      .u16(PROBE_ETHER_TYPE);
    socket.send(
      header.bytes(encodeMessage({ ...probe, type: 'answer', description: describe(router) })).finish(),
    );
  };
  socket.listen(answer);
  function* arrived(): Generator<Buffer> {
    for (let frame; (frame = socket.receive()); yield frame) answer(frame);
  }
  return { router, socket, port, farPort, arrived };
}

function replaceObject(netlink: Netlink, { ifindex, gateway = '' }: Path): void {
  const body: Parameters<Netlink['request']>[2] = (out) => {
    out.emit(Buffer.of(AF_INET6, 0, STATIC.protocol, 0, 0, 0, 0, 0));
    out.push(NHA.id, u32(OBJECT));
    out.push(NHA.oif, u32(ifindex));
    out.push(NHA.gateway, addressBytes(gateway));
  };
  netlink.request('replace the next-hop object', RTM_NEWNEXTHOP, body, NLM_F_CREATE | NLM_F_REPLACE);
}

function addRouteByObject(netlink: Netlink, prefix: Prefix): void {
  const body: Parameters<Netlink['request']>[2] = (out) => {
    out.emit(routeMessage(prefix, { table: 254, protocol: STATIC.protocol, type: 'UNICAST' }));
    out.push(RTA_NH_ID, u32(OBJECT));
  };
  netlink.request('add a route', rt.MessageType.NEWROUTE, body, NLM_F_CREATE);
}

export function measureRouters(each: Case, count: number, signal: AbortSignal): Promise<Change[]> {
  return Testbed.run(labFor(each), signal, async (testbed) => {
    const [first, ...others] = await Promise.all(
      NEIGHBORS.map((router) => openNeighbor(testbed, router, each.isAdjacent)),
    );
    if (!first) throw new Error('the lab has no neighbours');
    const neighbors = [first, ...others] as const;
    const netlink = inNamespace(namespacePath(testbed.plan.name, 'measured'), () => new Netlink());
    testbed.atEnd(() => netlink.close());
    const ifindexes = new Map(listInterfaces(netlink).map(({ name, ifindex }) => [name, ifindex]));
    const pathBy = ({ port, farPort }: Witness): Path => {
      return { ifindex: ifindexes.get(farPort.interface) ?? 0, gateway: addressOf(port, 6) };
    };
    const route = (prefix: Prefix, via: Witness): void =>
      replaceRoute(netlink, { prefix, ...STATIC }, [pathBy(via)]);
    const far = Array.from(
      { length: each.routers - 1 - NEIGHBORS.length },
      (_, index) => each.routers - index,
    );
    const hops = new Map<number, number[]>(far.map((bfrId) => [bfrId, [first.router]]));
    const moved = each.change === 'route' ? far.slice(0, 1) : far;
    const move = (via: Witness): void => {
      if (each.change === 'object') replaceObject(netlink, pathBy(via));
      else route(each.change === 'summary' ? SUMMARY : hostPrefix(prefixOf(each.routers)), via);
    };

    for (const neighbor of neighbors) route(hostPrefix(prefixOf(neighbor.router)), neighbor);
    move(first);
    for (const bfrId of each.change === 'summary' ? [] : far) {
      if (each.change === 'object') addRouteByObject(netlink, hostPrefix(prefixOf(bfrId)));
      else route(hostPrefix(prefixOf(bfrId)), first);
    }
    await testbed.until('a router is not reached as it should be', async () => {
      const rows = await show<RouterRow>(testbed.plan, 'measured', 'routers');
      return rows.every(({ tunnel, problem }) => !problem && tunnel !== each.isAdjacent);
    });
    await testbed.until('a BFR-id does not follow its route', checkOf(neighbors, hops, far));

    const changes: Change[] = [];
    while (changes.length < count) {
      await sleep(QUIET_MS, undefined, { signal });
      const via = neighbors[(changes.length + 1) % neighbors.length] ?? first;
      for (const bfrId of moved) hops.set(bfrId, [via.router]);
      // All BIFTs switch atomically, so one BFR-id gives the time. The others are checked straight after.
      const hasMoved = checkOf(neighbors, hops, moved.slice(0, 1));
      if (hasMoved()) throw new Error('a packet takes the new path before the change');
      let ms = NaN;
      const stallMs = await testbed.longestStall(() => {
        ms = msUntil(() => move(via), hasMoved);
        if (!checkOf(neighbors, hops, far)()) throw new OperatorError('a BFR-id does not follow its route');
      });
      changes.push({ ms, stallMs });
    }
    return changes;
  });
}
