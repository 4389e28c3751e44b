// FRR's isisd in the place of bierd, with the same database and the same changes.
import { setTimeout as sleep } from 'node:timers/promises';
import { FrrRouter, requireFrr } from '../../../src/lab/frr/daemons.js';
import { Testbed } from '../overlay/testbed.js';
import { Domain, MEASURED, NEIGHBORS, prefixOf, systemIdOf } from './domain.js';
import { Neighbor, starLab } from './neighbor.js';

/** As many LSPs as isisd's socket buffer holds. */
const LSPS_PER_BURST = 50;
/** Asking more often would take CPU time from the SPF that is timed. */
const POLL_MS = 500;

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
  private readonly router: FrrRouter;

  constructor(private readonly testbed: Testbed) {
    this.router = new FrrRouter(testbed.plan.name, 'measured');
  }

  /** The daemons end with the lab. */
  start(): Promise<void> {
    return this.router.boot(ISISD_CONFIG);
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

  private show(what: string): Promise<string> {
    return this.router.run(`show ${what}`);
  }
}

/** The milliseconds of SPF after each change. */
export function measureFrr(routers: number, count: number, signal: AbortSignal): Promise<number[]> {
  requireFrr(ISISD_CONFIG);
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
