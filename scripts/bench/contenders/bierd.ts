// A real bierd process, started from a configuration file.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { dump } from 'js-yaml';
import { request } from '../../../src/control/client.js';
import { packageFile } from '../../../src/util/package-file.js';
import { setOffload } from '../../../src/linux/ethtool.js';
import type { Address, Mac } from '../../../src/net/address.js';
import { OperatorError } from '../../../src/util/errors.js';
import { descriptorsOf } from '../descriptors.js';
import type { PortHooks } from '../figures.js';
import type { Network } from '../network.js';
import type { SinkHook } from '../sinks.js';
import { interfaceOf, ROUTER, TUNNEL_ENDS, UPSTREAM } from '../traffic.js';
import type { Workload } from '../workload.js';
import { Child } from './child.js';
import { type Contender, Unsupported } from './contender.js';
import { hooksOf } from './hooks.js';
import { OnVlans } from './vlans.js';

const GATEWAYS = { 4: '203.0.113.1', 6: 'fe80::1' };

class Bierd implements Contender {
  readonly speaksBier = true;
  private readonly directory = mkdtempSync(join(tmpdir(), 'bierd-bench-'));
  private readonly stateDir = join(this.directory, 'state');
  private readonly daemon: Child;

  constructor(
    private readonly network: Network,
    private readonly workload: Workload,
  ) {
    this.daemon = new Child(network);
  }

  get pid(): number {
    return this.daemon.pid;
  }

  get sinkHook(): SinkHook {
    return this.hooks()[this.network.input] ?? 'xdp';
  }

  hooks(): PortHooks {
    return hooksOf(this.network, this.workload.shape.mode);
  }

  async start(signal: AbortSignal): Promise<void> {
    await this.network.ip([
      `link set ${this.network.input} address ${ROUTER.mac}`,
      ...this.network.neighbors.flatMap((each) => this.routeTo(each.address, each.mac, interfaceOf(each))),
      ...this.routeUpstream(),
    ]);
    if (this.workload.shape.mode === 'auto') this.openFarEndsToXdp();
    await this.launch();
    if (await this.daemon.becomes(() => this.isReady().catch(() => false), signal)) return;
    const log = this.daemon.log.trim();
    // Some kernels cannot spread a queue safely.
    const refusal = /dataplane\.cpus.*/.exec(log)?.[0];
    if (refusal && this.daemon.hasEnded()) throw new Unsupported(refusal);
    throw new OperatorError(`bierd did not start to forward\n${log}`);
  }

  async coldPackets(): Promise<number> {
    const counters = await request<Record<string, number>>(this.stateDir, 'show counters');
    const misses = counters['replication-set-miss'];
    if (misses === undefined) throw new Error('bierd has no counter replication-set-miss');
    return misses;
  }

  programNanoseconds(): number {
    const timeOf = (info: string): number => Number(/^run_time_ns:\s*(\d+)/m.exec(info)?.[1] ?? 0);
    return descriptorsOf(this.pid).reduce((sum, info) => sum + timeOf(info), 0);
  }

  async stop(): Promise<void> {
    await this.daemon.stop();
    rmSync(this.directory, { recursive: true, force: true });
  }

  /** A neighbour that is to get a tunnel is behind a gateway, which has its MAC. */
  private routeTo(address: Address, mac: Mac, device: string): string[] {
    const { tunnel } = this.workload.shape;
    const gateway = tunnel ? GATEWAYS[tunnel] : address;
    return [
      `route add ${address} dev ${device}${tunnel ? ` via ${gateway} onlink` : ''}`,
      `neighbor add ${gateway} lladdr ${mac} dev ${device} nud permanent`,
    ];
  }

  /** Only a neighbour may send through a tunnel. At the ingress the input is no core port. */
  private routeUpstream(): string[] {
    const { tunnel, role } = this.workload.shape;
    if (!tunnel || role === 'ingress') return [];
    return this.routeTo(TUNNEL_ENDS[tunnel].upstream, UPSTREAM.mac, this.network.input);
  }

  /** `auto` avoids XDP on a veth whose far end has neither GRO nor a program, and the sinks' programs come later. */
  private openFarEndsToXdp(): void {
    const ends = ['wire', ...this.network.neighbors.map(({ sink }) => sink)];
    this.network.inside(() => ends.forEach((end) => setOffload(end, 'gro', true)));
  }

  private async launch(): Promise<void> {
    const file = join(this.directory, 'bierd.yaml');
    writeFileSync(file, dump(this.workload.configuration(this.network.input), { noRefs: true }));
    await this.daemon.start([packageFile('bin/bierd.js'), '--config', file, '--state-dir', this.stateDir]);
  }

  private async isReady(): Promise<boolean> {
    const status = await request<{ forwarding: boolean; unresolvedNeighbors: number }>(
      this.stateDir,
      'status',
    );
    return status.forwarding && status.unresolvedNeighbors === 0;
  }
}

export function bierd(network: Network, workload: Workload): Contender {
  return workload.shape.wiring === 'vlans' ? new OnVlans(network) : new Bierd(network, workload);
}
