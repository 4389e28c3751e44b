// The hook that bierd has given each port, as the kernel sees it.
import { OperatorError } from '../../../src/util/errors.js';
import type { PortHooks } from '../figures.js';
import type { Network } from '../network.js';
import type { Shape } from '../workload.js';

/** A port without an XDP program is on tc. Throws if a hook is not the one that `mode` demands. */
export function hooksOf(network: Network, mode: Shape['mode']): PortHooks {
  const devices = [network.input, ...network.neighbors.map(({ port, bridge }) => bridge ?? port)];
  const hooks = devices.map((name) => [name, network.device(name).xdpProgramId ? 'xdp' : 'tc'] as const);
  const stray = hooks.find(([, hook]) => mode !== 'auto' && hook !== mode);
  if (stray) throw new OperatorError(`bierd has ${stray[0]} on ${stray[1]} in mode ${mode}`);
  return Object.fromEntries(hooks);
}
