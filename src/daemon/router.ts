// From the configuration and the ports to what the data plane is told. Pure.
import { encapsulationOverhead, isRfc8296 } from '../bier/header.js';
import { tunnelOverhead } from '../bier/tunnel.js';
import type { Config, InstanceConfig } from '../config/types.js';
import type { Instance, Port, Router } from '../dataplane/types.js';
import { familyOf } from '../net/address.js';

const ETHERNET_MTU = 1500;

export type NamedPort = Pick<Port, 'name' | 'role' | 'instance'>;

/** A Router whose ports have no hooks yet. */
export type WantedRouter = Omit<Router, 'segmenter'>;

export function namedPorts({ bier, instances }: Config): NamedPort[] {
  return [
    ...bier.interfaces.map((name): NamedPort => ({ name, role: 'core' })),
    ...instances.flatMap(({ name: instance, interfaces, hostInterface }): NamedPort[] => [
      ...interfaces.map((name): NamedPort => ({ name, role: 'access', instance })),
      ...(hostInterface === undefined ? [] : [{ name: hostInterface, role: 'host' as const, instance }]),
    ]),
  ];
}

function coreMtus(ports: readonly Port[]): { smallest: number; largest: number } {
  const mtus = ports.filter(({ role }) => role === 'core').map(({ mtu }) => mtu);
  if (mtus.length === 0) mtus.push(ETHERNET_MTU);
  return { smallest: Math.min(...mtus), largest: Math.max(...mtus) };
}

export function describeRouter(
  config: Config,
  ports: readonly Port[],
  reportsSources: ReadonlySet<string>,
): WantedRouter {
  const { bier, dataplane } = config;
  const { smallest, largest } = coreMtus(ports);
  const domainMtu = (subDomain: number): number => {
    const learnt = bier.subDomains.find(({ id }) => id === subDomain)?.learntMtu;
    return Math.min(bier.mtu ?? Infinity, learnt ?? Infinity, smallest);
  };
  const encapsulations = new Map(bier.subDomains.map(({ id, encapsulation }) => [id, encapsulation]));
  const tunnelled = new Set(bier.subDomains.flatMap(({ id, tunnel }) => (tunnel ? id : [])));
  // One route change may give every listed router a tunnel of its own. Rounded, so that few edits change it.
  const listed = Math.max(0, ...bier.subDomains.map(({ routers }) => routers.length));
  const describeInstance = ({
    name,
    subDomain,
    bsl,
    sourceAddress,
    labels,
    interfacePatterns,
    isolatesUnicast,
  }: InstanceConfig): Instance => ({
    name,
    subDomain,
    bsl,
    sourceAddress,
    labels,
    maxPayload: Math.max(
      0,
      domainMtu(subDomain) -
        (tunnelled.has(subDomain) ? tunnelOverhead(bier.prefix) : 0) -
        encapsulationOverhead(bsl, encapsulations.get(subDomain), labels !== undefined),
    ),
    reportsSources: reportsSources.has(name),
    ...(interfacePatterns && { hotplug: { isolates: isolatesUnicast } }),
  });
  return {
    prefix: familyOf(bier.prefix) === 6 ? bier.prefix : `::ffff:${bier.prefix}`,
    // The daemon's veths must take whatever the core can bring.
    ports: ports.map((port) =>
      port.role === 'host' || port.role === 'daemon' ? { ...port, mtu: largest } : port,
    ),
    subDomains: bier.subDomains.map(({ id, bfrId, encapsulation, address, phpRequest, lengths }) => {
      return {
        id,
        bfrId,
        encapsulation,
        address: isRfc8296(encapsulation) ? undefined : address,
        phpRequest,
        lengths,
        ...(tunnelled.has(id) && { tunnel: { address: bier.prefix, mtu: domainMtu(id) } }),
      };
    }),
    instances: config.instances.map(describeInstance),
    allowedSources: bier.allowedSources,
    ttl: bier.ttl,
    optionType: bier.optionType,
    ...(listed > 0 && { reservedNeighbors: 2 ** Math.ceil(Math.log2(listed)) }),
    maxFlows: dataplane.maxFlows,
    replicationSets: dataplane.replicationSets,
    alwaysFragment: dataplane.alwaysFragment,
  };
}
