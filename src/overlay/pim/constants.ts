import { REASSEMBLY_COUNTERS } from '../../net/reassembly.js';

/** Milliseconds, from RFC 7761 §4.11 unless a comment says otherwise. */
export const TIMERS = {
  /** A tenth of the RFC's default: joins wait for the first exchange of Hellos. */
  triggeredHello: 500,
  /** How long a new DR leaves the hosts to a router that is still there, so that they never get both. */
  handover: 200,
  defaultHelloHold: 105_000,
  propagationDelay: 500,
  overrideInterval: 2500,
  assert: 180_000,
  assertOverride: 3000,
  /** The least time between two Asserts that data packets cause for one tree (§4.2 leaves it open). */
  assertRepeat: 1000,
  /** How long joins stay with an Assert's winner that brings no packets. */
  assertSilence: 10_000,
  keepalive: 210_000,
  registerSuppression: 60_000,
  registerProbe: 5000,
  /** How often a source's packet count is read, which stands in for seeing each packet. */
  trafficPoll: 5000,
} as const;

/** docs/reference/limits.md explains each. */
export const PIM_LIMITS = {
  /** Per interface and family. */
  neighbors: 256,
  /** Per neighbour. */
  secondaryAddresses: 64,
  /** (*,G) and (S,G) together, per instance. */
  trees: 200_000,
  /** The share of `trees` that one port may create. The rest are left for the other ports. */
  treesPerPort: 150_000,
  /** Joins and Registers that wait for room among the trees, per port. */
  waitingPerPort: 50_000,
  /** Hellos that add or change a neighbour, per interface and family. Each one causes an update of every group. */
  neighborChangesPerSecond: 10,
  neighborChangeBurst: 512,
} as const;

export const PIM_COUNTERS = [
  'pim-malformed',
  'pim-unsupported-type',
  'pim-wrong-destination',
  'pim-not-neighbor',
  'pim-bad-address',
  'pim-wrong-rp',
  'pim-no-source-route',
  'pim-neighbor-limit',
  'pim-rate-limit',
  'pim-tree-limit',
  ...REASSEMBLY_COUNTERS.map((name) => `pim-${name}` as const),
] as const;
export type PimCounter = (typeof PIM_COUNTERS)[number];

/** §4.11: three and a half periods, in whole seconds. */
export function holdTimeOf(periodMs: number): number {
  return Math.ceil((3.5 * periodMs) / 1000);
}
