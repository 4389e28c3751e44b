// Redirect or broadcast with no BIER work.
import { type Program, swapXdp } from '../../../src/linux/libbpf.js';
import type { Network } from '../network.js';
import { loadBroadcast } from '../programs.js';
import type { Contender } from './contender.js';

function bare(network: Network, perCopy?: 'touch'): Contender {
  let attached: Program | undefined;
  return {
    sinkHook: 'xdp',
    speaksBier: false,
    select(neighbors) {
      network.inside(() => {
        const program = loadBroadcast(
          neighbors.map(({ port }) => network.ifindex(port)),
          { perCopy },
        );
        swapXdp(network.ifindex(network.input), attached, program);
        attached = program;
      });
    },
  };
}

/** The upper bound for XDP replication. */
export function ceiling(network: Network): Contender {
  return bare(network);
}

/** The upper bound for XDP replication with a per-copy program that writes to every copy. */
export function touch(network: Network): Contender {
  return bare(network, 'touch');
}
