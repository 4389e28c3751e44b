// The file from which the next daemon learns what the programs are forwarding. It holds the wanted tables, not
// the maps' bytes, so that a version with other maps can adopt it. Each line is one record in JSON, and a later
// record replaces an earlier one of the same name.
import { closeSync, openSync, readSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { z } from 'zod';
import { BITSTRING_LENGTHS, MAX_BFR_ID } from '../../bier/bitstring.js';
import { type Flow, flowId, NETWORK_ENCAPSULATIONS } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import { NO_TABLES, type Tables } from '../wanted.js';

/** Incremented when an older daemon's records would be misread. A new optional field needs no new version. */
export const STATE_VERSION = 1;
const CHUNK_BYTES = 1 << 20;

const address = z.string().refine((text) => isIP(text) !== 0);
const prefix = z.object({ address, length: z.int().min(0).max(128) });
const bfrId = z.int().min(1).max(MAX_BFR_ID);
const neighbor = z.looseObject({ address, php: z.boolean() });
const route = z.looseObject({ bfrId, neighbors: z.array(neighbor).min(1) });
const nextHop = z.looseObject({ port: z.string(), mac: z.mac() });
const programs = z.object({ epoch: z.literal([0, 1]) }).catchall(z.int());
const flow = z.looseObject({
  instance: z.string(),
  source: address.optional(),
  group: address,
  network: z.object({ encapsulation: z.enum(NETWORK_ENCAPSULATIONS), id: z.int().min(0) }).optional(),
  /** The BFR-ids, or the number of a `list` record. */
  bfrIds: z.array(bfrId).or(z.int()),
  ports: z.array(z.string()),
  /** Flow.rpfCheck. */
  checksSource: z.boolean().optional(),
  root: address.optional(),
  standby: z.looseObject({ root: address, periodMs: z.number() }).optional(),
});

const recordSchema = z.strictObject({
  programs: programs.optional(),
  routes: z
    .array(z.looseObject({ subDomain: z.int(), bsl: z.literal(BITSTRING_LENGTHS), routes: z.array(route) }))
    .optional(),
  nextHops: z.array(z.tuple([z.string(), z.array(nextHop)])).optional(),
  roots: z.array(z.looseObject({ prefix, instance: z.string() })).optional(),
  rootNames: z.array(z.object({ prefix, instance: z.string().optional() })).optional(),
  bierAddresses: z.array(prefix).optional(),
  tunnelPeers: z.array(prefix).optional(),
  /** Tables.rpfRoutes. */
  sourceRoutes: z
    .array(
      z.looseObject({
        instance: z.string(),
        prefix,
        port: z.string().optional(),
        forwards: z.boolean(),
        isLoose: z.boolean().optional(),
      }),
    )
    .optional(),
  standbys: z.array(z.tuple([z.string(), address])).optional(),
  /** BFR-ids that many flows may share. Lists are numbered from 0 as they come. */
  list: z.array(bfrId).optional(),
  flow: flow.optional(),
  deleted: z.string().optional(),
});
export type RecordName = keyof z.output<typeof recordSchema>;

/** The epoch of the attached programs, and the kernel's ids of what is pinned, by the names of the pins. */
export type ProgramIds = Readonly<Record<string, number>> & { readonly epoch: number };

export interface SavedState {
  programs?: ProgramIds;
  tables: Tables;
  readonly flows: Map<string, Flow>;
  /** By flow, the standby roots in use. */
  standbys: ReadonlyMap<string, Address>;
}

export function statePath(stateDir: string): string {
  return join(stateDir, 'forwarding.jsonl');
}

/** Skips an unterminated last line, which was being written when the daemon was killed. */
function* linesOf(path: string): Generator<string, undefined> {
  const fd = openSync(path, 'r');
  try {
    const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
    let rest = Buffer.alloc(0);
    for (let length; (length = readSync(fd, chunk)) > 0;) {
      rest = Buffer.concat([rest, chunk.subarray(0, length)]);
      for (let end; (end = rest.indexOf('\n')) >= 0; rest = rest.subarray(end + 1)) {
        yield rest.toString('utf8', 0, end);
      }
    }
  } finally {
    closeSync(fd);
  }
}

function apply(state: SavedState, lists: number[][], line: string): void {
  const { programs, routes, nextHops, standbys, list, flow, deleted, sourceRoutes, ...tables } =
    recordSchema.parse(JSON.parse(line));
  if (flow) {
    const bfrIds = typeof flow.bfrIds === 'number' ? lists[flow.bfrIds] : flow.bfrIds;
    if (!bfrIds) throw new Error('no such list');
    const { checksSource: rpfCheck, ...fields } = flow;
    state.flows.set(flowId(flow), { ...fields, bfrIds, ...(rpfCheck !== undefined && { rpfCheck }) });
    return;
  }
  if (programs) state.programs = programs;
  if (standbys) state.standbys = new Map(standbys);
  if (list) lists.push(list);
  if (deleted !== undefined) state.flows.delete(deleted);
  const before = state.tables.routes;
  state.tables = {
    ...state.tables,
    ...tables,
    rpfRoutes: sourceRoutes ?? state.tables.rpfRoutes,
    routes: { tables: routes ?? before.tables, nextHops: nextHops ? new Map(nextHops) : before.nextHops },
  };
}

/** Throws, with the reason, if there is nothing that this version can adopt. */
export function readSavedState(stateDir: string): SavedState {
  const state: SavedState = { tables: NO_TABLES, flows: new Map(), standbys: new Map() };
  const lists: number[][] = [];
  let version: number | undefined;
  let number = 0;
  for (const line of linesOf(statePath(stateDir))) {
    try {
      if (++number === 1) ({ version } = z.object({ version: z.int() }).parse(JSON.parse(line)));
      else apply(state, lists, line);
    } catch {
      throw new Error(`line ${number} of the saved state is damaged`);
    }
    if (version !== STATE_VERSION) {
      throw new Error(`the saved state has version ${version}, and this bierd reads ${STATE_VERSION}`);
    }
  }
  if (number === 0) throw new Error('the saved state is empty');
  return state;
}
