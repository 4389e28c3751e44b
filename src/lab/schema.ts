// The lab file. Files written today must open in every later version: add keys, never change one.
import { z } from 'zod';
import * as field from '../config/fields.js';
import { mismatch, reporter, validate } from '../config/issues.js';
import { quote } from '../config/problems.js';
import { parsePrefix } from '../net/address.js';
import { isMapping, type Fragment } from './fragments.js';

export const LAB_LIMITS = { routers: 256, hosts: 1024, links: 4000, nodesPerLink: 254 } as const;

export const LAB_NAME = /^[a-z\d][\w-]{0,39}$/i;
export const LAB_NAME_RULE = 'a name of up to 40 letters, digits, "-" and "_"';

/** Short enough for `to-NAME` to be an interface name. */
const NODE_NAME = /^[a-z][\w-]{0,11}$/i;
const NODE_NAME_RULE = 'a name of up to 12 letters, digits, "-" and "_" that starts with a letter';

const labName = field.scalar(LAB_NAME_RULE, (text) => (LAB_NAME.test(text) ? text : undefined));
const nodeName = field.scalar(NODE_NAME_RULE, (text) => (NODE_NAME.test(text) ? text : undefined));
const mtu = field.integer(1280, 65535);

const interfaceAddress = field.scalar('an address with its prefix length, as 10.1.1.2/24', (text) => {
  const parsed = text.includes('/') ? parsePrefix(text) : undefined;
  return parsed && !validate(field.unicastAddress, parsed.address).problems ? parsed : undefined;
});

/** Checked later, as a part of the configuration that it is merged into. */
const fragment = z.transform((input: unknown, context): Fragment => {
  if (isMapping(input)) return input;
  if (input !== null) reporter(context)([], mismatch(input, 'a part of a bierd configuration'));
  return {};
});

/** Settings by node name, in the file's order. A plain list of names gives each the defaults. */
function byNode<T>(settings: z.ZodType<T>): z.ZodType<Map<string, T>> {
  return z.transform((input: unknown, context) => {
    const report = reporter(context);
    const names: unknown[] = input === null ? [] : [input].flat();
    const entries = isMapping(input)
      ? Object.entries(input).map(([name, value]) => ({ step: name, name, value }))
      : names.map((name, step) => ({ step, name, value: null }));
    const nodes = new Map<string, T>();
    for (const { step, name, value } of entries) {
      const result = validate(settings, value);
      if (typeof name !== 'string' || !NODE_NAME.test(name)) report([step], mismatch(name, NODE_NAME_RULE));
      else if (nodes.has(name)) report([step], `${quote(name)} is listed twice; keep one`);
      else if (!result.problems) nodes.set(name, result.value);
      else for (const { path, message } of result.problems) report([step, ...path], message);
    }
    return nodes;
  });
}

const frrLines = field.scalar("lines of FRR's configuration", (text) => text);

const routes = field.list(field.mapping({ to: field.prefix, via: field.unicastAddress })).default([]);

const router = field.mapping({
  'bfr-id': field.bfrId.optional(),
  'php-request': field.boolean.default(false),
  bier: field.boolean.default(true),
  daemon: field.boolean.default(true),
  routes,
  config: fragment.default({}),
  as: field.integer(1, 0xfffffffe).optional(),
  frr: frrLines.optional(),
});

const host = field.mapping({ forwarding: field.boolean.default(false), routes });

const link = z.preprocess(
  (input) => (Array.isArray(input) ? { nodes: input } : input),
  field.mapping({
    nodes: field.list(nodeName),
    name: nodeName.optional(),
    lan: field.boolean.default(false),
    capture: field.boolean.default(false),
    wireguard: field.boolean.default(false),
    pod: field.boolean.default(false),
    vni: field.integer(1, 0xffffff).optional(),
    instance: field.name.optional(),
    underlay: field.boolean.default(true),
    metric: field.integer(1, 0xfffffe).default(10),
    mtu: mtu.optional(),
    subnets: field.list(field.prefix).optional(),
    addresses: byNode(field.list(interfaceAddress)).optional(),
  }),
);

const flow = field.mapping({
  sender: nodeName,
  group: field.groupAddress,
  receivers: field.nonEmptyList(nodeName, 'name the hosts that get the flow'),
  'any-source': field.boolean.default(false),
});

export const labFileSchema = field.mapping({
  name: labName.optional(),
  underlay: field.choice(['isis', 'static', 'ospf', 'ebgp', 'kernel', 'none']).default('isis'),
  'sub-domain': field.subDomainId.default(1),
  encapsulation: field.encapsulation.default('bierv6'),
  tunnel: field.choice(['udp']).optional(),
  core: field
    .choice(['ipv6', 'ipv4'])
    .default('ipv6')
    .transform((name) => (name === 'ipv4' ? 4 : 6)),
  bsl: field.nonEmptyList(field.bsl, 'give a length, or remove the key for 256').default([256]),
  mtu: mtu.default(2000),
  mode: field.dataplaneMode.optional(),
  config: fragment.default({}),
  routers: byNode(router).prefault(null),
  hosts: byNode(host).prefault(null),
  links: field.list(link).default([]),
  flows: field.list(flow).default([]),
});

export type LabFile = z.output<typeof labFileSchema>;
export type RouterSection = z.output<typeof router>;
export type LinkSection = z.output<typeof link>;
export type FlowSection = z.output<typeof flow>;

/** The underlays whose routes FRR makes. */
export function runsFrr(underlay: LabFile['underlay']): boolean {
  return underlay === 'ospf' || underlay === 'ebgp';
}

/** The underlays in which bierd has a list of `routers`, and follows the kernel's routes. */
export function listsRouters(underlay: LabFile['underlay']): boolean {
  return runsFrr(underlay) || underlay === 'kernel';
}
