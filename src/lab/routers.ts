import type { z } from 'zod';
import { isRfc8296 } from '../bier/header.js';
import { Claims } from '../config/checker.js';
import type { Report } from '../config/problems.js';
import * as field from '../config/fields.js';
import { validate } from '../config/issues.js';
import { firstLabel as labelField } from '../config/sections/labels.js';
import type { Address } from '../net/address.js';
import { bierAddress, firstLabel, routerPrefix, vpnLabel, vpnSource } from './addresses.js';
import { identityOf, itemsOf, merge, settingAt, type Setting } from './fragments.js';
import { listsRouters, type LabFile, type RouterSection } from './schema.js';
import { attachmentsOf, type LabLink, type LabRouter, type LabSubDomain } from './topology.js';

/** A value from a `config` fragment. A bad one is reported when the whole configuration is checked. */
function read<T>(fragment: Setting, key: string, schema: z.ZodType<T>): T | undefined {
  const result = validate(schema, settingAt(fragment, key));
  return result.problems ? undefined : result.value;
}

/** The lab's default sub-domain and those that `config` fragments add, with the fragments' overrides applied. */
function subDomainsOf(
  file: LabFile,
  bier: Setting,
  own: LabSubDomain,
  number: number,
  prefix: Address,
): LabSubDomain[] {
  const subDomains = new Map([[own.id, own]]);
  for (const item of itemsOf(settingAt(bier, 'sub-domains'))) {
    const id = read(item, 'id', field.subDomainId);
    if (id === undefined) continue;
    const base: LabSubDomain = subDomains.get(id) ?? {
      id,
      encapsulation: own.encapsulation,
      address: bierAddress(number, id),
      phpRequest: false,
    };
    subDomains.set(id, {
      id,
      bfrId: read(item, 'bfr-id', field.bfrId) ?? base.bfrId,
      encapsulation: read(item, 'encapsulation', field.encapsulation) ?? base.encapsulation,
      firstLabel: read(item, 'first-label', labelField),
      address: read(item, 'address', field.globalIpv6Address) ?? base.address,
      phpRequest: read(item, 'php-request', field.boolean) ?? base.phpRequest,
    });
  }
  return Array.from(subDomains.values(), (each) => {
    if (!isRfc8296(each.encapsulation)) return each;
    const isMpls = each.encapsulation === 'mpls';
    const isNumbered = isMpls && each.id === own.id && !listsRouters(file.underlay);
    return {
      ...each,
      address: prefix,
      firstLabel: each.firstLabel ?? (isNumbered ? firstLabel(number) : undefined),
      tunnel: isMpls ? file.tunnel : undefined,
    };
  });
}

function instancesNamedBy(section: RouterSection): string[] {
  return itemsOf(section.config.instances).flatMap((item) => identityOf(item) ?? []);
}

function vpnsAmong(instances: readonly (string | undefined)[]): string[] {
  return [...new Set(instances)].filter((name) => name !== undefined).filter((name) => name !== 'public');
}

export function resolveRouters(file: LabFile, links: readonly LabLink[], report: Report): LabRouter[] {
  const bfrIds = new Claims(
    report,
    'set bfr-id: without it, a router with hosts takes its place in the list',
  );
  const allVpns = vpnsAmong([
    ...links.map((link) => link.instance),
    ...[...file.routers.values()].flatMap(instancesNamedBy),
  ]);
  return [...file.routers].map(([name, section], index) => {
    const number = index + 1;
    const config = section.bier ? merge(file.config, section.config) : section.config;
    const prefix = read(config.bier, 'prefix', field.routerAddress) ?? routerPrefix(number, file.core);
    if (section.as !== undefined && file.underlay !== 'ebgp')
      report(['routers', name, 'as'], 'needs "underlay: ebgp"; write that, or remove this key');
    if (!section.bier) {
      for (const key of ['bfr-id', 'php-request'] as const) {
        if (section[key]) report(['routers', name, key], `needs BIER; remove it, or "bier: false"`);
      }
      return { name, number, prefix, isManaged: section.daemon, subDomains: [], instances: [], vpns: [] };
    }

    const named = [
      ...attachmentsOf(links, name).flatMap(
        ({ link }) => link.instance ?? (link.kind === 'vni' ? 'public' : []),
      ),
      ...instancesNamedBy(section),
    ];
    const bfrId = section['bfr-id'] ?? (named.length > 0 ? number : undefined);
    if (bfrId !== undefined) bfrIds.claim(bfrId, ['routers', name, 'bfr-id']);
    const own = {
      id: file['sub-domain'],
      bfrId,
      encapsulation: file.encapsulation,
      address: bierAddress(number),
      phpRequest: section['php-request'],
    };
    const subDomains = subDomainsOf(file, config.bier, own, number, prefix);
    const written = (instance: string): Setting =>
      itemsOf(config.instances).find((item) => identityOf(item) === instance);
    const sourceOf = (instance: string): Address | undefined =>
      read(written(instance), 'source-address', field.globalIpv6Address);
    const vpns = vpnsAmong(named).map((vpn) => {
      return { name: vpn, source: sourceOf(vpn) ?? vpnSource(allVpns.indexOf(vpn) + 1, number) };
    });
    // A router with a BFR-id has `public` and its VPNs.
    const all =
      subDomains[0]?.bfrId === undefined ? [] : [{ name: 'public', source: sourceOf('public') }, ...vpns];
    const instances = all.map((each) => {
      const subDomain = read(written(each.name), 'sub-domain', field.subDomainId) ?? own.id;
      const hostInterface = read(written(each.name), 'host-interface', field.interfaceName);
      if (!subDomains.some(({ id, encapsulation }) => id === subDomain && isRfc8296(encapsulation)))
        return { ...each, subDomain, hostInterface };
      const needsLabel = each.name !== 'public' && settingAt(written(each.name), 'mvpn') === undefined;
      return {
        name: each.name,
        subDomain,
        hostInterface,
        label: needsLabel ? vpnLabel(allVpns.indexOf(each.name) + 1) : undefined,
      };
    });
    return { name, number, prefix, isManaged: section.daemon, subDomains, instances, vpns };
  });
}
