// The configuration as the data plane and the services get it: without the BFR-ids that are not known to be free,
// and with the MTUs that other routers have told.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { Config, SubDomainConfig } from '../config/types.js';
import type { Notice } from '../dataplane/types.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import type { Log } from '../util/log.js';
import { BfrIds, bfrIdsMemo, type BfrIdStatus } from './bfr-ids.js';
import { DomainMtus, domainMtusMemo } from './domain-mtus.js';
import type { DomainReport } from './domain-report.js';
import { readPacketTooBig } from '../daemon/notices/icmp.js';
import type { Core } from '../daemon/context/context.js';
import type { ServiceRunner } from '../daemon/context/runner.js';
import type { ServiceType } from '../daemon/context/service.js';
import type { OamService } from '../daemon/services/oam.js';

const MEMO = 'effective';
const memoSchema = z.object({ bfrIds: bfrIdsMemo, mtus: domainMtusMemo });
const RETRY_MS = 1000;

export interface MtuStatus {
  readonly subDomain: number;
  readonly mtu: number;
  /** `interface`, `bier.mtu`, `packet-too-big`, or the protocol. */
  readonly source: string;
  /** The interface, or the router that told it. */
  readonly from?: string;
}

function withSubDomains(config: Config, change: (subDomain: SubDomainConfig) => SubDomainConfig): Config {
  return { ...config, bier: { ...config.bier, subDomains: config.bier.subDomains.map(change) } };
}

export class EffectiveConfig {
  /** What the services have. */
  current: Config | undefined;
  /** Undefined before `configure` and after `close`. */
  private written: Config | undefined;
  private readonly findings = new Map<string, DomainReport>();
  private readonly bfrIds: BfrIds;
  private readonly mtus: DomainMtus;
  private loggedMtus: MtuStatus[] = [];
  /** There while a change has not been followed yet. */
  private waiters: (() => void)[] | undefined;
  private changes = 0;
  private readonly retry = new Alarm(systemClock, () => this.changed());

  constructor(
    private readonly core: Pick<Core, 'checkpoints' | 'ports' | 'tables'>,
    private readonly serviceTypes: readonly ServiceType[],
    private readonly log: Log,
    /** Has `follow` called, in turn with reloads. */
    private readonly followSoon: () => void,
    private readonly oam: () => OamService | undefined,
  ) {
    const changed = (): void => this.changed();
    const ping = this.ping.bind(this);
    this.bfrIds = new BfrIds(systemClock, log, this.findings, { ping, changed });
    this.mtus = new DomainMtus(systemClock, log, this.findings, { probe: this.probe.bind(this), changed });
  }

  /** After a restart, what was in effect stays so. */
  adopt(): void {
    const memo = this.core.checkpoints.restore(MEMO, memoSchema);
    this.bfrIds.adopt(memo?.bfrIds);
    this.mtus.adopt(memo?.mtus);
  }

  /** Takes on a configuration. Returns it as the services are to get it. */
  configure(written: Config): Config {
    this.written = written;
    const underlays = this.serviceTypes.filter((type) => type.learnsIn && type.isConfigured(written));
    for (const name of this.findings.keys())
      if (!underlays.some((type) => type.name === name)) this.findings.delete(name);
    for (const { name } of underlays) if (!this.findings.has(name)) this.findings.set(name, new Map());
    const { prefix, subDomains } = written.bier;
    const wanted = subDomains.flatMap(({ id: subDomain, bfrId }) => {
      const asked = underlays.filter((type) => type.learnsIn?.(written).includes(subDomain));
      return bfrId === undefined ? [] : { subDomain, bfrId, protocols: asked.map(({ name }) => name) };
    });
    this.current = undefined;
    this.bfrIds.configure(prefix, wanted);
    this.mtus.configure(subDomains.map(({ id }) => id));
    this.remember();
    return (this.current = this.withBfrIds(written));
  }

  /** The configuration as the ports are to get it. */
  withMtus(config: Config): Config {
    return withSubDomains(config, (each) => ({ ...each, learntMtu: this.mtus.inForce(each.id)?.mtu }));
  }

