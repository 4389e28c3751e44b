// The configuration as the data plane and the protocols get it: without the BFR-ids that are not known to be free,
// and with the MTUs that other routers have reported.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { BierRoutes, Birt } from '../bier/routes.js';
import type { Config, InstanceConfig, SubDomainConfig } from '../config/types.js';
import type { Port } from '../dataplane/types.js';
import type { Address } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import { Listeners } from '../util/listeners.js';
import type { Log } from '../util/log.js';
import { BfrIds, bfrIdsCheckpoint, type BfrIdStatus } from './bfr-ids.js';
import { DomainMtus, domainMtusCheckpoint } from './domain-mtus.js';
import type { DomainReport } from './domain-report.js';

const CHECKPOINT = 'effective';
const checkpointSchema = z.object({ bfrIds: bfrIdsCheckpoint, mtus: domainMtusCheckpoint });
const RETRY_MS = 1000;

export type ProbeSender = Pick<InstanceConfig, 'subDomain' | 'bsl' | 'sourceAddress'>;

/** Sends test packets into the domain. */
export interface Prober {
  /** False too if the BFR-id cannot be pinged from here. */
  isAnswered(subDomain: number, bfrId: number): Promise<boolean>;
  /** Over IPv6 from an outer source, and otherwise through the sub-domain's tunnels. */
  probeMtu(sender: ProbeSender, size: number): void;
  /** To the BFERs of these routes only. */
  probeTunnels(table: Birt, size: number): void;
}

export interface EffectiveConfigHost {
  readonly ports: { withRole(role: 'core'): readonly Port[]; follow(config: Config): Promise<unknown> };
  readonly checkpoints: {
    restore<Saved>(name: string, schema: z.ZodType<Saved>): Saved | undefined;
    save(name: string, read: () => unknown): void;
  };
  prober(): Prober | undefined;
  /** Has `follow` called, in turn with reloads. */
  followSoon(): void;
}

export interface MtuStatus {
  readonly subDomain: number;
  readonly mtu: number;
  /** `interface`, `bier.mtu`, `packet-too-big`, or the protocol. */
  readonly source: string;
  /** The interface, or the router that reported it. */
  readonly from?: string;
}

function withSubDomains(config: Config, change: (subDomain: SubDomainConfig) => SubDomainConfig): Config {
  return { ...config, bier: { ...config.bier, subDomains: config.bier.subDomains.map(change) } };
}

export class EffectiveConfig {
  /** What the protocols have. */
  current: Config | undefined;
  /** Called once the data plane has the new MTU. */
  readonly mtuChanged = new Listeners();
  /** Undefined before `configure` and after `close`. */
  private written: Config | undefined;
  private readonly reports = new Map<string, DomainReport>();
  private readonly bfrIds: BfrIds;
  private readonly mtus: DomainMtus;
  private reportedMtus: MtuStatus[] = [];
  /** Defined while a change has not been followed yet. */
  private waiters: (() => void)[] | undefined;
  private changes = 0;
  private readonly retry = new Alarm(systemClock, () => this.changed());

  constructor(
    private readonly rib: {
      readonly bierRoutes: BierRoutes;
      holdBirts(isHeld: boolean): void;
      settled(): Promise<void>;
    },
    private readonly host: EffectiveConfigHost,
    private readonly log: Log,
  ) {
    const changed = (): void => this.changed();
    const ping = this.ping.bind(this);
    this.bfrIds = new BfrIds(systemClock, log, this.reports, { ping, changed });
    this.mtus = new DomainMtus(systemClock, log, this.reports, {
      probe: this.probe.bind(this),
      canProbe: this.canProbe.bind(this),
      changed,
    });
  }

  /** After a restart, what was in effect stays so. */
  adopt(): void {
    const saved = this.host.checkpoints.restore(CHECKPOINT, checkpointSchema);
    this.bfrIds.adopt(saved?.bfrIds);
    this.mtus.adopt(saved?.mtus);
  }

  /**
   * Takes on a configuration, and returns it as the protocols are to get it. `reporters` are the routing protocols
   * in order of preference, each with the sub-domains whose BFR-id waits for its report.
   */
  configure(written: Config, reporters: ReadonlyMap<string, readonly number[]>): Config {
    this.written = written;
    for (const name of this.reports.keys()) if (!reporters.has(name)) this.reports.delete(name);
    for (const name of reporters.keys()) if (!this.reports.has(name)) this.reports.set(name, new Map());
    const { prefix, subDomains } = written.bier;
    const wanted = subDomains.flatMap(({ id: subDomain, bfrId }) => {
      const protocols = [...reporters].flatMap(([name, ids]) => (ids.includes(subDomain) ? name : []));
      return bfrId === undefined ? [] : { subDomain, bfrId, protocols };
    });
    this.current = undefined;
    this.bfrIds.configure(prefix, wanted);
    this.mtus.configure(subDomains.map(({ id }) => id));
    this.saveCheckpoint();
    return (this.current = this.withBfrIds(written));
  }

  /** The configuration as the ports are to get it. */
  withMtus(config: Config): Config {
    return withSubDomains(config, (each) => ({ ...each, learntMtu: this.mtus.inForce(each.id)?.mtu }));
  }

  /** Resolves once the data plane and the protocols have all that follows from the report. */
  report(protocol: string, report: DomainReport): Promise<void> {
    if (!this.written) return Promise.resolve();
    if (this.reports.has(protocol)) this.reports.set(protocol, report);
    this.bfrIds.review();
    this.mtus.review();
    return this.followed();
  }

