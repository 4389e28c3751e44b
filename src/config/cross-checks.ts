// Rules that span instances or sections. The lists keep the file's order, so their indexes locate a problem.
import { flowId } from '../bier/flows.js';
import { LIMITS } from '../bier/limits.js';
import { formatPrefix, hostPrefix, type Address } from '../net/address.js';
import { ZERO_RD } from '../net/vpn-identifiers.js';
import { Claims, Quota } from './checker.js';
import { formatPath, type Path, type Report } from './problems.js';
import { checkStaticRootsSpareLabels, checkSubDomainLabels } from './sections/labels.js';
import type { Config } from './types.js';

function checkInstanceNames({ instances }: Config, report: Report): void {
  const names = new Claims(report, 'give each instance its own name');
  const quota = new Quota(report, LIMITS.instances, 'instances');
  const vpnNames = new Claims(report, 'give each instance its own vpn-name (it defaults to name)');
  instances.forEach(({ name, vpnName }, index) => {
    // A repeated name has its own message.
    if (!names.placeOf(name))
      vpnNames.claim(vpnName ?? name, ['instances', index, vpnName === undefined ? 'name' : 'vpn-name']);
    names.claim(name, ['instances', index, 'name']);
    quota.take(name, ['instances', index]);
  });
}

function checkOwnAddresses({ bier, instances }: Config, report: Report): void {
  const own = new Map<Address, Path>();
  instances.forEach(({ sourceAddress }, index) => {
    if (sourceAddress !== undefined) own.set(sourceAddress, ['instances', index, 'source-address']);
  });
  own.set(bier.prefix, ['bier', 'prefix']);
  bier.subDomains.forEach(({ address }, index) => {
    const other = address && own.get(address);
    if (!other) return;
    const what = `${address} is also ${formatPath(other)}, but a BIER address drops all except BIER and ICMPv6`;
    report(['bier', 'sub-domains', index, 'address'], `${what}; give the sub-domain another address`);
  });

  bier.subDomains.forEach(({ address }, index) => {
    if (address) own.set(address, ['bier', 'sub-domains', index, 'address']);
  });
  bier.subDomains.forEach(({ staticNeighbors }, index) => {
    staticNeighbors.forEach(({ address }, neighbor) => {
      const other = own.get(address);
      if (!other) return;
      report(
        ['bier', 'sub-domains', index, 'static-neighbors', neighbor, 'address'],
        `${address} is this router's own (${formatPath(other)}); write the neighbour's BIER address`,
      );
    });
  });
}

/** An egress router finds the instance from the outer source alone. */
function checkOuterSources({ instances }: Config, report: Report): void {
  const sources = new Claims(
    report,
    'give each instance its own source-address (public defaults to bier.prefix)',
  );
  const roots = new Claims(report, 'an outer source selects one instance, so list it once');
  const quota = new Quota(report, LIMITS.prefixes, 'roots');
  instances.forEach(({ staticRoots }, index) => {
    staticRoots.forEach((root, position) => {
      const path = ['instances', index, 'static-roots', position];
      roots.claim(formatPrefix(root), path);
      quota.take(formatPrefix(root), path);
    });
  });
  const named = new Set<string>();
  instances.forEach(({ name, sourceAddress }, index) => {
    // A repeated name has its own message.
    if (sourceAddress === undefined || named.has(name)) return;
    named.add(name);
    sources.claim(sourceAddress, ['instances', index, 'source-address']);
    const root = roots.placeOf(formatPrefix(hostPrefix(sourceAddress)));
    if (root && root[1] !== index) {
      report(root, `${sourceAddress} is the source address of instance ${name}; remove it from these roots`);
    }
  });
}

function checkFlowCount({ instances, dataplane }: Config, report: Report): void {
  const quota = new Quota(report, dataplane.maxFlows, 'flows', 'raise dataplane.max-flows, or remove some');
  instances.forEach(({ name: instance, staticFlows, staticJoins }, index) => {
    for (const [key, entries] of [
      ['static-flows', staticFlows] as const,
      ['static-joins', staticJoins] as const,
    ]) {
      entries.forEach(({ source, group }, position) => {
        quota.take(flowId({ instance, source, group }), ['instances', index, key, position]);
      });
    }
  });
}

function checkMvpn({ bier, bgp, instances }: Config, report: Report): void {
  const rds = new Claims(report, 'give each VPN its own rd');
  const imports = new Claims(report, "a root's packets reach one instance, so import each target once");
  instances.forEach(({ name, sourceAddress, mvpn }, index) => {
    if (!mvpn) return;
    const path = ['instances', index, 'mvpn'];
    if (!bgp) report(path, 'MVPN routes travel by BGP; add a bgp section');
    if (mvpn.rd !== ZERO_RD) rds.claim(mvpn.rd, [...path, 'rd']);
    for (const target of mvpn.importTargets) imports.claim(target, path);
    if (name !== 'public' && sourceAddress === bier.prefix) {
      const what = 'other routers take packets from bier.prefix for the public instance';
      report(['instances', index, 'source-address'], `${what}; give the VPN another address`);
    }
  });
}

function checkSourceRouteCount({ instances }: Config, report: Report): void {
  const quota = new Quota(report, LIMITS.prefixes, 'source routes');
  instances.forEach(({ sourceRoutes }, index) => {
    sourceRoutes.forEach(({ prefix }, position) => {
      quota.take(`${index} ${formatPrefix(prefix)}`, ['instances', index, 'source-routes', position]);
    });
  });
}

function checkHostRoutes({ instances }: Config, report: Report): void {
  const owners = new Claims(report, 'the routes can lead to one host interface only');
  instances.forEach(({ hostRoutes, hostInterface }, index) => {
    const path = ['instances', index, 'host-routes'];
    if (hostRoutes && hostInterface === undefined)
      report(path, 'the routes need a host-interface to lead to; add one');
    else if (hostRoutes) owners.claim('host-routes', path);
  });
}

export function crossCheck(config: Config, report: Report): void {
  checkInstanceNames(config, report);
  checkOwnAddresses(config, report);
  checkOuterSources(config, report);
  checkSubDomainLabels(config.bier, report);
  checkStaticRootsSpareLabels(config, report);
  checkFlowCount(config, report);
  checkMvpn(config, report);
  checkSourceRouteCount(config, report);
  checkHostRoutes(config, report);
}
