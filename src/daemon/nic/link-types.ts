// What a device without Ethernet may be used for. Pure.
import { isRfc8296 } from '../../bier/header.js';
import type { Config } from '../../config/types.js';
import type { PortRole } from '../../dataplane/types.js';
import type { Interface } from '../../linux/interfaces.js';

export interface LinkTypeProblem {
  readonly reason: string;
  readonly remedy: string;
}

export function canBePort(role: PortRole, { ethernet, isRawIp }: Interface): boolean {
  return ethernet || (isRawIp && role === 'core');
}

export function linkTypeProblem(
  { bier }: Config,
  role: PortRole,
  device: Interface,
): LinkTypeProblem | undefined {
  const reason = `interface ${device.name} is not Ethernet`;
  if (!canBePort(role, device)) {
    const remedy = 'take it out of the configuration';
    return { reason: device.isRawIp ? `${reason}, so it can only be a core port` : reason, remedy };
  }
  const needsEthernet = bier.subDomains.map(
    ({ encapsulation, tunnel }) => isRfc8296(encapsulation) && !tunnel,
  );
  if (device.ethernet || needsEthernet.length === 0 || needsEthernet.includes(false)) return undefined;
  return {
    reason: `${reason}, and no sub-domain sends BIER in IP`,
    remedy: 'use the encapsulation bierv6, or mpls with tunnel: udp',
  };
}

export function isisLinkProblems({ isis }: Config, interfaces: readonly Interface[]): LinkTypeProblem[] {
  const active = new Set(isis?.interfaces.flatMap(({ name, passive }) => (passive ? [] : name)));
  return interfaces
    .filter(({ name, isRawIp }) => isRawIp && active.has(name))
    .map(({ name }) => ({
      reason: `interface ${name} is not Ethernet, so IS-IS cannot run on it`,
      remedy: 'list isis.interfaces without it, or make it passive there',
    }));
}
