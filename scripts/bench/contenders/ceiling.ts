// Redirect or broadcast with no BIER work.
import { type Program, swapXdp } from '../../../src/linux/libbpf.js';
import type { Network } from '../network.js';
import { loadBroadcast, loadSpread } from '../programs.js';
import type { Workload } from '../workload.js';
import type { Contender } from './contender.js';

function bare(network: Network, load: (ifindexes: number[]) => Program): Contender {
  let attached: Program | undefined;
  return {
    sinkHook: 'xdp',
    speaksBier: false,
    select(neighbors) {
      network.inside(() => {
        const program = load(neighbors.map(({ port }) => network.ifindex(port)));
        swapXdp(network.ifindex(network.input), attached, program);
        attached = program;
      });
    },
  };
}

/** The upper bound for XDP replication. */
export function ceiling(network: Network, { shape: { cpus } }: Workload): Contender {
  return bare(network, (ifindexes) => (cpus ? loadSpread(ifindexes, cpus) : loadBroadcast(ifindexes)));
}

/** The upper bound for XDP replication with a per-copy program that writes to every copy. */
export function touch(network: Network): Contender {
  return bare(network, (ifindexes) => loadBroadcast(ifindexes, { perCopy: 'touch' }));
}
