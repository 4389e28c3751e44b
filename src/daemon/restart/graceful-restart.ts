// Graceful restart: the data plane keeps forwarding by the adopted state while the protocols relearn it, in stages.
// Each stage ends by removing the state that is still stale.
import { setTimeout as delay } from 'node:timers/promises';
import type { Log } from '../../util/log.js';
import { Listeners } from '../../util/listeners.js';

/** `igp`: the IGP has its LSDB. `routes`: BGP has its routes too. `flows`: the overlays know all receivers. */
export const STAGES = ['igp', 'routes', 'flows'] as const;
export type Stage = (typeof STAGES)[number];

/** How long a receiver has to refresh its join: the 10 s that hosts and PIM routers may take, and a margin. */
export const RECEIVER_REFRESH_MS = 11_000;
/** How long neighbours are asked to wait for the next daemon, in a planned restart. */
export const GRACE_PERIOD_MS = 60_000;
const MAX_DEFERRAL_MS = 120_000;
const POLL_MS = 20;

export interface GracefulRestartSteps {
  /** Whether every receiver of the adopted flows has been relearnt. */
  isConfirmed(): boolean;
  /** Resolves once the maps have what the stage learnt, and its stale state is removed. */
  finish(stage: Stage): Promise<void>;
}

export class GracefulRestart {
  private readonly pending: Map<Stage, { holders: Set<{ name: string }>; ended: Listeners }>;

  constructor(
    isRestart: boolean,
    private readonly log: Log,
  ) {
    const stages = isRestart ? STAGES : [];
    this.pending = new Map(stages.map((stage) => [stage, { holders: new Set(), ended: new Listeners() }]));
  }

  isPending(stage: Stage): boolean {
    return this.pending.has(stage);
  }

  /** Keeps a stage, and so the later ones, from ending until the returned function is called. */
  hold(stage: Stage, name: string): () => void {
    const holder = { name };
    const holders = this.pending.get(stage)?.holders.add(holder);
    return () => holders?.delete(holder);
  }

  /** Calls back when a pending stage ends. Returns a function that unsubscribes. */
  after(stage: Stage, listener: () => void): () => void {
    return this.pending.get(stage)?.ended.add(listener) ?? ((): void => undefined);
  }

  /** To be called once the services have started, and so have placed their holds. */
  async run(steps: GracefulRestartSteps, signal: AbortSignal): Promise<void> {
    const deadline = performance.now() + MAX_DEFERRAL_MS;
    for (const [stage, { holders, ended }] of this.pending) {
      const confirmBy = stage === 'flows' ? performance.now() + RECEIVER_REFRESH_MS : 0;
      const isDone = (): boolean =>
        holders.size === 0 && (performance.now() >= confirmBy || steps.isConfirmed());
      while (!isDone() && performance.now() < Math.max(deadline, confirmBy)) {
        await delay(POLL_MS, undefined, { signal });
      }
      const late = Array.from(holders, ({ name }) => name);
      if (late.length > 0) this.log.warn({ protocols: late }, 'gave up waiting for the neighbours');
      await steps.finish(stage);
      signal.throwIfAborted();
      this.pending.delete(stage);
      ended.call();
    }
  }
}
