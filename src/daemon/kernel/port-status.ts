import type { Config } from '../../config/types.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { PortRole, Traffic } from '../../dataplane/types.js';
import { formatPrefix, type Mac } from '../../net/address.js';
import { namedPorts } from '../router.js';
import type { Kernel } from './kernel.js';
import type { Ports } from './ports.js';

export interface PortStatus {
  readonly name: string;
  readonly role: PortRole;
  readonly instance?: string;
  /** `detached`: the interface exists, but the programs do not run on it. */
  readonly state: 'up' | 'down' | 'missing' | 'detached';
  readonly mac?: Mac;
  readonly mtu?: number;
  readonly addresses: readonly string[];
  readonly received: Traffic;
  readonly sent: Traffic;
  readonly problem?: string;
}

export function portStatuses(
  { kernel, dataplane, ports }: { kernel: Kernel; dataplane: Dataplane; ports: Ports },
  config: Config,
  problems: ReadonlyMap<string, string>,
): PortStatus[] {
  kernel.monitor.refresh();
  return namedPorts(config).map((port) => {
    const device = kernel.monitor.get(port.name);
    const linkState = device?.up ? 'up' : 'down';
    return {
      ...port,
      state: device ? (ports.isAttached(port.name) ? linkState : 'detached') : 'missing',
      mac: device?.mac,
      mtu: device?.mtu,
      addresses: device?.addresses.map(formatPrefix) ?? [],
      ...dataplane.portTraffic(port.name),
      problem: ports.refusal(port.name) ?? problems.get(port.name),
    };
  });
}