  packetTooBig(report: { outerSource: Address; mtu: number; from: Address; isTunnel?: true }): void {
    const { outerSource, mtu, from } = report;
    // The quote need not reach the label, and the tunnels of all sub-domains take the same paths.
    if (report.isTunnel) {
      for (const { id, tunnel } of this.written?.bier.subDomains ?? [])
        if (tunnel) this.mtus.report(id, mtu, from);
      return;
    }
    const instance = this.written?.instances.find(({ sourceAddress }) => sourceAddress === outerSource);
    if (instance) this.mtus.report(instance.subDomain, mtu, from);
  }

  /** The protocols stop using a BFR-id before the data plane does, and start after it. */
  async follow(reconfigureProtocols: (config: Config) => Promise<void>): Promise<void> {
    const { written, changes } = this;
    if (!written) return;
    const give = async (config: Config): Promise<void> => {
      if (isDeepStrictEqual(config.bier.subDomains, this.current?.bier.subDomains)) return;
      await reconfigureProtocols(config);
      this.current = config;
    };
    const attached = this.withBfrIds(written);
    try {
      await give(this.withBfrIds(written, this.current));
      await this.host.ports.follow(this.withMtus(attached));
      await give(this.withBfrIds(written, attached));
      this.reportMtus();
    } catch (error) {
      if (this.waiters) this.retry.ringWithin(RETRY_MS);
      throw error;
    } finally {
      if (changes === this.changes) this.release();
    }
  }

  status(): { bfrIds: BfrIdStatus[]; mtus: MtuStatus[] } {
    return { bfrIds: this.bfrIds.status(), mtus: this.mtuStatus() };
  }

  close(): void {
    this.saveCheckpoint();
    this.written = undefined;
    this.bfrIds.stop();
    this.mtus.stop();
    this.retry.cancel();
  }

  private async ping(subDomain: number, bfrId: number): Promise<boolean> {
    // The routes that come with the report have to be in the data plane, and the BFR-id out of it.
    await new Promise(setImmediate);
    await this.followed();
    await this.rib.settled();
    return (await this.host.prober()?.isAnswered(subDomain, bfrId)) ?? false;
  }

  private canProbe(subDomain: number): boolean {
    const hasRoutes = this.rib.bierRoutes.tables.some(
      (each) => each.subDomain === subDomain && each.routes.length > 0,
    );
    return hasRoutes && this.host.prober() !== undefined;
  }

  private probe(subDomain: number, sizes: readonly number[]): void {
    const own = Math.min(...this.ownMtus().map(({ mtu }) => mtu));
    const tunnelled = this.written?.bier.subDomains.find(({ id, tunnel }) => id === subDomain && tunnel);
    const sender = tunnelled?.lengths[0]
      ? { subDomain, bsl: tunnelled.lengths[0].bsl }
      : this.written?.instances.find((each) => each.subDomain === subDomain && each.sourceAddress);
    if (!sender || own === Infinity) return;
    for (const size of new Set(sizes.map((each) => Math.min(each, own))))
      this.host.prober()?.probeMtu(sender, size);
  }

  private followed(): Promise<void> {
    return new Promise((resolve) => (this.waiters ? this.waiters.push(resolve) : resolve()));
  }

  /** With `only`, a BFR-id also has to be in that configuration. */
  private withBfrIds(written: Config, only = written): Config {
    return withSubDomains(written, (subDomain) => {
      const { id, bfrId } = subDomain;
      const isAllowed = only.bier.subDomains.some((each) => each.id === id && each.bfrId === bfrId);
      if (bfrId === undefined || (isAllowed && this.bfrIds.inEffect(id) === bfrId)) return subDomain;
      return { ...subDomain, bfrId: undefined, withheldBfrId: bfrId };
    });
  }

  private changed(): void {
    const { subDomains = [] } = this.current?.bier ?? {};
    // New routes wait until a withheld BFR-id is out of use. With them, the overlays would signal under
    // another router's BFR-id, and the data plane would deliver that router's packets here.
    if (subDomains.some(({ id, bfrId }) => bfrId !== undefined && bfrId !== this.bfrIds.inEffect(id)))
      this.rib.holdBirts(true);
    this.changes++;
    this.waiters ??= [];
    this.saveCheckpoint();
    this.host.followSoon();
  }

  private release(): void {
    this.rib.holdBirts(false);
    for (const resolve of this.waiters ?? []) resolve();
    this.waiters = undefined;
  }

  private saveCheckpoint(): void {
    if (!this.written) return;
    this.host.checkpoints.save(CHECKPOINT, () => ({
      bfrIds: this.bfrIds.checkpoint(),
      mtus: this.mtus.checkpoint(),
    }));
  }

  private ownMtus(): Omit<MtuStatus, 'subDomain'>[] {
    const mtu = this.written?.bier.mtu;
    return [
      ...this.host.ports.withRole('core').map(({ name, mtu }) => ({ mtu, source: 'interface', from: name })),
      ...(mtu === undefined ? [] : [{ mtu, source: 'bier.mtu' }]),
    ];
  }

  mtuStatus(): MtuStatus[] {
    const own = this.ownMtus();
    return (this.written?.bier.subDomains ?? []).flatMap(({ id }) => {
      const [least] = own.concat(this.mtus.inForce(id) ?? []).sort((a, b) => a.mtu - b.mtu);
      return least ? { subDomain: id, ...least } : [];
    });
  }

  private reportMtus(): void {
    const before = this.reportedMtus;
    this.reportedMtus = this.mtuStatus();
    for (const status of this.reportedMtus) {
      if (before.find(({ subDomain }) => subDomain === status.subDomain)?.mtu === status.mtu) continue;
      this.log.info({ ...status }, "the sub-domain's MTU");
      this.mtuChanged.call();
    }
  }
}
