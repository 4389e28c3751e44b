import type { z } from 'zod';
import type { Prefix } from '../../net/address.js';
import { parseRouteTarget, type RouteTarget } from '../../net/vpn-identifiers.js';
import * as field from '../fields.js';

export const BGP_FAMILIES = [
  'ipv4-unicast',
  'ipv6-unicast',
  'ipv4-multicast',
  'ipv6-multicast',
  'ipv4-vpn',
  'ipv6-vpn',
  'ipv4-vpn-multicast',
  'ipv6-vpn-multicast',
  'ipv4-mvpn',
  'ipv6-mvpn',
] as const;
export type BgpFamily = (typeof BGP_FAMILIES)[number];

/** RFC 1997 and RFC 9026 §7.1. */
export const NAMED_COMMUNITIES: ReadonlyMap<string, number> = new Map([
  ['standby-pe', 0xffff0009],
  ['no-export', 0xffffff01],
  ['no-advertise', 0xffffff02],
  ['no-export-subconfed', 0xffffff03],
]);

/** A route matches if it meets every condition that is present. A list is met by any one of its items. */
export interface FilterRule {
  readonly families?: readonly BgpFamily[];
  /** Matches these prefixes and their more-specifics. */
  readonly prefixes?: readonly Prefix[];
  readonly minLength?: number;
  readonly maxLength?: number;
  readonly communities?: readonly number[];
  readonly routeTargets?: readonly RouteTarget[];
  readonly action: 'accept' | 'reject';
  readonly localPref?: number;
  readonly med?: number;
  readonly addCommunities?: readonly number[];
  readonly prepend?: number;
}

/** The first rule that matches decides. A route that matches none is rejected. */
export type Filter = readonly FilterRule[];

export const ACCEPT_ALL: Filter = [{ action: 'accept' }];

const WITHOUT_KEY = 'list something, or remove the key';

export const families = field.nonEmptyList(field.choice(BGP_FAMILIES), WITHOUT_KEY);

const communities = field.nonEmptyList(
  field.scalar(`a community, as 65000:1 or ${[...NAMED_COMMUNITIES.keys()].join(', ')}`, (text) => {
    const [high = NaN, low = NaN] = /^(\d{1,5}):(\d{1,5})$/.exec(text)?.slice(1).map(Number) ?? [];
    return high <= 0xffff && low <= 0xffff ? high * 0x10000 + low : NAMED_COMMUNITIES.get(text);
  }),
  WITHOUT_KEY,
);

const matchKeys = {
  families: families.optional(),
  prefixes: field.nonEmptyList(field.prefix, WITHOUT_KEY).optional(),
  'min-length': field.integer(0, 128).optional(),
  'max-length': field.integer(0, 128).optional(),
  communities: communities.optional(),
  'route-targets': field
    .nonEmptyList(field.scalar('a route target, as 65000:100', parseRouteTarget), WITHOUT_KEY)
    .optional(),
  action: field.choice(['accept', 'reject']).default('accept'),
};

const importKeys = {
  ...matchKeys,
  'local-pref': field.integer(0, 0xffffffff).optional(),
  med: field.integer(0, 0xffffffff).optional(),
  'add-communities': communities.optional(),
};

const exportKeys = { ...importKeys, prepend: field.integer(1, 16).optional() };

type WrittenRule = z.output<z.ZodObject<typeof matchKeys>> &
  Partial<z.output<z.ZodObject<typeof exportKeys>>>;

function filterOf(rule: z.ZodType<WrittenRule>): z.ZodType<Filter> {
  const resolved = rule
    .transform((written): FilterRule => {
      return {
        families: written.families,
        prefixes: written.prefixes,
        minLength: written['min-length'],
        maxLength: written['max-length'],
        communities: written.communities,
        routeTargets: written['route-targets'],
        action: written.action,
        localPref: written['local-pref'],
        med: written.med,
        addCommunities: written['add-communities'],
        prepend: written.prepend,
      };
    })
    .refine(
      ({ minLength = 0, maxLength = 128 }) => minLength <= maxLength,
      'min-length is above max-length, so nothing matches; swap them',
    );
  return field.nonEmptyList(resolved, 'write { action: accept } or { action: reject } to mean every route');
}

/** A filter that accepts or rejects routes, and sets no attributes. */
export const selectingFilter = filterOf(field.mapping(matchKeys));
export const importFilter = filterOf(field.mapping(importKeys));
export const exportFilter = filterOf(field.mapping(exportKeys));
