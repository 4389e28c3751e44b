import { Counter, Gauge, Registry } from 'prom-client';
import { printable } from '../../util/text.js';

/** The network decides how many neighbours there are, and what they are called. */
export const MAX_SERIES = 4096;
const MAX_LABEL_CHARACTERS = 64;

export type Labels = Readonly<Record<string, string | number | undefined>>;

/** Metrics with the same labels, from the same rows. A name that ends in `_total` is a counter. */
export type Metrics<Row> = Readonly<Record<string, readonly [help: string, value: (row: Row) => number]>>;

function plain(labels: Labels): Record<string, string> {
  return Object.fromEntries(
    Object.entries(labels).map(([name, value = '']) => {
      return [name, [...printable(String(value))].slice(0, MAX_LABEL_CHARACTERS).join('')];
    }),
  );
}

/** The answer to one scrape. Nothing is kept for the next, so what has gone leaves no series behind. */
export class Exposition {
  private readonly registry = new Registry();
  private readonly omitted = new Gauge({
    name: 'bierd_series_omitted',
    help: 'Series that this scrape leaves out, at the limit of their metric.',
    registers: [this.registry],
  });

  get contentType(): string {
    return this.registry.contentType;
  }

  /** Rows with equal labels are added up. */
  add<Row>(rows: Iterable<Row>, labelsOf: (row: Row) => Labels, metrics: Metrics<Row>): void {
    const columns = Object.entries(metrics);
    const series = new Map<string, { labels: Labels; sums: number[] }>();
    for (const row of rows) {
      const labels = labelsOf(row);
      const key = JSON.stringify(labels);
      const sums = series.get(key)?.sums;
      series.set(key, {
        labels,
        sums: columns.map(([, [, value]], index) => value(row) + (sums?.[index] ?? 0)),
      });
    }
    const kept = [...series.values()]
      .slice(0, MAX_SERIES)
      .map(({ labels, sums }) => ({ labels: plain(labels), sums }));
    this.omitted.inc((series.size - kept.length) * columns.length);
    if (!kept[0]) return;
    const labelNames = Object.keys(kept[0].labels);
    columns.forEach(([name, [help]], index) => {
      const options = { name, help, labelNames, registers: [this.registry] };
      const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
      for (const { labels, sums } of kept) metric.inc(labels, sums[index]);
    });
  }

  /** Prometheus's text format. */
  text(): Promise<string> {
    return this.registry.metrics();
  }
}
