// FRR's isisd in the place of bierd, with the same database and the same changes.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { nodePaths } from '../../../src/lab/places.js';
import { spawnInNode } from '../../../src/lab/processes.js';
import { OperatorError } from '../../../src/util/errors.js';
import { Testbed } from '../overlay/testbed.js';
import { Domain, MEASURED, NEIGHBORS, prefixOf, systemIdOf } from './domain.js';
import { Neighbor, starLab } from './neighbor.js';

const PROGRAMS = '/usr/lib/frr';
/** As many LSPs as isisd's socket buffer holds. */
const LSPS_PER_BURST = 50;
/** Asking more often would take CPU time from the SPF that is timed. */
const POLL_MS = 500;
const MAX_OUTPUT_BYTES = 64 << 20;

const run = (tool: string, args: readonly string[]): Promise<{ stdout: string }> =>
  promisify(execFile)(tool, args, { maxBuffer: MAX_OUTPUT_BYTES });

const portConfig = (router: number): string => `
interface to-r${router}
 ipv6 router isis bench
 isis network point-to-point
 isis hello-interval 1
 isis psnp-interval 1`;

const ISISD_CONFIG = `
router isis bench
 is-type level-2-only
 lsp-gen-interval 1
 spf-interval 1
 net 49.0001.${systemIdOf(MEASURED)}.00
${NEIGHBORS.map(portConfig).join('')}
`;

class Frr {
  private readonly directory: string;

  constructor(private readonly testbed: Testbed) {
    this.directory = join(nodePaths(testbed.plan.name, 'measured').directory, 'frr');
  }

  /** The daemons end with the lab. */
  async start(): Promise<void> {
    mkdirSync(this.directory);
    await run('chown', ['frr:frr', this.directory]);
    writeFileSync(this.file('vtysh.conf'), '');
    for (const [daemon, config] of Object.entries({ zebra: '', isisd: ISISD_CONFIG })) {
      const [file, zserv] = [this.file(`${daemon}.conf`), this.file('zserv.api')];
      writeFileSync(file, config, { mode: 0o644 });
      const args = ['-P', '0', '-f', file, '-i', this.file(`${daemon}.pid`), '-z', zserv];
      args.push('--vty_socket', this.directory);
      spawnInNode(this.testbed.plan.name, 'measured', join(PROGRAMS, daemon), args, 'ignore').unref();
      await this.testbed.until(`${daemon} has not started`, () =>
        [zserv, this.file(`${daemon}.vty`)].every((path) => existsSync(path)),
      );
    }
  }

  /** Waits until SPF has run more than `runs` times and no run is pending. The duration is FRR's own, for IPv6. */
  async spfAfter(runs: number): Promise<{ runs: number; ms: number }> {
    let last = { runs, ms: NaN };
    await this.testbed.until('FRR has not run SPF', async () => {
      await sleep(POLL_MS);
      const summary = await this.show('isis summary');
      const [, usec, count] =
        /IPv6 route computation:.*?duration *: (\d+) usec.*?count *: (\d+)/s.exec(summary) ?? [];
      last = { runs: Number(count), ms: Number(usec) / 1000 };
      return last.runs > runs && !summary.includes('(pending)');
    });
    return last;
  }

  async hasRoutesTo(routers: readonly number[]): Promise<boolean> {
    const prefixes = new Set((await this.show('isis route')).match(/\S+(?=\/128)/g));
    return routers.every((router) => prefixes.has(prefixOf(router)));
  }

  private async show(what: string): Promise<string> {
    const { directory } = this;
    return (await run('vtysh', ['--vty_socket', directory, '--config_dir', directory, '-c', `show ${what}`]))
      .stdout;
  }

  private file(name: string): string {
    return join(this.directory, name);
  }
}

/** The milliseconds of SPF after each change. */
export function measureFrr(routers: number, count: number, signal: AbortSignal): Promise<number[]> {
  if (!existsSync(join(PROGRAMS, 'isisd')))
    throw new OperatorError('the isis section needs FRR; install frr');
  const domain = new Domain(routers);
  return Testbed.run(starLab(), signal, async (testbed) => {
    const frr = new Frr(testbed);
    const [feeder] = await Neighbor.meet(testbed, () => frr.start());
    await feeder.flood(domain.lsps(), LSPS_PER_BURST, signal);
    const all = [...domain.firstHops().keys()];
    let runs = 0;
    do ({ runs } = await frr.spfAfter(runs));
    while (!(await frr.hasRoutesTo(all)));
    const times: number[] = [];
    while (times.length < count) {
      await feeder.flood([domain.change()], LSPS_PER_BURST, signal);
      const spf = await frr.spfAfter(runs);
      runs = spf.runs;
      times.push(spf.ms);
    }
    return times;
  });
}
