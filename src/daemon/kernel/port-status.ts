import type { Config } from '../../config/types.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Hook, PortRole, PortTraffic } from '../../dataplane/types.js';
import { formatPrefix, type Mac } from '../../net/address.js';
import { type NamedPort, namedPorts } from '../router.js';
import type { Kernel } from './kernel.js';
import type { PortHealth } from './port-health.js';
import type { Ports } from './ports.js';

export interface PortStatus extends PortTraffic {
  readonly name: string;
  readonly role: PortRole;
  readonly instance?: string;
  /** `detached`: the interface exists, but the programs do not run on it. */
  readonly state: 'up' | 'down' | 'missing' | 'detached';
  readonly mac?: Mac;
  readonly mtu?: number;
  readonly addresses: readonly string[];
  /** Absent unless it is attached. */
  readonly hook?: Hook;
  readonly hookReason?: string;
  /** The copies among `sent` that its qdisc or driver has dropped. */
  readonly dropped: number;
  readonly problem?: string;
}

export function portStatuses(
  { kernel, dataplane, ports }: { kernel: Kernel; dataplane: Dataplane; ports: Ports },
  config: Config,
  health: PortHealth,
): PortStatus[] {
  const drops = health.transmitDrops();
  const problems = health.problems();
  const { leftOut, ports: matched } = ports.matched;
  const accessPort = (name: string, instance?: string): NamedPort => ({ name, role: 'access', instance });
  const all = [
    ...namedPorts(config),
    ...[...matched, ...leftOut].map(([name, { instance }]) => accessPort(name, instance)),
  ];
  return all.map((port) => {
    const device = kernel.monitor.get(port.name);
    const linkState = device?.up ? 'up' : 'down';
    const isAttached = ports.isAttached(port.name);
    return {
      ...port,
      state: device ? (isAttached ? linkState : 'detached') : 'missing',
      mac: device?.isRawIp ? undefined : device?.mac,
      mtu: device?.mtu,
      addresses: device?.addresses.map(formatPrefix) ?? [],
      ...(isAttached && ports.hookOf(port.name)),
      ...dataplane.portTraffic(port.name),
      dropped: drops.ofPort(port.name),
      problem: leftOut.get(port.name)?.reason ?? ports.refusal(port.name) ?? problems.get(port.name),
    };
  });
}
