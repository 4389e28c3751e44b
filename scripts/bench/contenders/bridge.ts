// A Linux bridge that floods, with only the ports that get a copy, and without learning, snooping or netfilter.
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { hasCode } from '../../../src/util/errors.js';
import type { Network } from '../network.js';
import type { Contender } from './contender.js';

function bypassNetfilter(): void {
  try {
    writeSysctl('net/bridge/bridge-nf-call-ip6tables', 0);
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error; // br_netfilter is not loaded.
  }
}

export function bridge(network: Network): Contender {
  return {
    sinkHook: 'tc',
    speaksBier: false,
    async start() {
      await network.ip([
        'link add flood up type bridge mcast_snooping 0',
        `link set ${network.input} master flood`,
        `link set ${network.input} type bridge_slave learning off`,
      ]);
      network.inside(bypassNetfilter);
    },
    select: (neighbors) =>
      network.ip(
        network.neighbors.map(
          (each) => `link set ${each.port} ${neighbors.includes(each) ? 'master flood' : 'nomaster'}`,
        ),
      ),
  };
}
