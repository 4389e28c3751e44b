import { randomInt } from 'node:crypto';
import type { BierConfig, Config } from '../../config/types.js';
import { findNeighbor, useNeighbor } from '../../linux/next-hops.js';
import type { Address, Mac } from '../../net/address.js';
import type { RouteFollower } from '../../rib/route-follower.js';
import { ListedRouters } from '../../underlay/listed/listed.js';
import { NONCE_LIMIT } from '../../underlay/listed/messages.js';
import { type RouterRow, routerRows } from '../../underlay/listed/views.js';
import { Alarm } from '../../util/alarm.js';
import { messageOf } from '../../util/errors.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import type { Finding } from '../doctor/finding.js';
import { checkListedRouters } from '../doctor/routers.js';
import { checkpointSchema } from '../listed/checkpoint.js';
import { IpsecGuard } from '../listed/ipsec-guard.js';
import { ListedSockets } from '../listed/sockets.js';
import type { Exposition } from '../metrics/exposition.js';
import { GRACE_PERIOD_MS } from '../restart/graceful-restart.js';

export type { RouterRow } from '../../underlay/listed/views.js';

/** A checkpoint of thousands of routers is not written for each that starts. */
const CHECKPOINT_MS = 250;

/** Gives the protocol among listed routers its sockets and the kernel's routes. */
class RoutersService implements Service {
  private readonly listed: ListedRouters;
  private readonly sockets: ListedSockets;
  private readonly ipsec: IpsecGuard;
  private readonly follower: RouteFollower;
  private readonly checkpointAlarm: Alarm;
  private readonly counts = { malformed: 0, 'unknown-sender': 0, 'rate-limit': 0, 'send-failed': 0 };

  constructor(
    private bier: BierConfig,
    private readonly context: Uses<
      'log' | 'clock' | 'guarded' | 'netlink' | 'interfaces' | 'rib' | 'underlay' | 'restart'
    >,
  ) {
    const { clock, log, underlay, restart } = context;
    const count = (counter: keyof typeof this.counts): void => void this.counts[counter]++;
    const endHold = restart.hold('igp');
    this.checkpointAlarm = new Alarm(clock, () => this.saveCheckpoint());
    this.follower = underlay.followRoutes((prefixes) => this.listed.routesChanged(prefixes));
    this.sockets = new ListedSockets(context, {
      receive: (message, arrival) => this.listed.receive(message, arrival),
      refused: (address) => this.listed.peers.refused(address),
      count,
    });
    this.listed = new ListedRouters(
      {
        clock,
        log,
        nonce: () => randomInt(1, NONCE_LIMIT - 1),
        hopsTo: (prefix) => this.follower.hopsTo(prefix),
        isUnderIpsec: (address) => this.ipsec.protects(address),
        macOf: (port, gateway) => this.macOf(port, gateway),
        sendTo: (prefix, message) => this.sockets.sendTo(prefix, message),
        sendOnLink: (port, to, message) => this.sockets.sendOnLink(port, to, message),
        sendFrame: (port, to, message) => this.sockets.sendFrame(port, to, message),
      },
      {
        count,
        setRoutes: (routes) => {
          underlay.setBierRoutes(routes);
          endHold();
          if (!this.listed.isForwarding) context.rib.afterWritten(() => (this.listed.isForwarding = true));
        },
        report: (report) => void underlay.report(report),
        learnt: () => this.checkpointAlarm.ringWithin(CHECKPOINT_MS),
      },
      bier,
    );
    this.sockets.configure(bier, () => undefined);
    this.ipsec = new IpsecGuard(clock, () => this.listed.policiesChanged());
    const prefixes = this.listed.configure(bier);
    const checkpoint = restart.restore(checkpointSchema);
    if (checkpoint) this.listed.adopt(checkpoint);
    this.follow(prefixes);
    underlay.offerTopology({
      topology: (subDomain) => this.listed.topology(subDomain),
      survey: (subDomain) => this.listed.runSurvey(subDomain),
    });
    context.interfaces.onChanged(() => {
      this.sockets.followVrf();
      this.followMtu();
    });
  }

  reconfigure({ bier }: Config): void {
    this.sockets.configure(bier, () => this.listed.peers.announce({ holdMs: 0 }));
    this.bier = bier;
    this.follow(this.listed.configure(bier));
  }

  stop(): void {
    this.listed.stop();
    this.sockets.close();
    this.ipsec.close();
  }

  leave(): void {
    this.listed.announceRestart(GRACE_PERIOD_MS);
    this.sockets.close();
    this.ipsec.close();
    this.saveCheckpoint();
  }

  counters(): Record<string, number> {
    return Object.fromEntries(Object.entries(this.counts).map(([name, count]) => [`hello-${name}`, count]));
  }

  metrics(out: Exposition): void {
    out.add(this.rows(), ({ subDomain, prefix, name }) => ({ sub_domain: subDomain, router: prefix, name }), {
      bierd_router_up: [
        'Whether the listed router has been heard, and has a route.',
        ({ state, problem }) => Number(state === 'up' && problem === undefined),
      ],
    });
  }

  diagnose(): Finding[] {
    const { peers } = this.listed;
    const { prefix = '', until = 0 } = peers.stranger ?? {};
    const isUnlisted = until > this.context.clock.now() && !peers.get(prefix);
    return checkListedRouters(this.rows(), this.bier.hello.port, isUnlisted ? prefix : undefined);
  }

  rows(): RouterRow[] {
    return routerRows(this.listed, this.context.clock.now());
  }

  private follow(prefixes: readonly Address[]): void {
    this.followMtu();
    this.ipsec.read(this.bier.prefix);
    this.follower.follow(prefixes, this.bier.interfaces, this.bier.prefix);
    this.listed.routesChanged(prefixes);
  }

  private followMtu(): void {
    const ports = this.bier.interfaces.map((name) => this.context.interfaces.get(name));
    const mtus = ports.flatMap((port) => (port?.up ? port.mtu : []));
    this.listed.setMtu(mtus.length > 0 ? Math.min(...mtus) : 0);
  }

  private saveCheckpoint(): void {
    this.context.restart.checkpoint(() => this.listed.checkpoint());
  }

  private macOf(port: string, gateway: Address): Mac | undefined {
    const { netlink, interfaces, log } = this.context;
    const device = interfaces.get(port);
    if (!device?.up || device.isRawIp) return undefined;
    const entry = findNeighbor(netlink, device.ifindex, gateway);
    try {
      if (!entry?.mac && !entry?.permanent) useNeighbor(netlink, device.ifindex, gateway);
    } catch (error) {
      log.debug({ gateway, error: messageOf(error) }, 'cannot resolve a next hop');
    }
    return entry?.mac;
  }
}

export const routersService: ServiceType<RoutersService> = {
  name: 'routers',
  isConfigured: ({ bier }) => bier.subDomains.some(({ routers }) => routers.length > 0),
  // It reports MTUs, and no BFR-id waits for it.
  reportsOn: () => [],
  start: ({ bier }, context) => new RoutersService(bier, context),
  views: { routers: (service) => service.rows() },
};
