// Programs on the tc hooks: first in line by tcx, or before Linux 6.6 as filters of a clsact qdisc.
import { hasCode } from '../util/errors.js';
import type { Program } from './libbpf.js';
import { libbpf, options, takeWarnings } from './libbpf-functions.js';
import { SystemError } from './libc.js';
import { attributesOf, type Netlink } from './netlink.js';
import { attachTcx, detachTcx, hasTcx, type TcHook, tcxPrograms } from './tcx.js';

const HOOKS = { ingress: 1, egress: 2 } as const;

/** This handle and priority identify bierd's filters. They run before filters whose priority tc picks itself. */
const HANDLE = 0xb1e2;
const PRIORITY = 98;
const BPF_TC_F_REPLACE = 1;
const PROGRAM_ID_OFFSET = 16;

const RTM_DELQDISC = 37;
const RTM_GETQDISC = 38;
const RTM_GETTFILTER = 46;
const TCA_KIND = 1;
const TCA_STATS = 3;
const DROPS_OFFSET = 12;
const TC_H_ROOT = 0xffffffff;
const TC_MESSAGE_BYTES = 20;
const CLSACT = { handle: 0xffff0000, parent: 0xfffffff1, ingress: 0xfffffff2, egress: 0xfffffff3 };

const hookOf = (ifindex: number, hook: TcHook): Buffer => options(ifindex, HOOKS[hook], 0, 0);
const filter = (fd = 0, flags = 0): Buffer => options(fd, flags, 0, HANDLE, PRIORITY, 0);

function check(result: number, action: string, ...harmless: string[]): boolean {
  const explanation = takeWarnings()
    .at(-1)
    ?.replace(/^.*?Kernel error message: /, '');
  if (result >= 0) return true;
  const error = new SystemError(action, -result, explanation);
  if (hasCode(error, ...harmless)) return false;
  throw error;
}

/** Adds the qdisc if need be. An existing bierd filter is replaced atomically if `replaces`, and else gives EEXIST. */
function attachFilter(ifindex: number, hook: TcHook, fd: number, replaces: boolean): void {
  check(libbpf().createTcHook(hookOf(ifindex, hook)), 'add a clsact qdisc', 'EEXIST');
  check(
    libbpf().attachTc(hookOf(ifindex, hook), filter(fd, replaces ? BPF_TC_F_REPLACE : 0)),
    'attach to tc',
  );
}

/** Leaves the qdisc. Does nothing if the filter, the qdisc or the interface has gone. */
export function detachFilter(ifindex: number, hook: TcHook): void {
  check(libbpf().detachTc(hookOf(ifindex, hook), filter()), 'detach from tc', 'ENOENT', 'EINVAL', 'ENODEV');
}

export function filterProgram(ifindex: number, hook: TcHook): number | undefined {
  const found = filter();
  const result = libbpf().queryTc(hookOf(ifindex, hook), found);
  return check(result, 'read a tc filter', 'ENOENT', 'EINVAL', 'ENODEV')
    ? found.readUInt32LE(PROGRAM_ID_OFFSET)
    : undefined;
}

/** The ids of the programs where `attachTc` puts them, in the order in which they run. */
export function tcPrograms(ifindex: number, hook: TcHook): number[] {
  return hasTcx() ? tcxPrograms(ifindex, hook) : [filterProgram(ifindex, hook) ?? []].flat();
}

/** Detaches those of the programs with these ids that are there. */
export function detachTc(ifindex: number, hook: TcHook, ids: ReadonlySet<number>): void {
  for (const id of tcxPrograms(ifindex, hook)) if (ids.has(id)) detachTcx(ifindex, hook, id);
  if (ids.has(filterProgram(ifindex, hook) ?? 0)) detachFilter(ifindex, hook);
}

/**
 * Makes `program` the first on a hook, in place of the programs with the ids in `old`. No frame passes the hook
 * without one of them. If `previous` is the first now, the kernel need not wait for a grace period.
 */
export function attachTc(
  ifindex: number,
  hook: TcHook,
  program: Program,
  old: ReadonlySet<number>,
  previous?: Program,
): void {
  if (!hasTcx()) return attachFilter(ifindex, hook, program.fd, old.has(filterProgram(ifindex, hook) ?? 0));
  const listed = tcxPrograms(ifindex, hook);
  if (!listed.includes(program.id))
    attachTcx(ifindex, hook, program.fd, previous && listed[0] === previous.id ? previous.fd : undefined);
  detachTc(ifindex, hook, new Set([...old].filter((id) => id !== program.id)));
}

/** struct tcmsg */
function tcMessage(ifindex: number, handle: number, parent: number): Buffer {
  return Buffer.from(Uint32Array.of(0, ifindex, handle, parent, 0).buffer);
}

export interface Qdisc {
  readonly kind: string;
  readonly handle: number;
  /** With those of the qdiscs below it. It wraps at 32 bits. */
  readonly drops: number;
}

function listQdiscs(netlink: Netlink): (Qdisc & { readonly ifindex: number; readonly parent: number })[] {
  return netlink.dump('list qdiscs', RTM_GETQDISC, tcMessage(0, 0, 0)).map((message) => {
    const attributes = attributesOf(message.subarray(TC_MESSAGE_BYTES));
    const [ifindex = 0, handle = 0, parent = 0] = [4, 8, 12].map((offset) => message.readUInt32LE(offset));
    const kind = attributes.get(TCA_KIND)?.toString().slice(0, -1) ?? '';
    return {
      ifindex,
      handle,
      parent,
      kind,
      drops: attributes.get(TCA_STATS)?.readUInt32LE(DROPS_OFFSET) ?? 0,
    };
  });
}

export interface RootQdisc extends Qdisc {
  /** Its own, and those of the qdiscs below it. */
  readonly kinds: string[];
}

/** By ifindex. */
export function rootQdiscs(netlink: Netlink): Map<number, RootQdisc> {
  const all = listQdiscs(netlink).filter(({ parent }) => parent !== CLSACT.parent);
  const roots = new Map<number, RootQdisc>();
  for (const qdisc of all) if (qdisc.parent === TC_H_ROOT) roots.set(qdisc.ifindex, { ...qdisc, kinds: [] });
  for (const { ifindex, kind } of all) roots.get(ifindex)?.kinds.push(kind);
  return roots;
}

/** By ifindex: a clsact qdisc, or the older `ingress`, which also holds filters for the ingress. */
export function ingressQdiscs(netlink: Netlink): Map<number, Qdisc> {
  return new Map(
    listQdiscs(netlink).flatMap((each) => (each.parent === CLSACT.parent ? [[each.ifindex, each]] : [])),
  );
}

/** Does nothing while the qdisc has any filter. */
export function deleteIdleClsact(netlink: Netlink, ifindex: number): void {
  const isUsed = (parent: number): boolean =>
    netlink.dump('list tc filters', RTM_GETTFILTER, tcMessage(ifindex, 0, parent)).length > 0;
  if (ingressQdiscs(netlink).get(ifindex)?.kind !== 'clsact' || [CLSACT.ingress, CLSACT.egress].some(isUsed))
    return;
  netlink.request('delete a clsact qdisc', RTM_DELQDISC, tcMessage(ifindex, CLSACT.handle, CLSACT.parent));
}
