import { createHash } from 'node:crypto';
import type { IsisInterfaceConfig } from '../../config/sections/isis.js';
import type { Link } from '../../net/link.js';
import { BroadcastCircuit } from './broadcast.js';
import type { Circuit, CircuitListener } from './circuit.js';
import type { Context } from './context.js';
import { formatLevels } from './diagnosis.js';
import { PointToPointCircuit } from './point-to-point.js';

export interface IsisLink extends Link {
  close(): void;
}

/** A passive interface needs its state only, and no frames. */
export type OpenLink = (name: string, passive: boolean) => IsisLink;

export interface InterfaceListener extends CircuitListener {
  frame(circuit: Circuit, frame: Buffer): void;
  subnetsChanged(): void;
  isRestarting(): boolean;
}

export interface IsisInterface {
  config: IsisInterfaceConfig;
  readonly link: IsisLink;
  /** A passive interface has none. */
  readonly circuit?: Circuit;
}

/** Other changes are made in place, with the adjacencies kept. */
function needsNewCircuit(a: IsisInterfaceConfig, b: IsisInterfaceConfig): boolean {
  return (
    a.network !== b.network || a.passive !== b.passive || formatLevels(a.levels) !== formatLevels(b.levels)
  );
}

/** The configured interfaces, with their links and circuits. */
export class Interfaces {
  private readonly byName = new Map<string, IsisInterface>();

  constructor(
    private readonly context: Context,
    private readonly openLink: OpenLink,
    private readonly listener: InterfaceListener,
    /** By name, the circuit ids from before a restart. On a LAN the id numbers the pseudonode. */
    private readonly restoredIds: ReadonlyMap<string, number> = new Map(),
  ) {}

  all(): IsisInterface[] {
    return [...this.byName.values()];
  }

  circuits(): Circuit[] {
    return this.all().flatMap(({ circuit }) => circuit ?? []);
  }

  configure(configs: readonly IsisInterfaceConfig[]): void {
    const wanted = new Map(configs.map((config) => [config.name, config]));
    for (const [name, { config, link, circuit }] of this.byName) {
      const next = wanted.get(name);
      if (next && !needsNewCircuit(config, next)) continue;
      this.byName.delete(name);
      circuit?.stop();
      link.listen(undefined);
      link.close();
      if (circuit) this.listener.changed(circuit);
    }
    for (const config of configs) {
      const each = this.byName.get(config.name) ?? this.open(config);
      each.config = config;
      if (each.circuit) each.circuit.config = config;
      each.circuit?.refresh();
    }
  }

  private open(config: IsisInterfaceConfig): IsisInterface {
    const link = this.openLink(config.name, config.passive);
    const Kind = config.network === 'broadcast' ? BroadcastCircuit : PointToPointCircuit;
    const circuit = config.passive
      ? undefined
      : new Kind(this.context, config, link, this.freeCircuitId(config), this.listener);
    link.listen({
      frame: (frame) => circuit && this.listener.frame(circuit, frame),
      stateChanged: () => (circuit ? circuit.refresh() : this.listener.subnetsChanged()),
    });
    const opened = { config, link, circuit };
    this.byName.set(config.name, opened);
    return opened;
  }

  /** A point-to-point id is a hash of the name: an id that changes on a restart can stall the three-way handshake. */
  private freeCircuitId({ name, network }: IsisInterfaceConfig): number {
    const taken = new Set(this.circuits().map(({ id }) => id));
    const restored = this.restoredIds.get(name);
    if (restored && !taken.has(restored) && restored <= 0xff === (network === 'broadcast')) return restored;
    // A new interface must not take an id that another had before the restart.
    if (this.listener.isRestarting()) for (const id of this.restoredIds.values()) taken.add(id);
    let id =
      network === 'broadcast' ? 1 : 0x100 + createHash('sha256').update(name).digest().readUIntBE(0, 3);
    while (taken.has(id)) id++;
    return id;
  }
}
