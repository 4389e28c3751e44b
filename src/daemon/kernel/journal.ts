// A write-ahead journal of the daemon's changes to the kernel, so that they can be undone on reload, at exit, or by
// another process after the daemon was killed. If the disk is full a change is made anyway, and marks.ts records it.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { setFeatures } from '../../linux/ethtool.js';
import {
  deleteAddress,
  deleteInterface,
  findInterface,
  listInterfaces,
  LOOPBACK_IFINDEX,
  setFlag,
} from '../../linux/interfaces.js';
import { detachXdpById } from '../../linux/libbpf.js';
import { namespaceIdentity } from '../../linux/namespace.js';
import type { Netlink } from '../../linux/netlink.js';
import { flushRoutes } from '../../linux/routes.js';
import { writeSysctl } from '../../linux/sysctl.js';
import { deleteIdleClsact, detachFilter, filterProgram } from '../../linux/tc.js';
import { detachTcx } from '../../linux/tcx.js';
import { atVethPeer } from '../../linux/veth-peer.js';
import { hostPrefix } from '../../net/address.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import { Listeners } from '../../util/listeners.js';
import { replaceStateFile, requireOwnFile } from '../restart/state-dir.js';
import { keepIfBridged } from './kept-veths.js';
import { routesOfOthers } from './program-owners.js';

const VERSION = 1;

export const changeSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('program'), id: z.int() }),
  z.object({ kind: z.literal('address'), address: z.ipv6().or(z.ipv4()) }),
  z.object({
    kind: z.literal('veth'),
    /** The inner end, which has the program. */
    name: z.string(),
    outer: z.string().optional(),
    /** The MTU that bierd last set. An MTU set by the operator stays until this one has to change. */
    outerMtu: z.int().optional(),
  }),
  z.object({ kind: z.literal('all-multicast'), ifindex: z.int() }),
  z.object({ kind: z.literal('offloads'), ifindex: z.int(), features: z.array(z.string()) }),
  /** Offloads that were turned off on the peer of the veth with this ifindex. */
  z.object({ kind: z.literal('far-offloads'), ifindex: z.int(), features: z.array(z.string()) }),
  /** A filter on a qdisc, which only kernels without tcx need. */
  z.object({ kind: z.literal('tc'), ifindex: z.int(), ownsQdisc: z.boolean() }),
  z.object({ kind: z.literal('sysctl'), name: z.string().startsWith('net/'), previous: z.string() }),
  z.object({ kind: z.literal('routes'), protocol: z.int().positive() }),
]);
export type Change = z.output<typeof changeSchema>;
export type VethChange = Extract<Change, { kind: 'veth' }>;

const fileSchema = z.object({
  version: z.literal(VERSION),
  namespace: z.object({ boot: z.string(), inode: z.number(), cookie: z.string() }),
  changes: z.array(changeSchema),
});
type JournalFile = z.output<typeof fileSchema>;

export function journalPath(stateDir: string): string {
  return join(stateDir, 'journal.json');
}

function undo(netlink: Netlink, change: Change, all: readonly Change[], isStopping: boolean): void {
  switch (change.kind) {
    case 'program':
      for (const { ifindex, xdpProgramId } of listInterfaces(netlink)) {
        if (xdpProgramId === change.id) detachXdpById(ifindex, change.id);
        for (const hook of ['ingress', 'egress'] as const) detachTcx(ifindex, hook, change.id);
      }
      for (const { ifindex } of all.filter((each) => each.kind === 'tc')) {
        if (filterProgram(ifindex, 'ingress') === change.id) detachFilter(ifindex, 'ingress');
      }
      return;
    case 'tc':
      // Our programs are undone first, so a filter that is still at the ingress is another bierd's.
      if (filterProgram(change.ifindex, 'ingress')) return;
      detachFilter(change.ifindex, 'egress');
      return change.ownsQdisc ? deleteIdleClsact(netlink, change.ifindex) : undefined;
    case 'offloads': {
      const device = findInterface(netlink, change.ifindex);
      return device && setFeatures(device.name, change.features, true);
    }
    case 'far-offloads':
      return atVethPeer(change.ifindex, ({ name }) => setFeatures(name, change.features, true));
    case 'address':
      return deleteAddress(netlink, LOOPBACK_IFINDEX, hostPrefix(change.address));
    case 'veth': {
      const end = findInterface(netlink, change.name);
      if (!end || (isStopping && keepIfBridged(netlink, change.name, change.outer))) return;
      return deleteInterface(netlink, end.ifindex);
    }
    case 'all-multicast':
      return setFlag(netlink, change.ifindex, 'allmulti', false);
    case 'sysctl':
      return writeSysctl(change.name, change.previous);
    case 'routes': {
      const ownVeths = all.flatMap((each) => (each.kind === 'veth' ? each.name : []));
      return flushRoutes(netlink, change.protocol, routesOfOthers(netlink, ownVeths));
    }
  }
}

