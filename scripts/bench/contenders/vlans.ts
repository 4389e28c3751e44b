// bierd's data plane with each neighbour on a VLAN, run by vlan-router.ts.
import type { Writable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { OperatorError } from '../../../src/util/errors.js';
import type { PortHooks } from '../figures.js';
import type { Network } from '../network.js';
import { ROUTER } from '../traffic.js';
import { Child } from './child.js';
import type { Contender } from './contender.js';
import { hooksOf } from './hooks.js';

export class OnVlans implements Contender {
  readonly sinkHook = 'xdp';
  readonly speaksBier = true;
  private readonly router: Child;
  private requests: Writable | null = null;

  constructor(private readonly network: Network) {
    this.router = new Child(network);
  }

  hooks(): PortHooks {
    return hooksOf(this.network, 'xdp');
  }

  async start(signal: AbortSignal): Promise<void> {
    const { input, neighbors } = this.network;
    await this.network.ip([`link set ${input} address ${ROUTER.mac}`]);
    const script = fileURLToPath(new URL('vlan-router.js', import.meta.url));
    this.requests = (await this.router.start([script, input, JSON.stringify(neighbors)])).stdin;
    // A router that has ended is reported with its log.
    this.requests?.on('error', () => undefined);
    await this.coldPackets(signal);
  }

  async coldPackets(signal?: AbortSignal): Promise<number> {
    const from = this.router.log.length;
    const answer = (): string | undefined => /^(\d+)\n/m.exec(this.router.log.slice(from))?.[1];
    this.requests?.write('\n');
    if (!(await this.router.becomes(() => answer() !== undefined, signal)))
      throw new OperatorError(`the data plane does not forward on VLANs\n${this.router.log.trim()}`);
    return Number(answer());
  }

  stop(): Promise<void> {
    return this.router.stop();
  }
}
