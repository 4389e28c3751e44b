// Programs on the tc hooks, as filters of a clsact qdisc. Unlike tcx, that works on Linux 6.1.
import { hasCode } from '../util/errors.js';
import { libbpf, options, takeWarnings } from './libbpf-functions.js';
import { SystemError } from './libc.js';
import { attributesOf, type Netlink } from './netlink.js';

const HOOKS = { ingress: 1, egress: 2 } as const;
export type TcHook = keyof typeof HOOKS;

/** This handle and priority identify bierd's filters. They run before filters whose priority tc picks itself. */
const HANDLE = 0xb1e2;
const PRIORITY = 98;
const BPF_TC_F_REPLACE = 1;
const PROGRAM_ID_OFFSET = 16;

const RTM_DELQDISC = 37;
const RTM_GETQDISC = 38;
const RTM_GETTFILTER = 46;
const TCA_KIND = 1;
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
export function attachTc(ifindex: number, hook: TcHook, fd: number, replaces: boolean): void {
  check(libbpf().createTcHook(hookOf(ifindex, hook)), 'add a clsact qdisc', 'EEXIST');
  check(
    libbpf().attachTc(hookOf(ifindex, hook), filter(fd, replaces ? BPF_TC_F_REPLACE : 0)),
    'attach to tc',
  );
}

/** Leaves the qdisc. Does nothing if the filter, the qdisc or the interface has gone. */
export function detachTc(ifindex: number, hook: TcHook): void {
  check(libbpf().detachTc(hookOf(ifindex, hook), filter()), 'detach from tc', 'ENOENT', 'EINVAL', 'ENODEV');
}

/** The commands by which an operator removes bierd's filters and no others. */
export function tcRemoval(name: string): string {
  const which = `pref ${PRIORITY} handle 0x${HANDLE.toString(16)} bpf`;
  return Object.keys(HOOKS)
    .map((hook) => `tc filter del dev ${name} ${hook} ${which}`)
    .join('; ');
}

export function tcProgramId(ifindex: number, hook: TcHook): number | undefined {
  const found = filter();
  const result = libbpf().queryTc(hookOf(ifindex, hook), found);
  return check(result, 'read a tc filter', 'ENOENT', 'EINVAL', 'ENODEV')
    ? found.readUInt32LE(PROGRAM_ID_OFFSET)
    : undefined;
}

/** struct tcmsg */
function tcMessage(ifindex: number, handle: number, parent: number): Buffer {
  return Buffer.from(Uint32Array.of(0, ifindex, handle, parent, 0).buffer);
}

function ingressQdiscKind(netlink: Netlink, ifindex: number): string | undefined {
  const qdisc = netlink
    .dump('list qdiscs', RTM_GETQDISC, tcMessage(0, 0, 0))
    .find((each) => each.readUInt32LE(4) === ifindex && each.readUInt32LE(12) === CLSACT.parent);
  return qdisc && attributesOf(qdisc.subarray(TC_MESSAGE_BYTES)).get(TCA_KIND)?.toString().slice(0, -1);
}

export function hasClsact(netlink: Netlink, ifindex: number): boolean {
  return ingressQdiscKind(netlink, ifindex) === 'clsact';
}

/** The older `ingress` qdisc takes the place of clsact, and would put a filter for egress at its ingress. */
export function hasIngressQdisc(netlink: Netlink, ifindex: number): boolean {
  return ingressQdiscKind(netlink, ifindex) === 'ingress';
}

/** Does nothing while the qdisc has any filter. */
export function deleteIdleClsact(netlink: Netlink, ifindex: number): void {
  const isUsed = (parent: number): boolean =>
    netlink.dump('list tc filters', RTM_GETTFILTER, tcMessage(ifindex, 0, parent)).length > 0;
  if (!hasClsact(netlink, ifindex) || [CLSACT.ingress, CLSACT.egress].some(isUsed)) return;
  netlink.request('delete a clsact qdisc', RTM_DELQDISC, tcMessage(ifindex, CLSACT.handle, CLSACT.parent));
}
