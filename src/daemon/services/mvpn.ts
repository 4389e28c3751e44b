import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { Flow } from '../../bier/flows.js';
import type { Config, InstanceConfig } from '../../config/types.js';
import { formatPrefix, hostPrefix, isLinkLocal, prefixContains } from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import { type Identity, Mvpn, OUTER_SOURCE_PAUSE_MS } from '../../overlay/mvpn/mvpn.js';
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

const identitiesMemo = z.array(
  z.object({ instance: z.string(), sourceAddress: z.string(), exportTargets: z.array(z.string()) }),
);

function identitiesOf(settings: readonly VpnSettings[]): Identity[] {
  return settings.flatMap(({ instance, sourceAddress, exportTargets }) =>
    sourceAddress === undefined ? [] : { instance, sourceAddress, exportTargets },
  );
}

/** Tells the MVPN procedures which sources are at this site, and which of them are sending. */
export class MvpnService implements Service {
  readonly mvpn: Mvpn;
  private settings: readonly VpnSettings[] = [];
  private localPrefixes = new Map<string, readonly LocalPrefix[]>();
  private readonly prefixesAlarm: Alarm;
  /** No longer configured, but leaves may still go by them. */
  private former: readonly Identity[];
  private readonly forgetting: Alarm;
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
    this.former = context.restart.recall(identitiesMemo) ?? [];
    this.forgetting = new Alarm(context.clock, () => this.setFormer([]));
    context.restart.after('routes', () => {
      this.mvpn.timePauses();
      this.forgetting.restart(OUTER_SOURCE_PAUSE_MS);
    });
    this.reconfigure(config);
    this.resumeSources();
  }

  prepare(config: Config): void {
    this.mvpn.prepare(vpnSettings(config, this.settings));
  }

  reconfigure(config: Config): void {
    const before = this.settings;
    this.config = config;
    this.settings = vpnSettings(config, before);
    this.mvpn.configure(this.settings);
    this.followIdentities(before);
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

  /** During a restart leaves keep the old routes, and hear nothing until BGP sends again (RFC 4724 §4). */
  private followIdentities(before: readonly VpnSettings[]): void {
    const current = new Map(identitiesOf(this.settings).map((each) => [each.instance, each]));
    const isGone = (each: Identity): boolean => !isDeepStrictEqual(each, current.get(each.instance));
    const replaced = identitiesOf(before).filter(isGone);
    this.setFormer([...this.former.filter(isGone), ...replaced]);
    if (this.context.restart.isPending('routes')) this.mvpn.pauseChangedSince(this.former);
    else if (replaced.length > 0) this.forgetting.restart(OUTER_SOURCE_PAUSE_MS);
  }

  private setFormer(former: readonly Identity[]): void {
    this.former = former;
    this.context.restart.remember(() => [...this.former, ...identitiesOf(this.settings)]);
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
