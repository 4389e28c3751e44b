const NAMES = [
  'bgp-unknown-peer',
  'bgp-session-error',
  'bgp-prefix-limit',
  'bgp-memory-limit',
  'bgp-treat-as-withdraw',
  'bgp-attribute-discard',
  'bgp-unknown-route',
  'bgp-looped-route',
  'bgp-no-policy',
  'bgp-outside-route-refused',
  'bgp-no-next-hop',
  'bgp-outside-bier-domain',
  'bgp-route-too-large',
] as const;

export type Counter = (typeof NAMES)[number];
export type Counters = Record<Counter, number>;

export function zeroCounters(): Counters {
  return Object.fromEntries(NAMES.map((name) => [name, 0])) as Counters;
}
