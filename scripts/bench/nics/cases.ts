// The conditions of real networks that bierd should be as fast in, each as a lane against a baseline.
import type { Lane } from '../compare.js';
import type { Pace } from '../generator.js';
import type { Shape } from '../workload.js';

export const PAYLOAD_BYTES = 1316;
const FAN_OUT = 8;
const MANY_FLOWS = 20_000;
const FEW_FLOWS = 4;
const ENTROPIES = 2048;

/** A flood would take the core that the generator shares with the router. The backlog fits the input's ring. */
const SHARING_A_CORE: Pace = { burst: 64, backlog: 176, sleepMs: 0.2 };
/** A sink's ring of 256 is emptied only after the input's poll, so it must hold all the copies of one poll. */
const INTO_ONE_RING: Pace = { burst: 30, backlog: 30 };

type Side = Omit<Lane, 'name'>;

export interface Case {
  readonly name: string;
  /** Another name, which selects related cases together. */
  readonly group?: string;
  readonly title: string;
  readonly lane: Side;
  readonly baseline: Side;
  readonly fanOuts: readonly number[];
  /** The least ratio. A case that only shows what the kernel allows has none. */
  readonly target?: (fanOut: number) => number;
}

export interface Setting {
  readonly fanOuts: readonly number[];
  readonly generatorCpu: number;
  readonly routerCpu: number;
}

function side(contender: Side['contender'], shape: Partial<Shape> = {}): Side {
  return { contender, shape: { payloadBytes: PAYLOAD_BYTES, mtu: 1800, ...shape } };
}

function jumbo(name: string, title: string, wiring?: 'bridged'): Case {
  const lane = side('bierd', { mode: 'auto', mtu: 9000, wiring });
  return { name, title, lane, baseline: side('bierd'), fanOuts: [FAN_OUT], target: () => 0.95 };
}

function flows(role: 'ingress' | 'egress'): Case {
  const sideWith = (variants: number): Side =>
    side('bierd', { role, rotation: { of: 'flows', variants, rows: MANY_FLOWS } });
  return {
    name: `${role}-flows`,
    group: 'flows',
    title: `20,000 active flows at ${role} against 4`,
    lane: sideWith(MANY_FLOWS),
    baseline: sideWith(FEW_FLOWS),
    fanOuts: [2],
    target: () => 0.85,
  };
}

function cores(contender: 'bierd' | 'ceiling', { generatorCpu, routerCpu }: Setting): Omit<Case, 'title'> {
  const sideWith = (cpus?: readonly number[]): Side => ({
    ...side(contender, { cpus, queues: routerCpu + 1, rotation: { of: 'entropies', variants: ENTROPIES } }),
    pace: SHARING_A_CORE,
    method: 'wall',
  });
  const lane = sideWith([generatorCpu, routerCpu]);
  return { name: `${contender}-cores`, group: 'cores', lane, baseline: sideWith(), fanOuts: [FAN_OUT] };
}

function onOnePort(wiring: 'one-port' | 'vlans', title: string): Case {
  const measuring = { pace: INTO_ONE_RING, method: 'cpu' } as const;
  return {
    name: wiring,
    title,
    lane: { ...side('bierd', { ports: FAN_OUT, wiring }), ...measuring },
    baseline: { ...side('ceiling', { ports: FAN_OUT, wiring: 'one-port' }), ...measuring },
    fanOuts: [FAN_OUT],
    target: () => 0.8,
  };
}

export function casesFor(setting: Setting): Case[] {
  return [
    jumbo('jumbo', 'MTU 9000 against 1800'),
    jumbo('tc-port', 'The same, with an unused port on tc', 'bridged'),
    flows('ingress'),
    flows('egress'),
    { ...cores('bierd', setting), title: 'One queue over two cores against one', target: () => 1.25 },
    { ...cores('ceiling', setting), title: 'The same for a bare broadcast' },
    {
      name: 'tc',
      title: 'Mode tc against the tc contender',
      lane: side('bierd', { mode: 'tc' }),
      baseline: side('tc'),
      fanOuts: [FAN_OUT],
      target: () => 0.9,
    },
    onOnePort('one-port', 'One port against a bare broadcast'),
    onOnePort('vlans', 'VLANs against a bare broadcast'),
    {
      name: 'ceiling',
      title: 'Transit against the ceiling',
      lane: side('bierd'),
      baseline: side('ceiling'),
      fanOuts: setting.fanOuts,
      target: (fanOut) => (fanOut >= 4 ? 0.9 : fanOut >= 2 ? 0.84 : 0.82),
    },
  ];
}

export const namesOf = ({ name, group }: Case): string[] => (group ? [group, name] : [name]);

export const CASE_NAMES = [
  ...new Set(casesFor({ fanOuts: [], generatorCpu: 0, routerCpu: 1 }).flatMap(namesOf)),
];
