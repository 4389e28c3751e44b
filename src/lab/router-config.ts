// Builds each router's configuration by merging, in order: the topology's settings, the underlay's, the lab's
// `config` and the router's own `config`.
import { dump, FAILSAFE_SCHEMA, nullCoreTag } from 'js-yaml';
import { isRfc8296 } from '../bier/header.js';
import { validate } from '../config/issues.js';
import { formatPath, type Report } from '../config/problems.js';
import { configSchema } from '../config/schema.js';
import { BIER_ADDRESSES } from './addresses.js';
import type { StaticFlows } from './flows.js';
import { asText, identityOf, itemsOf, merge, pathWithin, type Fragment } from './fragments.js';
import { POD_PORTS } from './pods.js';
import { listsRouters, type LabFile } from './schema.js';
import { attachmentsOf, isBierRouter, type LabRouter, type LabSubDomain, type Topology } from './topology.js';

/** The keys that tell a router from the others in a sub-domain. */
function memberKeys({ bfrId, encapsulation, address, firstLabel }: LabSubDomain): Fragment {
  return {
    'bfr-id': bfrId,
    address: isRfc8296(encapsulation) ? undefined : address,
    'first-label': firstLabel,
  };
}

function routerList({ routers }: Topology, subDomain: number): Fragment[] {
  return routers.flatMap(({ name, prefix, subDomains }) =>
    subDomains
      .filter(({ id }) => id === subDomain)
      .map((member) => ({ name, prefix, ...memberKeys(member) })),
  );
}

export function baseConfig(
  file: LabFile,
  topology: Topology,
  router: LabRouter,
  flows: StaticFlows,
): Fragment {
  if (!isBierRouter(router)) return { bier: { prefix: router.prefix } };
  const isListed = listsRouters(file.underlay);
  const attachments = attachmentsOf(topology.links, router.name).filter(({ link }) => link.kind !== 'vni');
  const interfacesIn = (instance: string | undefined): string[] => {
    const own = attachments.filter(({ link }) => link.instance === instance);
    return [...new Set(own.map(({ link, port }) => (link.kind === 'pod' ? POD_PORTS : port.interface)))];
  };
  return {
    bier: {
      prefix: router.prefix,
      interfaces: interfacesIn(undefined),
      'address-blocks': isListed ? undefined : [BIER_ADDRESSES],
      'sub-domains': router.subDomains.map((member) => ({
        id: member.id,
        encapsulation: member.encapsulation,
        tunnel: member.tunnel,
        bsl: file.bsl,
        'php-request': member.phpRequest || undefined,
        ...(isListed ? { routers: routerList(topology, member.id) } : memberKeys(member)),
      })),
    },
    instances: router.instances.map(({ name, source, label }) => ({
      name,
      'sub-domain': file['sub-domain'],
      interfaces: interfacesIn(name),
      'source-address': source,
      label,
      ...flows.fragmentOf(router, name),
    })),
    dataplane: file.mode && { mode: file.mode },
  };
}

/** Drops the instances that the router lacks, so that a shared fragment changes instances but adds none. */
function restrictTo(router: LabRouter, fragment: Fragment): Fragment {
  const names = router.instances.map(({ name }) => name);
  const instances = itemsOf(fragment.instances).filter((item) => names.includes(identityOf(item) ?? ''));
  return { ...fragment, instances: instances.length > 0 ? instances : undefined };
}

function toYaml(config: Fragment): string {
  // The failsafe schema leaves numbers unquoted; the reader takes every scalar as text anyway.
  return dump(asText(config), { schema: FAILSAFE_SCHEMA.withTags(nullCoreTag), noRefs: true, flowLevel: 5 });
}

/** The text of the router's file. Its problems are reported at the line of the lab file that causes them. */
export function finishConfig(
  file: LabFile,
  router: LabRouter,
  base: Fragment,
  underlay: Fragment,
  report: Report,
): string {
  const own = file.routers.get(router.name)?.config ?? {};
  // Non-BIER routers need the lab's levels and keys too.
  const shared = isBierRouter(router) ? file.config : { isis: underlay.isis && file.config.isis };
  const config = merge(base, restrictTo(router, underlay), restrictTo(router, shared), own);
  for (const { path, message } of validate(configSchema, asText(config)).problems ?? []) {
    const ownPath = pathWithin(own, config, path);
    const sharedPath = pathWithin(shared, config, path);
    if (ownPath) report(['routers', router.name, 'config', ...ownPath], message);
    else if (sharedPath) report(['config', ...sharedPath], message);
    else report(['routers', router.name], `in its configuration, ${formatPath(path)}: ${message}`);
  }
  return toYaml(config);
}
