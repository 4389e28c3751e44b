import { z } from 'zod';
import { NETWORK_ENCAPSULATIONS, type VirtualNetwork } from '../../bier/flows.js';
import { familyOf, type Address, type Prefix } from '../../net/address.js';
import { Claims, Quota, type Checker } from '../checker.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';
import { groupRange, queryKeys, resolveQueryKeys, type QueryTimers, type StateLimits } from './membership.js';

/** One BMLD instance in one family. The limits are per listener. */
export interface BmldConfig extends QueryTimers, StateLimits {
  /** The instance's name on the wire. */
  readonly vpnName: string;
  readonly nodesGroup: Address;
  readonly queriersGroup: Address;
  /** If `nodes` or `queriers` is absent, it stands for every reachable BFR-id. */
  readonly nodes?: readonly number[];
  readonly queriers?: readonly number[];
  readonly isListener: boolean;
  readonly isQuerier: boolean;
  /** The groups that the listener reports. If absent, all groups. */
  readonly groups?: readonly Prefix[];
  /** The only virtual network that this BMLD instance serves. */
  readonly vni?: number;
  readonly maxNetworks: number;
  readonly bierExtensionType: number;
  readonly networkExtensionType: number;
}

/** A local virtual network, with the group that carries its flooded traffic. */
export interface LocalNetwork extends VirtualNetwork {
  readonly group: Address;
  /**
   * A network that is down is not advertised. Its flow stays installed, for the frames that it sends on
   * coming up.
   */
  readonly isDown?: boolean;
}

export const DEFAULT_EXTENSION_TYPES = { bierExtensionType: 65534, networkExtensionType: 65535 } as const;

const MAX_BMLD_INSTANCES = 4096;

const networkId = field.integer(0, 0xffffff);
const groupPerFamily = field.nonEmptyList(field.groupAddress, 'write a group for IPv4, IPv6 or both');

const bmldInstance = field.mapping({
  ...queryKeys,
  'nodes-group': groupPerFamily.default(['239.255.98.1', 'ff15::b1e:1']),
  'queriers-group': groupPerFamily.default(['239.255.98.2', 'ff15::b1e:2']),
  nodes: field.bfrIdRanges.optional(),
  queriers: field.bfrIdRanges.optional(),
  listener: field.boolean.default(true),
  querier: field.boolean.optional(),
  groups: field.nonEmptyList(groupRange, 'list some, or remove the key to report every group').optional(),
  vni: networkId.optional(),
  'max-networks': field.integer(1, 1_000_000).default(65_536),
  'bier-extension-type': field.integer(1, 65535).default(DEFAULT_EXTENSION_TYPES.bierExtensionType),
  'network-extension-type': field.integer(1, 65535).default(DEFAULT_EXTENSION_TYPES.networkExtensionType),
});

/** A bare `bmld:` is one instance with the defaults. */
export const bmldSection = z.preprocess((input) => (input === null ? {} : input), field.list(bmldInstance));

export const virtualNetworkSection = field.mapping({
  encapsulation: field.choice(NETWORK_ENCAPSULATIONS).default('vxlan'),
  id: networkId,
  group: field.groupAddress,
});

/** The keys of an instance that this section reads. */
interface InstanceKeys {
  readonly name: string;
  readonly 'vpn-name'?: string;
  readonly bmld?: z.output<typeof bmldSection>;
  readonly 'virtual-networks': LocalNetwork[];
}

/** Pairs the nodes group with the queriers group, for each family. */
function pairGroups(
  section: z.output<typeof bmldInstance>,
  path: Path,
  report: Report,
): [Address, Address][] {
  const pairs: [Address, Address][] = [];
  for (const family of [4, 6]) {
    const ofFamily = (key: 'nodes-group' | 'queriers-group'): Address | undefined => {
      const groups = section[key].filter((group) => familyOf(group) === family);
      if (groups.length > 1) report([...path, key], `has several IPv${family} groups; keep one`);
      return groups[0];
    };
    const nodesGroup = ofFamily('nodes-group');
    const queriersGroup = ofFamily('queriers-group');
    if (nodesGroup && queriersGroup) pairs.push([nodesGroup, queriersGroup]);
    else if (nodesGroup ?? queriersGroup) {
      report(
        path,
        `only one of nodes-group and queriers-group has an IPv${family} group; give both the same families`,
      );
    }
  }
  return pairs;
}

/** One entry for each instance and family. */
export function resolveBmld(
  instance: InstanceKeys,
  { bfrId, lacksSource }: { bfrId?: number; lacksSource: boolean },
  instancePath: Path,
  checker: Checker,
): BmldConfig[] {
  const { report } = checker;
  if (instance.bmld?.length && bfrId === undefined) {
    report([...instancePath, 'bmld'], 'a BMLD node needs a BFR-id; add bfr-id to its sub-domain');
  }
  if (instance.bmld?.length && lacksSource) {
    const what = 'other routers know a VPN by its outer source, and this one has none';
    report([...instancePath, 'bmld'], `${what}; add source-address to instance ${instance.name}`);
  }
  const addresses = new Claims(report, 'give each BMLD instance its own nodes-group and queriers-group');
  const quota = new Quota(report, MAX_BMLD_INSTANCES, 'BMLD instances');
  return (instance.bmld ?? []).flatMap((section, index) => {
    const path = [...instancePath, 'bmld', index];
    quota.take(String(index), path);
    const nodes = section.nodes && checker.bfrIds(section.nodes, [...path, 'nodes']);
    const queriers = section.queriers && checker.bfrIds(section.queriers, [...path, 'queriers']);
    const isQuerier = section.querier ?? queriers?.includes(bfrId ?? 0) ?? true;
    if (!isQuerier && !section.listener)
      report(path, 'is neither listener nor querier; make it one, or remove it');
    if (section['bier-extension-type'] === section['network-extension-type']) {
      report(path, 'has one type for both extensions; give each its own');
    }
    const shared = {
      ...resolveQueryKeys(section, path, report),
      vpnName: instance['vpn-name'] ?? instance.name,
      nodes,
      queriers,
      isListener: section.listener,
      isQuerier,
      groups: section.groups,
      vni: section.vni,
      maxNetworks: section['max-networks'],
      bierExtensionType: section['bier-extension-type'],
      networkExtensionType: section['network-extension-type'],
    };
    return pairGroups(section, path, report).map(([nodesGroup, queriersGroup]) => {
      addresses.claim(nodesGroup, [...path, 'nodes-group']);
      addresses.claim(queriersGroup, [...path, 'queriers-group']);
      return { ...shared, nodesGroup, queriersGroup };
    });
  });
}

export function resolveVirtualNetworks(instance: InstanceKeys, path: Path, report: Report): LocalNetwork[] {
  const networks = instance['virtual-networks'];
  if (networks.length > 0 && !instance.bmld?.length) {
    report([...path, 'virtual-networks'], `only BMLD advertises them; add bmld to instance ${instance.name}`);
  }
  const claims = new Claims(report, 'list a network once');
  networks.forEach(({ encapsulation, id, group }, index) => {
    claims.claim(`${encapsulation} ${id} in ${group}`, [...path, 'virtual-networks', index]);
  });
  return networks;
}