  /** Resolves once the data plane and the services have all that follows from them. */
  setFindings(protocol: string, findings: DomainReport): Promise<void> {
    if (!this.written) return Promise.resolve();
    if (this.findings.has(protocol)) this.findings.set(protocol, findings);
    this.bfrIds.review();
    this.mtus.review();
    return this.followed();
  }

  notice({ kind, port, frame }: Notice): void {
    const tooBig = kind === 'icmp-error' && port.role === 'core' && readPacketTooBig(frame);
    if (!tooBig) return;
    const instance = this.written?.instances.find((each) => each.sourceAddress === tooBig.outerSource);
    if (instance) this.mtus.report(instance.subDomain, tooBig.mtu, tooBig.from);
  }

  /** The services stop using a BFR-id before the data plane does, and start after it. */
  async follow(services: ServiceRunner): Promise<void> {
    const { written, changes } = this;
    if (!written) return;
    const give = async (config: Config): Promise<void> => {
      if (isDeepStrictEqual(config.bier.subDomains, this.current?.bier.subDomains)) return;
      services.prepare(config);
      await services.apply(config);
      this.current = config;
    };
    const attached = this.withBfrIds(written);
    try {
      await give(this.withBfrIds(written, this.current));
      await this.core.ports.follow(this.withMtus(attached));
      await give(this.withBfrIds(written, attached));
      this.logMtus();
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
    this.remember();
    this.written = undefined;
    this.bfrIds.stop();
    this.mtus.stop();
    this.retry.cancel();
  }

  private async ping(subDomain: number, bfrId: number): Promise<boolean> {
    // The routes that come with the findings have to be in the data plane, and the BFR-id out of it.
    await new Promise(setImmediate);
    await this.followed();
    await this.core.tables.settled();
    return (await this.oam()?.isAnswered(subDomain, bfrId)) ?? false;
  }

  private probe(subDomain: number, sizes: readonly number[]): void {
    const own = Math.min(...this.ownMtus().map(({ mtu }) => mtu));
    const instance = this.written?.instances.find(
      (each) => each.subDomain === subDomain && each.sourceAddress,
    );
    if (!instance || own === Infinity) return;
    for (const size of new Set(sizes.map((each) => Math.min(each, own)))) this.oam()?.probe(instance, size);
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
    // With routes, the overlays would speak in the holder's name, and the data plane would take its packets.
    if (subDomains.some(({ id, bfrId }) => bfrId !== undefined && bfrId !== this.bfrIds.inEffect(id)))
      this.core.tables.holdRoutes(true);
    this.changes++;
    this.waiters ??= [];
    this.remember();
    this.followSoon();
  }

  private release(): void {
    this.core.tables.holdRoutes(false);
    for (const resolve of this.waiters ?? []) resolve();
    this.waiters = undefined;
  }

  private remember(): void {
    if (!this.written) return;
    this.core.checkpoints.save(MEMO, () => ({ bfrIds: this.bfrIds.memo(), mtus: this.mtus.memo() }));
  }

  private ownMtus(): Omit<MtuStatus, 'subDomain'>[] {
    const mtu = this.written?.bier.mtu;
    return [
      ...this.core.ports.withRole('core').map(({ name, mtu }) => ({ mtu, source: 'interface', from: name })),
      ...(mtu === undefined ? [] : [{ mtu, source: 'bier.mtu' }]),
    ];
  }

  private mtuStatus(): MtuStatus[] {
    const own = this.ownMtus();
    return (this.written?.bier.subDomains ?? []).flatMap(({ id }) => {
      const [least] = own.concat(this.mtus.inForce(id) ?? []).sort((a, b) => a.mtu - b.mtu);
      return least ? { subDomain: id, ...least } : [];
    });
  }

  private logMtus(): void {
    const before = this.loggedMtus;
    this.loggedMtus = this.mtuStatus();
    for (const status of this.loggedMtus) {
      if (before.find(({ subDomain }) => subDomain === status.subDomain)?.mtu !== status.mtu)
        this.log.info({ ...status }, "the sub-domain's MTU");
    }
  }
}
