import { z } from 'zod';
import { type Flow, PUBLIC } from '../../bier/flows.js';
import { labelRoot, parseLabelRoot } from '../../bier/roots.js';
import type { Config, InstanceConfig } from '../../config/types.js';
import { type Address, hostPrefix, isLinkLocal, prefixContains } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { sameListBy } from '../../util/lists.js';
import { type Use, usesOf } from '../../overlay/identities/uses.js';
import { CANNOT_CONFIRM } from '../../overlay/mvpn/admission.js';
import { isSameLocalPrefix, localPrefixes, MAX_ANNOUNCED_ROUTES } from '../../overlay/mvpn/local-prefixes.js';
import { Mvpn } from '../../overlay/mvpn/mvpn.js';
import { MVPN } from '../../overlay/mvpn/receivers.js';
import { RemoteSources } from '../../overlay/mvpn/remote-sources.js';
import { fixedRoots, vpnSettings, type LocalPrefix, type VpnSettings } from '../../overlay/mvpn/settings.js';
import type { MvpnView } from '../../overlay/mvpn/view.js';
import { channelOfNotice, rootSwitchOfNotice } from '../notices/channel.js';
import type { Capabilities } from '../context/capabilities.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';

export type { MvpnView };

function withMvpn({ instances }: Config): InstanceConfig[] {
  return instances.filter(({ mvpn }) => mvpn);
}

function lacksBfrId({ subDomain }: InstanceConfig): string {
  return `withheld until this router may use its BFR-id in sub-domain ${subDomain}`;
}

/** What `memos.json` of 6b31846 holds for MVPN. It is migrated into the identity history. */
const announcedCheckpoint = z.array(
  z.object({ instance: z.string(), sourceAddress: z.string(), exportTargets: z.array(z.string()) }),
);

function announcedUse({
  instance,
  sourceAddress,
  exportTargets,
}: z.output<typeof announcedCheckpoint>[number]): Use {
  const root = parseLabelRoot(sourceAddress);
  const labels = root?.label === undefined ? [undefined] : [root.label, root.label + 1];
  return {
    instance,
    identities: root ? labels.map((label) => labelRoot({ ...root, label, bfirId: 0 })) : [sourceAddress],
    subDomain: root?.subDomain ?? 0,
    ports: [],
    targets: instance === PUBLIC ? [PUBLIC] : exportTargets,
    hasStaticFlows: false,
    hasBmld: false,
  };
}

/** Tells the MVPN procedures which sources are at this site, and which of them are sending. */
export class MvpnService implements Service {
  readonly mvpn: Mvpn;
  private settings: readonly VpnSettings[] = [];
  /** The instances that wait for the BFR-id. */
  private idle = new Map<string, InstanceConfig>();
  private localPrefixes = new Map<string, readonly LocalPrefix[]>();
  private readonly prefixesAlarm: Alarm;
  private readonly identities: Capabilities['identities'];
  private readonly unwatchIdentities: () => void;
  /** By sub-domain, the BFR-prefix of each BFR-id. Filled when a Leaf A-D route is checked. */
  private readonly owners = new Map<number, ReadonlyMap<number, Address | undefined>>();
  /** Between `prepare` and `reconfigure`, when the old settings must not come back. */
  private isReloading = false;
  /** The instances that have more kernel routes than they may announce. */
  private readonly overLimit = new Set<string>();
  private limitCount = 0;
  private unwatchSources: (() => void) | undefined;

  constructor(
    private config: Config,
    private readonly context: Uses<
      'log' | 'clock' | 'interfaces' | 'rib' | 'overlay' | 'daemonPort' | 'restart' | 'find'
    >,
  ) {
    const bgp = context.find('vpnSignalling')?.client();
    const identities = context.find('identities');
    if (!bgp || !identities) throw new Error('MVPN must start after BGP and the identities');
    this.identities = identities;
    const remoteSources = new RemoteSources((...change) => context.overlay.setRemoteSource(...change));
    this.mvpn = new Mvpn({
      bgp,
      clock: context.clock,
      log: context.log,
      flows: context.overlay.flows,
      flowTraffic: (name) => context.overlay.flowTraffic(name),
      activeRoot: (name) => context.overlay.activeRoot(name),
      setFlowRows: (instance, group, rows) => {
        context.overlay.setFlowRows(instance, group, rows);
        remoteSources.setRows(instance, group, rows);
      },
      setRoots: (roots) => context.overlay.setRoots(roots),
      setRootNames: (names) => context.overlay.setRootNames(names),
      afterWritten: (listener) => context.rib.afterWritten(listener),
      bfrIdOwners: (subDomain, bfrId) => this.ownerOf(subDomain, bfrId),
    });
    this.prefixesAlarm = new Alarm(context.clock, () => this.readLocalPrefixes());
    context.interfaces.onChanged(() => this.prefixesAlarm.ringWithin(0));
    context.rib.onRpfRoutesChanged(() => this.prefixesAlarm.ringWithin(0));
    context.rib.onBierRoutesChanged(() => {
      this.owners.clear();
      this.mvpn.bierRoutesChanged();
      this.readFixedRoots();
    });
    context.daemonPort.onNotice((notice) => {
      const channel = notice.kind === 'unknown-source' && channelOfNotice(notice);
      if (channel) this.mvpn.sawPacket(channel);
      const change = rootSwitchOfNotice(notice, this.config.bier);
      if (change) this.mvpn.rootSwitched(change.root, change.source, change.group);
    });
    const announced = context.restart.restore(announcedCheckpoint);
    if (announced) identities.addFormer(announced.map(announcedUse));
    context.restart.checkpoint(() => undefined);
    this.unwatchIdentities = identities.expired.add(() => {
      if (!this.isReloading) this.reconfigure(this.config);
    });
    this.reconfigure(config);
    this.resumeSources();
  }

