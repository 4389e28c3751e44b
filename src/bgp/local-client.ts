import { isDeepStrictEqual } from 'node:util';
import type { Address } from '../net/address.js';
import { Alarm } from '../net/alarm.js';
import type { BgpClient, Destination, Rewrite, Route } from './client.js';
import type { Core } from './core.js';
import type { BgpFamily } from './families.js';
import { nlriKey, type Nlri } from './nlri.js';
import type { Entry, Source, Table } from './table.js';

/** Destinations told per turn of the event loop. */
const BATCH = 512;

function destinationOf({ nlri, paths }: Entry): Destination {
  return { nlri: paths[0]?.nlri ?? nlri, paths };
}

/** Tells a listener of changes later, and once for several to one destination. */
class Watch {
  private readonly pending = new Map<string, Entry>();
  private readonly alarm: Alarm;

  constructor(
    core: Core,
    private readonly table: Table,
    private readonly listener: (destination: Destination) => void,
  ) {
    this.alarm = new Alarm(core.clock, () => this.deliver());
    table.listeners.add(this.changed);
    this.replay();
  }

  replay(): void {
    for (const entry of this.table.entries.values()) if (entry.paths.length > 0) this.changed(entry);
  }

  close(): void {
    this.table.listeners.delete(this.changed);
    this.pending.clear();
    this.alarm.cancel();
  }

  private readonly changed = (entry: Entry): void => {
    this.pending.set(entry.key, entry);
    if (this.alarm.deadline === Infinity) this.alarm.ringWithin(0);
  };

  private deliver(): void {
    let budget = BATCH;
    for (const [key, entry] of this.pending) {
      if (budget-- === 0) return this.alarm.ringWithin(0);
      this.pending.delete(key);
      this.listener(destinationOf(entry));
    }
  }
}

export interface ClientOwner {
  rewritesChanged(): void;
  closed(): void;
}

function routeKey(family: BgpFamily, nlri: Nlri): string {
  return `${family} ${nlriKey(nlri)}`;
}

export class LocalClient implements BgpClient {
  private readonly source: Source = { received: 0, accepted: 0 };
  private readonly routes = new Map<string, Route>();
  private readonly watches: Watch[] = [];

  constructor(
    private readonly core: Core,
    private readonly owner: ClientOwner,
  ) {}

  originate(route: Route): void {
    const key = routeKey(route.family, route.nlri);
    if (isDeepStrictEqual(this.routes.get(key), route)) return;
    this.offer(route);
    this.routes.set(key, route);
  }

  withdraw(family: BgpFamily, nlri: Nlri): void {
    this.routes.delete(routeKey(family, nlri));
    this.core.tables[family].remove(this.source, nlriKey(nlri));
  }

  originateOnly(routes: Iterable<Route>): void {
    const wanted = new Map(Array.from(routes, (route) => [routeKey(route.family, route.nlri), route]));
    for (const [key, { family, nlri }] of this.routes) if (!wanted.has(key)) this.withdraw(family, nlri);
    for (const route of wanted.values()) this.originate(route);
  }

  covering(family: BgpFamily, address: Address): Destination[] {
    return this.core.tables[family].covering(address).map(destinationOf);
  }

  watch(family: BgpFamily, listener: (destination: Destination) => void): void {
    this.watches.push(new Watch(this.core, this.core.tables[family], listener));
  }

  replay(): void {
    for (const watch of this.watches) watch.replay();
  }

  setRewrite(rewrite: Rewrite): void {
    this.core.rewrites.set(this, rewrite);
    this.owner.rewritesChanged();
  }

  close(): void {
    for (const watch of this.watches.splice(0)) watch.close();
    this.originateOnly([]);
    if (this.core.rewrites.delete(this)) this.owner.rewritesChanged();
    this.owner.closed();
  }

  /** For new code points. */
  encodeAgain(): void {
    for (const route of this.routes.values()) this.offer(route);
  }

  private offer({ family, nlri, ...route }: Route): void {
    const { carried, tables } = this.core;
    const attributes = carried.change({ carried: [] }, route.attributes);
    const internal = route.internal && carried.change(attributes, route.internal);
    tables[family].put({
      source: this.source,
      nlri,
      received: attributes,
      attributes,
      internal,
      accepted: true,
    });
  }
}
