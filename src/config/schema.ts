// The configuration file. Each section in sections/ has a schema, which checks single values, and a
// `resolve` function, which runs once all schemas pass, fills in defaults and compares values.
import { z } from 'zod';
import { LIMITS } from '../bier/limits.js';
import { highestOf } from './bfr-ids.js';
import { Checker } from './checker.js';
import { crossCheck } from './cross-checks.js';
import * as field from './fields.js';
import { reporter } from './issues.js';
import { bgpSection, resolveBgp } from './sections/bgp.js';
import { bierSection, resolveBier, withOwnEntries } from './sections/bier.js';
import { instanceSection, resolveInstance } from './sections/instance.js';
import { isisSection, resolveIsis } from './sections/isis.js';
import { assignLabels } from './sections/labels.js';
import { metricsSection, resolveMetrics } from './sections/metrics.js';
import { oamSection, resolveOam } from './sections/oam.js';
import type { BfrIdUse } from './sections/sub-domain.js';
import type { Config, InstanceConfig } from './types.js';

const dataplaneSection = field.mapping({
  mode: field.dataplaneMode.default('auto'),
  'tc-interfaces': field.list(field.interfaceName).default([]),
  cpus: field.list(field.integer(0, LIMITS.cpus - 1)).default([]),
  'missing-interfaces': field.choice(['refuse', 'wait']).default('refuse'),
  'max-flows': field.integer(1, LIMITS.flows).default(1_000_000),
  'replication-sets': field.integer(0, 65536).default(4096),
  'always-fragment': field.boolean.default(true),
});

const logSection = field.mapping({
  level: field.choice(['debug', 'info', 'warn', 'error']).default('info'),
});

const sections = field.mapping({
  bier: bierSection,
  isis: isisSection.optional(),
  bgp: bgpSection.optional(),
  instances: field.list(instanceSection).default([]),
  oam: oamSection.prefault({}),
  dataplane: dataplaneSection.prefault({}),
  metrics: metricsSection.optional(),
  control: field.mapping({ group: field.name.optional() }).prefault({}),
  log: logSection.prefault({}),
});

function resolve(file: z.output<typeof sections>, checker: Checker): Config {
  file.bier.interfaces.forEach((name, index) => checker.usePort(name, ['bier', 'interfaces', index]));
  const instances: InstanceConfig[] = [];
  const bfrIdUses = new Map<number, BfrIdUse[]>();
  file.instances.forEach((section, index) => {
    const instance = resolveInstance(section, ['instances', index], file.bier, checker);
    if (!instance) return;
    instances.push(instance);
    const uses = bfrIdUses.get(instance.subDomain) ?? [];
    bfrIdUses.set(instance.subDomain, uses);
    section['static-flows'].forEach((flow, position) => {
      uses.push({
        bfrId: highestOf(flow['bfr-ids']),
        path: ['instances', index, 'static-flows', position, 'bfr-ids'],
      });
    });
  });

  const bier = resolveBier(file.bier, bfrIdUses, checker);
  // A router that runs IS-IS or BGP without a sub-domain is a non-BIER router.
  if (bier.subDomains.length === 0 && !file.isis && !file.bgp) {
    checker.report(['bier', 'sub-domains'], 'is required; add it, with a list of values');
  }
  const isis = file.isis && resolveIsis(file.isis, ['isis'], bier.interfaces, checker);
  const config: Config = {
    bier,
    isis,
    bgp: file.bgp && resolveBgp(file.bgp, { ...bier, hasIsis: isis !== undefined }, checker),
    instances: assignLabels(instances, bier, checker.report),
    oam: resolveOam(file.oam),
    dataplane: {
      mode: file.dataplane.mode,
      tcInterfaces: file.dataplane['tc-interfaces'],
      cpus: [...new Set(file.dataplane.cpus)].sort((a, b) => a - b),
      missingInterfaces: file.dataplane['missing-interfaces'],
      maxFlows: file.dataplane['max-flows'],
      replicationSets: file.dataplane['replication-sets'],
      alwaysFragment: file.dataplane['always-fragment'],
    },
    metrics: file.metrics && resolveMetrics(file.metrics),
    control: file.control,
    log: file.log,
  };
  // If an instance failed to resolve, the indexes of the later instances would point at the wrong lines.
  if (instances.length === file.instances.length) crossCheck(config, checker.report);
  return config;
}

export const configSchema = sections.transform((file, context) => {
  const checker = new Checker(reporter(context));
  // Without its own entry a router has no BFR-id, and each section that needs one would say so too.
  const bier = withOwnEntries(file.bier, checker.report);
  return bier ? resolve({ ...file, bier }, checker) : z.NEVER;
});
