// What `bierctl doctor` says of the listed routers.
import { isRfc8296 } from '../../bier/header.js';
import type { BierConfig, ListedRouter } from '../../config/types.js';
import { lookupOf } from '../../linux/fib-match.js';
import { type Interface, listAddresses } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import { RouteLookups } from '../../linux/route-lookups.js';
import type { Address } from '../../net/address.js';
import { lookupsThrough } from '../../rib/route-follower.js';
import { describeRouter } from '../../underlay/listed/list.js';
import type { RouterRow } from '../../underlay/listed/views.js';
import { type Finding, note, orOk, warning } from './finding.js';

const CHECK = 'routers';

/** Spines that share an AS have no route to each other, and need none (RFC 7938 §5.2.1). */
const levelFor = ({ bfrId }: { readonly bfrId?: number }): typeof warning =>
  bfrId === undefined ? note : warning;

/** From the kernel's routes alone. A running daemon knows more of the prefixes, and reports on those itself. */
export function checkListedRoutes(
  netlink: Netlink,
  { prefix: own, subDomains, interfaces: core }: BierConfig,
  interfaces: readonly Interface[],
  isRunning: boolean,
): Finding[] {
  const lookups = new RouteLookups(netlink);
  const hasList = subDomains.some(({ routers }) => routers.length > 0);
  if (!hasList) return [];
  const hasPrefix = listAddresses(netlink).some(({ address }) => address === own);
  const kinds = lookupsThrough(interfaces, core, hasPrefix ? own : undefined);
  const exitsOf = (address: Address): string[] =>
    lookups
      .lookUp(kinds.map((options) => lookupOf(address, options)))
      .flatMap(({ outcome }) => outcome.paths ?? [])
      .flatMap(({ ifindex }) => interfaces.find((each) => each.ifindex === ifindex)?.name ?? []);
  const check = (router: ListedRouter, address: Address | undefined): Finding | [] => {
    const [name, exits] = [describeRouter(router), exitsOf(router.prefix)];
    if (exits.some((exit) => core.includes(exit))) {
      if (address === undefined || exitsOf(address).some((exit) => core.includes(exit))) return [];
      const message = `${name}: its BIER address ${address} has no route through a core port, which any tunnel to it would need`;
      return warning(CHECK, message, `have the unicast routing carry ${address}`);
    }
    if (isRunning) return [];
    if (exits.length === 0)
      return levelFor(router)(
        CHECK,
        `${name}: the kernel has no route to its prefix`,
        `have the unicast routing carry ${router.prefix}`,
      );
    return warning(
      CHECK,
      `${name}: its route leaves by ${exits[0]}, which is no core port`,
      `add ${exits[0]} to bier.interfaces`,
    );
  };
  const found = subDomains.flatMap(({ routers, encapsulation }) =>
    routers.flatMap((router) =>
      router.prefix === own ? [] : check(router, isRfc8296(encapsulation) ? undefined : router.address),
    ),
  );
  return isRunning ? found : orOk(found, CHECK, 'each has a route');
}

export function checkListedRouters(rows: readonly RouterRow[], port: number, stranger?: Address): Finding[] {
  const found = rows.flatMap((row): Finding | [] => {
    const name = describeRouter(row);
    if (row.problem !== undefined)
      return (row.state === 'silent' ? levelFor(row) : warning)(
        CHECK,
        `${name}: ${row.problem}`,
        row.remedy ?? '',
      );
    if (row.hasSameList === false)
      return warning(CHECK, `${name} has another list of routers`, 'give every router the same list');
    if (row.hasSentHellos) return [];
    const message = `${name} has sent no hello, so its failure may go unnoticed`;
    return note(
      CHECK,
      message,
      `start bierd there with this router in its list, and let UDP port ${port} through both ways`,
    );
  });
  if (stranger !== undefined)
    found.push(
      warning(CHECK, `${stranger} sends hellos, and is not listed here`, 'give every router the same list'),
    );
  return orOk(found, CHECK, 'each is up, and has the same list');
}
