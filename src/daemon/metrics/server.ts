import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { MetricsConfig } from '../../config/sections/metrics.js';
import { messageOf, OperatorError } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { collect, type MetricSource } from './collect.js';

const MAX_CLIENTS = 32;
const IDLE_MS = 10_000;

interface Answer {
  readonly status: number;
  readonly body: string;
  readonly type?: string;
}

export class MetricsServer {
  private readonly server = createServer(
    { requestTimeout: IDLE_MS, connectionsCheckingInterval: IDLE_MS },
    (request, response) => void this.serve(request, response),
  );
  /** Scrapes that overlap share one reading. */
  private scraping: Promise<Answer> | undefined;

  constructor(
    private readonly config: MetricsConfig,
    private readonly source: MetricSource,
    private readonly log: Log,
  ) {}

  async listen(): Promise<void> {
    const { address, port } = this.config;
    this.server.maxConnections = MAX_CLIENTS;
    this.server.setTimeout(IDLE_MS).listen(port, address);
    await once(this.server, 'listening').catch((error: unknown) => {
      throw new OperatorError(
        `cannot serve metrics (${messageOf(error)}); change metrics.address or metrics.port`,
      );
    });
    this.server.on('error', (error) => this.log.warn({ error: error.message }, 'cannot accept a scrape'));
    this.log.info({ address, port }, 'serving metrics');
  }

  close(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { status, body, type = 'text/plain' } = await this.answer(request);
    const headers = { 'content-type': type, 'x-content-type-options': 'nosniff', allow: 'GET, HEAD' };
    response.writeHead(status, headers).end(body);
  }

  private answer({ method, url = '' }: IncomingMessage): Answer | Promise<Answer> {
    if (url.split('?')[0] !== '/metrics') return { status: 404, body: 'The metrics are at /metrics.\n' };
    if (method !== 'GET' && method !== 'HEAD') return { status: 405, body: 'Use GET.\n' };
    return (this.scraping ??= this.scrape().finally(() => (this.scraping = undefined)));
  }

  private async scrape(): Promise<Answer> {
    try {
      const exposition = await collect(this.source, this.config.maxFlows);
      return { status: 200, body: await exposition.text(), type: exposition.contentType };
    } catch (error) {
      if (error instanceof OperatorError) return { status: 503, body: `${error.message}\n` };
      this.log.error({ err: error }, 'cannot collect the metrics');
      return { status: 500, body: 'See the log of bierd.\n' };
    }
  }
}
