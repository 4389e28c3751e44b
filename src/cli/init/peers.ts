// The peers of `bierctl init`, and the list of routers that every machine makes of them.
import { LIMITS } from '../../bier/limits.js';
import * as field from '../../config/fields.js';
import { decodeText, readBytes } from '../../config/file.js';
import { validate } from '../../config/issues.js';
import { quote } from '../../config/problems.js';
import { type Address, compareAddresses, familyOf } from '../../net/address.js';
import { OperatorError } from '../../util/errors.js';
import type { z } from 'zod';

export interface Peer {
  readonly prefix: Address;
  readonly bfrId?: number;
  readonly name?: string;
}

export type Router = Peer & { readonly bfrId: number };

/** As in the configuration. `where` begins the message. */
export function readValue<T>(schema: z.ZodType<T>, text: string, where: string): T {
  const result = validate(schema, text);
  if (result.problems) throw new OperatorError(`${where}: ${result.problems[0]?.message}`);
  return result.value;
}

/** `[NAME=]ADDRESS[=BFR-ID]`. */
function parsePeer(word: string, place: string): Peer {
  const where = `${place}peer ${quote(word)}`;
  const parts = word.split('=');
  const [first = ''] = parts;
  const hasName = parts.length === 3 || (parts.length === 2 && !/:|^\d+\.\d/.test(first));
  const [prefix = '', bfrId, ...rest] = parts.slice(Number(hasName));
  if (rest.length > 0)
    throw new OperatorError(`${where}: write ADDRESS, NAME=ADDRESS or NAME=ADDRESS=BFR-ID`);
  return {
    prefix: readValue(field.routerAddress, prefix, where),
    bfrId: bfrId === undefined ? undefined : readValue(field.bfrId, bfrId, where),
    name: hasName ? readValue(field.name, first, where) : undefined,
  };
}

/** Peers are set apart by spaces or commas. */
export function parsePeers(text: string, place = ''): Peer[] {
  return (text.match(/[^\s,]+/g) ?? []).map((word) => parsePeer(word, place));
}

export function readPeersFile(path: string): Peer[] {
  const peers = decodeText(readBytes(path), path)
    .split('\n')
    .flatMap((line, index) => parsePeers(line.replace(/#.*/, ''), `${path}:${index + 1}: `));
  if (peers.length === 0) throw new OperatorError(`${path} has no peers; write one address on each line`);
  return peers;
}

/** Refuses peers that cannot be in one list. */
export function checkPeers(peers: readonly Peer[]): void {
  if (peers.length > LIMITS.listedRouters)
    throw new OperatorError(`there are more than ${LIMITS.listedRouters} peers; remove some`);
  const [ipv4, ipv6] = [4, 6].map((family) => peers.find(({ prefix }) => familyOf(prefix) === family));
  if (ipv4 && ipv6)
    throw new OperatorError(
      `${ipv4.prefix} is IPv4 and ${ipv6.prefix} is IPv6; list every router in one family`,
    );
  const keys = { prefix: 'address', bfrId: 'BFR-id', name: 'name' } as const;
  for (const key of ['prefix', 'bfrId', 'name'] as const) {
    const seen = new Set<string | number>();
    for (const value of peers.flatMap((peer) => peer[key] ?? [])) {
      if (seen.has(value))
        throw new OperatorError(`two peers have the ${keys[key]} ${value}; give each its own`);
      seen.add(value);
    }
  }
}

/** Depends only on the set of routers: free BFR-ids go to them in the order of their addresses. */
export function listRouters(peers: readonly Peer[], own: Address): Router[] {
  const isListed = peers.some(({ prefix }) => prefix === own);
  const taken = new Set(peers.flatMap(({ bfrId }) => bfrId ?? []));
  // With a gap in the numbers, the other machines may have been given any BFR-id for this one.
  if (!isListed && taken.size === peers.length && [...taken].some((bfrId) => bfrId > peers.length + 1)) {
    throw new OperatorError(`the peers have BFR-ids, and this machine has none; add ${own}=BFR-ID to them`);
  }
  let last = 0;
  const nextFree = (): number => {
    do last++;
    while (taken.has(last));
    return last;
  };
  return [...peers, ...(isListed ? [] : [{ prefix: own }])]
    .sort((a, b) => compareAddresses(a.prefix, b.prefix))
    .map((peer: Peer) => ({ ...peer, bfrId: peer.bfrId ?? nextFree() }))
    .sort((a, b) => a.bfrId - b.bfrId);
}
