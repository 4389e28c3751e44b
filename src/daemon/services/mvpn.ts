import { isDeepStrictEqual } from 'node:util';
import type { Flow } from '../../bier/flows.js';
import type { Config, InstanceConfig } from '../../config/types.js';
import { formatPrefix, hostPrefix, isLinkLocal, prefixContains } from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import { Mvpn } from '../../overlay/mvpn/mvpn.js';
import { MVPN } from '../../overlay/mvpn/receivers.js';
import { fixedRoots, vpnSettings, type LocalPrefix, type VpnSettings } from '../../overlay/mvpn/settings.js';
import { channelOfNotice, switchOfNotice } from '../notice-channel.js';
import type { Service, ServiceContext, ServiceType } from '../service.js';
import { bgpService } from './bgp.js';
import { membershipService } from './membership.js';
import { pimService } from './pim.js';

export type { MvpnView } from '../../overlay/mvpn/view.js';

function withMvpn({ instances }: Config): InstanceConfig[] {
  return instances.filter(({ mvpn }) => mvpn);
}

/** Tells the MVPN procedures which sources are at this site, and which of them are sending. */
export class MvpnService implements Service {
  readonly mvpn: Mvpn;
  private settings: readonly VpnSettings[] = [];
  private localPrefixes = new Map<string, readonly LocalPrefix[]>();
  private readonly prefixesAlarm: Alarm;
  /** End the watches on other services, which a reload may start or stop. */
  private unwatchers: (() => void)[] = [];

  constructor(
    private config: Config,
    private readonly context: ServiceContext,
  ) {
    const bgp = context.sibling(bgpService)?.speaker.client();
    if (!bgp) throw new Error('MVPN must start after BGP');
    this.mvpn = new Mvpn({
      bgp,
      clock: context.clock,
      log: context.log,
      flows: context.flows,
      flowTraffic: (name) => context.flowTraffic(name),
      activeRoot: (name) => context.activeRoot(name),
      setFlowRows: (instance, group, rows) => context.setFlowRows(instance, group, rows),
      setRoots: (roots) => context.setRoots(roots),
    });
    this.prefixesAlarm = new Alarm(context.clock, () => this.readLocalPrefixes());
    context.onInterfacesChanged(() => this.prefixesAlarm.ringWithin(0));
    context.onRoutesChanged(() => this.readFixedRoots());
    context.onNotice((notice) => {
      const channel = notice.kind === 'unknown-source' && channelOfNotice(notice);
      if (channel) this.mvpn.sawPacket(channel);
      const change = switchOfNotice(notice, this.config.bier);
      if (change) this.mvpn.rootSwitched(change.root, change.source, change.group);
    });
    this.reconfigure(config);
    this.resumeSources();
  }

  prepare(config: Config): void {
    this.mvpn.prepare(vpnSettings(config, this.settings));
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.settings = vpnSettings(config, this.settings);
    this.mvpn.configure(this.settings);
    this.readFixedRoots();
    this.readLocalPrefixes();
    this.watchSiblings();
  }

  stop(): void {
    for (const unwatch of this.unwatchers) unwatch();
    this.mvpn.close();
  }

  counters(): Record<string, number> {
    return this.mvpn.counters;
  }

  flowProblem(flow: Flow): string | undefined {
    return this.mvpn.flowProblem(flow);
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

  private watchSiblings(): void {
    for (const unwatch of this.unwatchers) unwatch();
    const memberships = this.context.sibling(membershipService);
    this.unwatchers = this.settings.flatMap(
      ({ instance }) =>
        memberships?.instance(instance)?.watchRoutes(() => this.prefixesAlarm.ringWithin(0)) ?? [],
    );
    const registered = this.context.sibling(pimService)?.registered;
    if (!registered) return;
    for (const name of registered.names()) this.mvpn.setRegistered(name, true);
    this.unwatchers.push(registered.watch((name, isActive) => this.mvpn.setRegistered(name, isActive)));
  }

  private readFixedRoots(): void {
    this.mvpn.setFixedRoots(fixedRoots(this.config, this.context.routes().bfrPrefixes));
  }

  private readLocalPrefixes(): void {
    const before = this.localPrefixes;
    this.localPrefixes = new Map(withMvpn(this.config).map((each) => [each.name, this.prefixesOf(each)]));
    for (const [instance, prefixes] of this.localPrefixes) {
      if (!isDeepStrictEqual(prefixes, before.get(instance))) this.mvpn.setLocalPrefixes(instance, prefixes);
    }
  }

  /** A link that another router forwards for is left to that router to announce. */
  private prefixesOf({ name, sourceRoutes, hostInterface }: InstanceConfig): LocalPrefix[] {
    const behindRouters = new Set(sourceRoutes.map(({ prefix }) => formatPrefix(prefix)));
    const routes = this.context.sibling(membershipService)?.instance(name)?.sourceRoutes() ?? [];
    const host = hostInterface === undefined ? undefined : this.context.interfaceState(hostInterface);
    return [
      ...routes
        .filter(({ forwards }) => forwards)
        .map(({ prefix }) => ({ prefix, isAttached: !behindRouters.has(formatPrefix(prefix)) })),
      ...(host?.addresses ?? [])
        .filter(({ address }) => !isLinkLocal(address))
        .map(({ address }) => ({ prefix: hostPrefix(address), isAttached: true })),
    ];
  }
}

export const mvpnService: ServiceType<MvpnService> = {
  name: MVPN,
  isConfigured: (config) => withMvpn(config).length > 0,
  reportsSources: (config) =>
    vpnSettings(config, []).flatMap(({ instance, sourceAddress }) =>
      sourceAddress === undefined ? [] : instance,
    ),
  start: (config, context) => new MvpnService(config, context),
  views: { mvpn: ({ mvpn }) => mvpn.view() },
};
