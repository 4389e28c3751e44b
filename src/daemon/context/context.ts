import type { Netlink } from '../../linux/netlink.js';
import { RibReader, RibWriter } from '../../rib/client.js';
import type { KernelRoutesHost } from '../../rib/kernel-routes.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import { Scope } from '../../util/scope.js';
import type { RoutesChange } from '../kernel/kernel.js';
import type { FindCapability } from './capabilities.js';
import type { Core } from './core.js';
import { DaemonPort } from './daemon-port.js';
import { Interfaces } from './interfaces.js';
import { Overlay } from './overlay.js';
import { Restart } from './restart.js';

/** All that a service may use of the daemon. Its timers, listeners, links and rows end when it stops. */
export interface ServiceContext {
  readonly log: Log;
  readonly clock: Clock;
  /** For callbacks that come from elsewhere: an exception is logged and counted, and ends nothing else. */
  readonly guarded: Scope['guarded'];
  readonly netlink: Netlink;
  readonly interfaces: Interfaces;
  readonly rib: RibReader;
  readonly underlay: RibWriter;
  readonly overlay: Overlay;
  readonly daemonPort: DaemonPort;
  readonly restart: Restart;
  /** Services start and reload in the order of their list, and stop in reverse. */
  readonly find: FindCapability;
}

/** The parts of the context that one service or helper uses. */
export type Uses<Parts extends keyof ServiceContext> = Pick<ServiceContext, Parts>;

/** Returns the context, and the function that takes back all that the service did through it. */
export function openContext(
  name: string,
  core: Core,
  log: Log,
  find: FindCapability,
): [context: ServiceContext, close: () => Promise<void>] {
  // A fault that some input finds in one protocol must not end the others.
  const scope = new Scope((error) => {
    core.counters['protocol-exception']++;
    log.error({ err: error }, 'a protocol failed on an event; please report this');
  });
  const { netlink, journal } = core.kernel;
  const interfaces = new Interfaces(core, scope, log);
  const common = { log, clock: scope.clock, netlink, interfaces, restart: new Restart(name, core, scope) };
  const claims: RoutesChange[] = [];
  const kernel: KernelRoutesHost = {
    ...common,
    claimRoutes(protocol) {
      const claim: RoutesChange = { kind: 'routes', protocol };
      journal.record([claim]);
      claims.push(claim);
    },
    routesOfOthers: () => core.kernel.routesOfOthers(),
  };
  const rib = new RibReader(core.rib, scope, core.ports);
  const context: ServiceContext = {
    ...common,
    guarded: scope.guarded,
    rib,
    underlay: new RibWriter(name, core.rib, rib, scope, kernel),
    overlay: new Overlay(name, core, scope),
    daemonPort: new DaemonPort(core, scope, interfaces),
    find,
  };
  const close = (): Promise<void> => {
    scope.close();
    core.rib.withdraw(name);
    core.flows.withdraw(name);
    core.checkpoints.save(name, () => undefined);
    return core.kernel.removeRoutes(claims);
  };
  return [context, close];
}
