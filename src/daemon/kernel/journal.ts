// Everything that the daemon changes in the kernel is written down first, so that it can be undone on reload,
// at exit, and by another process after the daemon was killed. A change does not wait for a disk that is full:
// marks.ts then tells of it.
import { existsSync, lstatSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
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
import { deleteIdleClsact, detachTc, tcProgramId } from '../../linux/tc.js';
import { atFarEnd } from '../../linux/veth-peer.js';
import { hostPrefix } from '../../net/address.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import { Listeners } from '../../util/listeners.js';
import { routesOfOthers } from './program-owners.js';

const VERSION = 1;

export const changeSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('program'), id: z.int() }),
  z.object({ kind: z.literal('address'), address: z.ipv6().or(z.ipv4()) }),
  z.object({
    kind: z.literal('veth'),
    name: z.string(),
    outer: z.string().optional(),
    /** As bierd last set it. One that the operator sets stays until the core's changes. */
    outerMtu: z.int().optional(),
  }),
  z.object({ kind: z.literal('all-multicast'), ifindex: z.int() }),
  z.object({ kind: z.literal('offloads'), ifindex: z.int(), features: z.array(z.string()) }),
  /** Of the far end of the veth with this ifindex. */
  z.object({ kind: z.literal('far-offloads'), ifindex: z.int(), features: z.array(z.string()) }),
  z.object({ kind: z.literal('tc'), ifindex: z.int(), ownsQdisc: z.boolean() }),
  z.object({ kind: z.literal('sysctl'), name: z.string().startsWith('net/'), previous: z.string() }),
  z.object({ kind: z.literal('routes'), protocol: z.int().positive() }),
]);
export type Change = z.output<typeof changeSchema>;

const fileSchema = z.object({
  version: z.literal(VERSION),
  namespace: z.object({ boot: z.string(), inode: z.number(), cookie: z.string() }),
  changes: z.array(changeSchema),
});
type JournalFile = z.output<typeof fileSchema>;

export function journalPath(stateDir: string): string {
  return join(stateDir, 'journal.json');
}

function undo(netlink: Netlink, change: Change, all: readonly Change[]): void {
  switch (change.kind) {
    case 'program':
      for (const { ifindex, xdpProgramId } of listInterfaces(netlink)) {
        if (xdpProgramId === change.id) detachXdpById(ifindex, change.id);
      }
      for (const { ifindex } of all.filter((each) => each.kind === 'tc')) {
        if (tcProgramId(ifindex, 'ingress') === change.id) detachTc(ifindex, 'ingress');
      }
      return;
    case 'tc':
      // By now, a filter at the ingress is another bierd's.
      if (tcProgramId(change.ifindex, 'ingress')) return;
      detachTc(change.ifindex, 'egress');
      return change.ownsQdisc ? deleteIdleClsact(netlink, change.ifindex) : undefined;
    case 'offloads': {
      const device = findInterface(netlink, change.ifindex);
      return device && setFeatures(device.name, change.features, true);
    }
    case 'far-offloads':
      return atFarEnd(change.ifindex, ({ name }) => setFeatures(name, change.features, true));
    case 'address':
      return deleteAddress(netlink, LOOPBACK_IFINDEX, hostPrefix(change.address));
    case 'veth': {
      const end = findInterface(netlink, change.name);
      return end && deleteInterface(netlink, end.ifindex);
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

/** Newest first. A change may never have been made, or its object may have gone since. */
export function undoAll(netlink: Netlink, changes: readonly Change[], all: readonly Change[]): void {
  for (const change of changes.toReversed()) {
    try {
      undo(netlink, change, all);
    } catch (error) {
      if (!hasCode(error, 'ENODEV', 'ENOENT', 'ENXIO', 'EADDRNOTAVAIL')) throw error;
    }
  }
}

export class Journal {
  readonly changed = new Listeners();
  /** Why the file is behind. */
  failure: string | undefined;
  failures = 0;
  private readonly namespace = namespaceIdentity();
  private readonly changes: Set<Change>;

  constructor(
    private readonly stateDir: string,
    private readonly netlink: Netlink,
    inherited: readonly Change[],
  ) {
    this.changes = new Set(inherited);
  }

  list<Kind extends Change['kind']>(kind: Kind): Extract<Change, { kind: Kind }>[] {
    return [...this.changes].filter(
      (change): change is Extract<Change, { kind: Kind }> => change.kind === kind,
    );
  }

  /** Comes before the changes are made. */
  record(changes: readonly Change[]): void {
    for (const change of changes) this.changes.add(change);
    if (changes.length > 0) this.save();
  }

  /** Takes the object that was recorded, and changes it. */
  amend<Recorded extends Change>(change: Recorded, fields: Partial<Recorded>): void {
    Object.assign(change, fields);
    this.save();
  }

  /** For changes that have lapsed by themselves. Takes the objects that were recorded. */
  forget(changes: readonly Change[]): void {
    for (const change of changes) this.changes.delete(change);
    if (changes.length > 0) this.save();
  }

  revert(changes: readonly Change[] = [...this.changes]): void {
    undoAll(this.netlink, changes, [...this.changes]);
    this.forget(changes);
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
    rmSync(`${path}.new`, { force: true });
    if (this.changes.size === 0) return rmSync(path, { force: true });
    const file: JournalFile = { version: VERSION, namespace: this.namespace, changes: [...this.changes] };
    writeFileSync(`${path}.new`, JSON.stringify(file), { flag: 'wx', mode: 0o600 });
    renameSync(`${path}.new`, path);
  }
}

/** What another user could have written is not acted on. */
export function requireOwnFile(path: string): void {
  const status = lstatSync(path, { throwIfNoEntry: false });
  if (!status || (status.isFile() && status.uid === process.geteuid?.())) return;
  const remedy = `run this as its owner (uid ${status.uid}), or give another --state-dir`;
  throw new OperatorError(`${path} is not a file of this user's; ${remedy}`);
}

export class DamagedJournal extends OperatorError {}

/** `isHere`: it was written in this network namespace. */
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
