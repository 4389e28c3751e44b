import { isDeepStrictEqual } from 'node:util';
import type { MetricsConfig } from '../../config/sections/metrics.js';
import type { Log } from '../../util/log.js';
import type { MetricSource } from './collect.js';
import type { MetricsServer } from './server.js';

/** Serves metrics while they are configured. Until then prom-client is not loaded, and takes no memory. */
export class MetricsEndpoint {
  private running: { readonly config: MetricsConfig; readonly server: MetricsServer } | undefined;

  constructor(
    private readonly source: MetricSource,
    private readonly log: Log,
  ) {}

  async configure(config: MetricsConfig | undefined): Promise<void> {
    if (isDeepStrictEqual(config, this.running?.config)) return;
    this.close();
    if (!config) return;
    const { MetricsServer } = await import('./server.js');
    const server = new MetricsServer(config, this.source, this.log);
    await server.listen();
    this.running = { config, server };
  }

  close(): void {
    this.running?.server.close();
    this.running = undefined;
  }
}
