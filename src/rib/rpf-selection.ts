// From a kernel table to an instance's RPF routes. Pure.
import type { TableRoute } from '../linux/route-tables.js';
import type { Path } from '../linux/routes.js';
import { type Address, compareAddresses, hostPrefix, isLinkLocal, isMulticast } from '../net/address.js';

export type PortKind =
  /** An access port of the instance. */
  | { readonly kind: 'own'; readonly name: string; readonly up: boolean }
  | { readonly kind: 'core' }
  /** A port or host interface of another instance. */
  | { readonly kind: 'foreign' };

export interface Selected {
  readonly route: TableRoute;
  /** Absent if the route leads elsewhere. */
  readonly port?: string;
  readonly nextHop?: Address;
}

export interface TableView {
  /** By RouteMessage.bits, and then by metric. */
  readonly routes: ReadonlyMap<string, readonly TableRoute[]>;
  pathsOf(route: TableRoute): readonly Path[] | undefined;
  /** Undefined for an interface that is no port. */
  portAt(ifindex: number): PortKind | undefined;
}

/** Routers on the same links must choose alike, so the highest gateway wins (RFC 2991 §5), and then the name. */
function isBetter(a: Selected, b: Selected | undefined): boolean {
  if (!b) return true;
  if (a.nextHop === b.nextHop) return (a.port ?? '') < (b.port ?? '');
  return !a.nextHop || (b.nextHop !== undefined && compareAddresses(a.nextHop, b.nextHop) > 0);
}

/** Undefined if the route says nothing about the instance's sources. */
function judge(route: TableRoute, view: TableView): Selected | undefined {
  const paths = view.pathsOf(route);
  if (!paths) return undefined;
  let best: Selected | undefined;
  let leadsElsewhere = paths.length === 0;
  for (const { ifindex, gateway } of paths) {
    const port = view.portAt(ifindex);
    // A router that is nearer to the source brings its traffic, and this one would bring it a second time.
    if (port?.kind === 'core') return { route };
    leadsElsewhere ||= !port;
    // Instances may have the same addresses, so another's routes hide nothing.
    if (port?.kind !== 'own' || !port.up) continue;
    const isItself = gateway === route.prefix.address && route.prefix.length === hostPrefix(gateway).length;
    const choice = { route, port: port.name, nextHop: isItself ? undefined : gateway };
    if (isBetter(choice, best)) best = choice;
  }
  return best ?? (leadsElsewhere ? { route } : undefined);
}

function bestOf(routes: readonly TableRoute[], view: TableView): Selected | undefined {
  for (const route of routes) {
    const selected = judge(route, view);
    if (selected) return selected;
  }
  return undefined;
}

/** The routes through the instance's ports, and those within them that lead elsewhere. */
export function selectRpfRoutes(view: TableView): Selected[] {
  const byPrefix = new Map<string, Selected>();
  const [lengths, localLengths] = [new Set<number>(), new Set<number>()];
  for (const [bits, routes] of view.routes) {
    const selected = bestOf(routes, view);
    if (!selected) continue;
    const { address } = selected.route.prefix;
    if (isLinkLocal(address) || isMulticast(address)) continue;
    byPrefix.set(bits, selected);
    lengths.add(bits.length);
    if (selected.port !== undefined) localLengths.add(bits.length);
  }
  const shortestLocal = Math.min(...localLengths);
  const parentLengths = [...lengths].filter((length) => length >= shortestLocal).sort((a, b) => b - a);
  const isWithinLocal = (bits: string): boolean => {
    for (const length of parentLengths) {
      const parent = length < bits.length && byPrefix.get(bits.slice(0, length));
      if (parent) return parent.port !== undefined;
    }
    return false;
  };
  const wanted: Selected[] = [];
  for (const [bits, each] of byPrefix) if (each.port !== undefined || isWithinLocal(bits)) wanted.push(each);
  return wanted;
}