/** Undoes the newest change first. A recorded change may never have been made, or its object may be gone. */
export function undoAll(
  netlink: Netlink,
  changes: readonly Change[],
  all: readonly Change[],
  isStopping = false,
): void {
  for (const change of changes.toReversed()) {
    try {
      undo(netlink, change, all, isStopping);
    } catch (error) {
      if (!hasCode(error, 'ENODEV', 'ENOENT', 'ENXIO', 'EADDRNOTAVAIL')) throw error;
    }
  }
}

export class Journal {
  readonly changed = new Listeners();
  /** Why the last write failed, while the file is out of date. */
  failure: string | undefined;
  failures = 0;
  private readonly namespace = namespaceIdentity();
  private readonly changes: Set<Change>;

  constructor(
    private readonly stateDir: string,
    private readonly netlink: Netlink,
    adopted: readonly Change[],
  ) {
    this.changes = new Set(adopted);
  }

  list<Kind extends Change['kind']>(kind: Kind): Extract<Change, { kind: Kind }>[] {
    return [...this.changes].filter(
      (change): change is Extract<Change, { kind: Kind }> => change.kind === kind,
    );
  }

  /** To be called before the changes are made. */
  record(changes: readonly Change[]): void {
    for (const change of changes) this.changes.add(change);
    if (changes.length > 0) this.save();
  }

  /** `change` must be the very object that was recorded. */
  amend<Recorded extends Change>(change: Recorded, fields: Partial<Recorded>): void {
    Object.assign(change, fields);
    this.save();
  }

  /** Drops changes without undoing them. They must be the very objects that were recorded. */
  forget(changes: readonly Change[]): void {
    for (const change of changes) this.changes.delete(change);
    if (changes.length > 0) this.save();
  }

  /** Without `changes`, the daemon is stopping, and undoes them all. */
  revert(changes?: readonly Change[]): void {
    const all = [...this.changes];
    undoAll(this.netlink, changes ?? all, all, !changes);
    this.forget(changes ?? all);
  }

  save(): void {
    try {
      this.write();
      this.failure = undefined;
    } catch (error) {
      this.failure = messageOf(error);
      this.failures++;
    }
    this.changed.call();
  }

  private write(): void {
    const path = journalPath(this.stateDir);
    const file: JournalFile = { version: VERSION, namespace: this.namespace, changes: [...this.changes] };
    if (this.changes.size > 0) replaceStateFile(path, JSON.stringify(file));
    else for (const suffix of ['.new', '']) rmSync(path + suffix, { force: true });
  }
}

export class DamagedJournal extends OperatorError {}

/** `isHere`: the journal was written in this network namespace, since the last boot. */
export function readJournal(stateDir: string): (JournalFile & { isHere: boolean }) | undefined {
  const path = journalPath(stateDir);
  requireOwnFile(path);
  if (!existsSync(path)) return undefined;
  try {
    const file = fileSchema.parse(JSON.parse(readFileSync(path, 'utf8')));
    return { ...file, isHere: isDeepStrictEqual(file.namespace, namespaceIdentity()) };
  } catch {
    throw new DamagedJournal(`${path} is damaged, or from another version of bierd`);
  }
}
