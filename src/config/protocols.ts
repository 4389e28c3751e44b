// Questions about the configured protocols as a whole, so that none of them has to name another.
import type { BfdTimers } from '../net/liveness.js';
import type { Config } from './types.js';

/** Without one, all BIER routes are static. */
export function hasRoutingProtocol({ isis, bgp }: Config): boolean {
  return isis !== undefined || bgp !== undefined;
}

/** For each protocol that can use BFD, its interfaces. */
export function bfdClients({ isis, instances }: Config): (readonly { readonly bfd?: BfdTimers }[])[] {
  return [isis, ...instances.map(({ pim }) => pim)].flatMap((client) => (client ? [client.interfaces] : []));
}

export function usesBfd(config: Config): boolean {
  return bfdClients(config).some((interfaces) => interfaces.some(({ bfd }) => bfd !== undefined));
}