  prepare(config: Config): void {
    this.isReloading = true;
    this.mvpn.prepare(
      vpnSettings(config, this.settings, this.identities.history.statuses(config)),
      fixedRoots(config, []),
    );
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.isReloading = false;
    this.settings = vpnSettings(config, this.settings, this.identities.history.statuses());
    const running = new Set(this.settings.map(({ instance }) => instance));
    this.idle = new Map(
      withMvpn(config).flatMap((each) => (running.has(each.name) ? [] : [[each.name, each]])),
    );
    this.mvpn.configure(this.settings);
    this.readFixedRoots();
    this.readLocalPrefixes();
    this.watchRegisteredSources();
  }

  stop(): void {
    this.unwatchSources?.();
    this.unwatchIdentities();
    this.mvpn.close();
  }

  counters(): Record<string, number> {
    return { ...this.mvpn.counters, 'mvpn-umh-route-limit': this.limitCount };
  }

  flowProblem(flow: Flow): string | undefined {
    const instance = this.idle.get(flow.instance);
    return instance ? lacksBfrId(instance) : this.mvpn.flowProblem(flow);
  }

  view(): MvpnView[] {
    const idle = [...this.idle.values()].flatMap((instance) => {
      if (!instance.mvpn) return [];
      const { rd, importTargets, exportTargets, profile } = instance.mvpn;
      const problem = lacksBfrId(instance);
      return {
        instance: instance.name,
        rd,
        importTargets,
        exportTargets,
        profile,
        problem,
        members: [],
        flows: [],
      };
    });
    return [...this.mvpn.view().map((vpn) => ({ ...vpn, problem: this.problemOf(vpn) })), ...idle];
  }

  private problemOf({ instance, flows }: MvpnView): string | undefined {
    const { history } = this.identities;
    const isWaiting = flows.some(({ problem }) => problem?.endsWith(CANNOT_CONFIRM));
    const waiting = `leaves that cannot confirm the new meaning wait until BGP has been up for`;
    return (
      history.problem(instance) ??
      (isWaiting ? `${waiting} ${history.ambiguousSeconds(instance)} s more` : undefined)
    );
  }

  private ownerOf(subDomain: number, bfrId: number): Address | undefined {
    let owners = this.owners.get(subDomain);
    if (!owners) {
      const tables = this.context.rib.bierRoutes().tables.filter((table) => table.subDomain === subDomain);
      owners = new Map(
        tables.flatMap(({ routes }) => routes.map((route) => [route.bfrId, route.prefix] as const)),
      );
      this.owners.set(subDomain, owners);
    }
    return owners.get(bfrId);
  }

  /** After a restart, a source that is sending has its flow already, and so causes no notice. */
  private resumeSources(): void {
    for (const [instance, prefixes] of this.localPrefixes) {
      const attached = prefixes.filter(({ isAttached }) => isAttached);
      for (const { source, group } of this.context.restart.adoptedFlows(instance)) {
        if (source === undefined || !attached.some(({ prefix }) => prefixContains(prefix, source))) continue;
        this.mvpn.sawPacket({ instance, source, group });
      }
    }
  }

  /** A reload may have started or stopped the service that has them. */
  private watchRegisteredSources(): void {
    this.unwatchSources?.();
    const registered = this.context.find('registeredSources');
    for (const name of registered?.names() ?? []) this.mvpn.setRegistered(name, true);
    this.unwatchSources = registered?.watch((name, isActive) => this.mvpn.setRegistered(name, isActive));
  }

  private readFixedRoots(): void {
    this.mvpn.setFixedRoots(fixedRoots(this.config, this.context.rib.bierRoutes().bfrPrefixes));
  }

  private readLocalPrefixes(): void {
    const before = this.localPrefixes;
    const running = withMvpn(this.config).filter(({ name }) => !this.idle.has(name));
    this.localPrefixes = new Map(running.map((each) => [each.name, this.prefixesOf(each)]));
    for (const [instance, prefixes] of this.localPrefixes) {
      const last = before.get(instance);
      if (!last || !sameListBy(prefixes, last, isSameLocalPrefix))
        this.mvpn.setLocalPrefixes(instance, prefixes);
    }
  }

  private prefixesOf({ name, hostInterface }: InstanceConfig): LocalPrefix[] {
    const { prefixes, unannounced } = localPrefixes(this.context.rib.ownRpfRoutes(name));
    if (unannounced === 0) this.overLimit.delete(name);
    else if (!this.overLimit.has(name)) {
      this.overLimit.add(name);
      this.limitCount++;
      const fields = { instance: name, unannounced, limit: MAX_ANNOUNCED_ROUTES };
      this.context.log.warn(fields, 'too many kernel routes to announce; list the sources in source-routes');
    }
    const host = hostInterface === undefined ? undefined : this.context.interfaces.get(hostInterface);
    return [
      ...prefixes,
      ...(host?.addresses ?? [])
        .filter(({ address }) => !isLinkLocal(address))
        .map(({ address }) => ({ prefix: hostPrefix(address), isAttached: true })),
    ];
  }
}

export const mvpnService: ServiceType<MvpnService> = {
  name: MVPN,
  isConfigured: (config) => withMvpn(config).length > 0,
  reportsSources: (config) => usesOf(config).flatMap(({ instance, targets }) => (targets ? instance : [])),
  start: (config, context) => new MvpnService(config, context),
  views: { mvpn: (service) => service.view() },
};
