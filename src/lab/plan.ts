// Turns a lab file into the plan for building the lab. Everything is checked here, before anything is created.
import { parse } from 'node:path';
import { z } from 'zod';
import { loadDocument, parseDocument } from '../config/document.js';
import { reporter } from '../config/issues.js';
import { quote, type Report } from '../config/problems.js';
import { StaticFlows } from './flows.js';
import { identityOf, itemsOf } from './fragments.js';
import { ebgpUnderlay } from './frr/ebgp.js';
import { ospfUnderlay } from './frr/ospf.js';
import { isisUnderlay } from './isis.js';
import { checkLinks } from './link-checks.js';
import { resolveLinks } from './links.js';
import { baseConfig, finishConfig } from './router-config.js';
import { resolveRouters } from './routers.js';
import { routesOf } from './routes.js';
import { LAB_LIMITS, LAB_NAME, LAB_NAME_RULE, labFileSchema, type LabFile } from './schema.js';
import { staticUnderlay } from './static.js';
import { isBierRouter, nodeNames, type KernelRoute, type LabRouter, type Topology } from './topology.js';
import type { LabUnderlay } from './underlay.js';

const UNDERLAYS: Readonly<Record<LabFile['underlay'], LabUnderlay>> = {
  isis: isisUnderlay,
  static: staticUnderlay,
  ospf: ospfUnderlay,
  ebgp: ebgpUnderlay,
  kernel: () => () => ({}),
  none: () => () => ({}),
};

export interface LabPlan extends Topology {
  readonly name: string;
  readonly underlay: LabFile['underlay'];
  readonly routes: readonly (KernelRoute & { readonly node: string })[];
  readonly daemons: readonly DaemonPlan[];
  readonly frr: readonly FrrPlan[];
}

export interface DaemonPlan {
  readonly router: string;
  /** The text of its configuration file. */
  readonly config: string;
}

export interface FrrPlan extends DaemonPlan {
  /** The lab file adds lines of its own. */
  readonly hasFragment: boolean;
}

/** The routers in which the lab starts bierd. */
export function startedRouters({ routers, daemons }: LabPlan): LabRouter[] {
  return routers.filter(({ name, isManaged }) => isManaged && daemons.some(({ router }) => router === name));
}

function checkSize({ routers, hosts, links }: LabFile, report: Report): void {
  if (routers.size + hosts.size === 0)
    report(['routers'], 'the lab is empty; add some, as "routers: [a, b]"');
  const counts = { routers: routers.size, hosts: hosts.size, links: links.length };
  for (const key of ['routers', 'hosts', 'links'] as const) {
    if (counts[key] > LAB_LIMITS[key]) report([key], `there are more than ${LAB_LIMITS[key]}; remove some`);
  }
}

function resolveTopology(file: LabFile, report: Report): Topology {
  const hosts = [...file.hosts].map(([name, { forwarding }]) => {
    if (file.routers.has(name)) report(['hosts', name], `${name} is also a router; rename one of the two`);
    return { name, forwarding };
  });
  const links = resolveLinks(file, report);
  const routers = resolveRouters(file, links, report);
  const instances = new Set(routers.flatMap((router) => router.instances).map(({ name }) => name));
  itemsOf(file.config.instances).forEach((item, index) => {
    if (instances.has(identityOf(item) ?? '')) return;
    report(
      ['config', 'instances', index],
      "no router has this instance; write the name that a link's instance has",
    );
  });
  if (file.tunnel && file.encapsulation !== 'mpls')
    report(['tunnel'], 'UDP carries only MPLS; write "encapsulation: mpls", or remove this key');
  const topology = { routers, hosts, links };
  checkLinks(file, topology, report);
  return topology;
}

function planFrr(file: LabFile, name: string, underlay: readonly string[] = []): FrrPlan[] {
  const fragment = file.routers.get(name)?.frr;
  const lines = [...underlay, ...(fragment ? [fragment] : [])];
  const config = `${lines.join('\n')}\n`;
  return lines.length > 0 ? [{ router: name, config, hasFragment: Boolean(fragment) }] : [];
}

function planNodes(
  file: LabFile,
  topology: Topology,
  report: Report,
): Pick<LabPlan, 'routes' | 'daemons' | 'frr'> {
  const flows = new StaticFlows(topology, report);
  file.flows.forEach((flow, index) => flows.add(flow, ['flows', index]));
  const underlayOf = UNDERLAYS[file.underlay](topology, file);
  const routes = nodeNames(topology).map((node) =>
    routesOf(file, topology.links, node, report).map((route) => ({ ...route, node })),
  );
  const frr: FrrPlan[] = [];
  const daemons = topology.routers.flatMap((router) => {
    const underlay = underlayOf(router);
    routes.push((underlay.routes ?? []).map((route) => ({ ...route, node: router.name })));
    frr.push(...planFrr(file, router.name, underlay.frr));
    const own = file.routers.get(router.name)?.config ?? {};
    const hasWork = underlay.config !== undefined || Object.keys(own).length > 0;
    if (!isBierRouter(router) && !(router.isManaged && hasWork)) return [];
    const base = baseConfig(file, topology, router, flows);
    const config = finishConfig(file, router, base, underlay.config ?? {}, report);
    return [{ router: router.name, config }];
  });
  return { routes: routes.flat(), daemons, frr };
}

function planSchema(fileName: string, givenName: string | undefined): z.ZodType<LabPlan> {
  return labFileSchema.transform((file, context) => {
    // A mistake in the lab's own fragment would otherwise be listed once for each router.
    const reported = new Set<string>();
    const report: Report = (path, message) => {
      const problem = JSON.stringify([path, message]);
      if (!reported.has(problem)) reporter(context)(path, message);
      reported.add(problem);
    };
    const name = givenName ?? file.name ?? parse(fileName).name;
    if (!LAB_NAME.test(name))
      report(['name'], `${quote(name)} cannot name a lab; set name to ${LAB_NAME_RULE}`);
    checkSize(file, report);
    if (reported.size > 0) return z.NEVER;
    const topology = resolveTopology(file, report);
    if (reported.size > 0) return z.NEVER;
    return { name, underlay: file.underlay, ...topology, ...planNodes(file, topology, report) };
  });
}

/** Throws a ConfigError that lists what is wrong. `name` replaces the one in the file. */
export function loadLab(path: string, name?: string): LabPlan {
  return loadDocument(path, planSchema(path, name));
}

export function parseLab(text: string, fileName: string, name?: string): LabPlan {
  return parseDocument(Buffer.from(text), fileName, planSchema(fileName, name));
}
