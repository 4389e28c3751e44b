import { attachmentsOf, type LabLink, type LabPort } from './topology.js';

export interface Hop {
  readonly from: LabPort;
  readonly to: LabPort;
  readonly metric: number;
}

/** Shortest paths over some links. Metrics are the same both ways. */
export class ShortestPaths {
  private readonly hops = new Map<string, Hop[]>();
  private readonly distances = new Map<string, Map<string, number>>();

  constructor(private readonly links: readonly LabLink[]) {}

  /** The first hops of all shortest paths to the nearest of `targets`; none if there is no path. */
  firstHops(node: string, targets: readonly string[]): Hop[] {
    const distances = this.distancesTo(targets);
    const distance = distances.get(node);
    return this.hopsFrom(node).filter(
      ({ to, metric }) => (distances.get(to.node) ?? NaN) + metric === distance,
    );
  }

  private hopsFrom(node: string): Hop[] {
    const hops =
      this.hops.get(node) ??
      attachmentsOf(this.links, node).flatMap(({ link: { ports, metric }, port: from }) =>
        ports.filter((to) => to !== from).map((to) => ({ from, to, metric })),
      );
    this.hops.set(node, hops);
    return hops;
  }

  private distancesTo(targets: readonly string[]): Map<string, number> {
    const known = this.distances.get(targets.join());
    if (known) return known;
    const distances = new Map(targets.map((target) => [target, 0]));
    // The loop also visits what it appends, until no distance improves.
    const queue = [...distances];
    for (const [node, distance] of queue) {
      for (const { to, metric } of this.hopsFrom(node)) {
        if (distance + metric >= (distances.get(to.node) ?? Infinity)) continue;
        distances.set(to.node, distance + metric);
        queue.push([to.node, distance + metric]);
      }
    }
    this.distances.set(targets.join(), distances);
    return distances;
  }
}
