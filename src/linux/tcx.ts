// The tcx hooks of Linux 6.6 and later: an ordered list of programs that runs before a clsact qdisc's filters.
// libbpf 1.1 does not know them, so this calls the kernel itself.
import { hasCode } from '../util/errors.js';
import { addressOf, checked, loadLibrary } from './libc.js';

const ATTACH_TYPES = { ingress: 46, egress: 47 } as const;
export type TcHook = keyof typeof ATTACH_TYPES;

const SYS_BPF = process.arch === 'x64' ? 321 : 280;
const BPF_PROG_ATTACH = 8;
const BPF_PROG_DETACH = 9;
const BPF_PROG_QUERY = 16;
const BPF_F_REPLACE = 1 << 2;
const BPF_F_BEFORE = 1 << 3;
const BPF_F_AFTER = 1 << 4;
const BPF_F_ID = 1 << 5;
const MAX_PROGRAMS = 64;
/** Offsets in the query member of union bpf_attr. */
const QUERY = { ids: 16, count: 24, revision: 56, bytes: 64 };

const syscall = loadLibrary(null)<
  (number: number, command: number, attributes: Buffer, size: number) => number
>('long syscall(long, long, void *, long)');

function query(ifindex: number, hook: TcHook): { ids: number[]; revision: bigint } {
  // The attributes, then the array that they point at.
  const request = Buffer.alloc(QUERY.bytes + 4 * MAX_PROGRAMS);
  request.writeUInt32LE(ifindex, 0);
  request.writeUInt32LE(ATTACH_TYPES[hook], 4);
  request.writeBigUInt64LE(addressOf(request) + BigInt(QUERY.bytes), QUERY.ids);
  request.writeUInt32LE(MAX_PROGRAMS, QUERY.count);
  checked(syscall(SYS_BPF, BPF_PROG_QUERY, request, QUERY.bytes), 'list the tcx programs');
  const length = request.readUInt32LE(QUERY.count);
  return {
    ids: Array.from({ length }, (_, index) => request.readUInt32LE(QUERY.bytes + 4 * index)),
    revision: request.readBigUInt64LE(QUERY.revision),
  };
}

interface Change {
  readonly fd?: number;
  readonly flags: number;
  readonly replacedFd?: number;
  readonly relativeId?: number;
  /** The change fails if the list is no longer this one. */
  readonly revision?: bigint;
}

function change(command: number, ifindex: number, hook: TcHook, how: Change): void {
  const { fd = 0, flags, replacedFd = 0, relativeId = 0, revision = 0n } = how;
  const words = Uint32Array.of(ifindex, fd, ATTACH_TYPES[hook], flags, replacedFd, relativeId, 0, 0);
  const attributes = Buffer.from(words.buffer);
  attributes.writeBigUInt64LE(revision, 24);
  const action = command === BPF_PROG_ATTACH ? 'attach to tcx' : 'detach from tcx';
  checked(syscall(SYS_BPF, command, attributes, attributes.length), action);
}

let isSupported: boolean | undefined;

export function hasTcx(): boolean {
  try {
    return (isSupported ??= Boolean(query(1, 'ingress')));
  } catch (error) {
    // Without CAP_NET_ADMIN, no program can be attached either way.
    if (!hasCode(error, 'EINVAL', 'EPERM')) throw error;
    return (isSupported = false);
  }
}

/** The programs' ids, in the order in which they run. Empty without tcx, or if the interface has gone. */
export function tcxPrograms(ifindex: number, hook: TcHook): number[] {
  try {
    return hasTcx() ? query(ifindex, hook).ids : [];
  } catch (error) {
    // Linux 6.6 began with ENOENT for an empty list.
    if (hasCode(error, 'ENODEV', 'ENOENT')) return [];
    throw error;
  }
}

/** Takes the place of `replacedFd`, or else the first. The program stays when this process ends. */
export function attachTcx(ifindex: number, hook: TcHook, fd: number, replacedFd?: number): void {
  const flags = replacedFd === undefined ? BPF_F_BEFORE : BPF_F_REPLACE;
  change(BPF_PROG_ATTACH, ifindex, hook, { fd, flags, replacedFd });
}

/** Detaches by the place in the list, since opening a program by its id takes CAP_SYS_ADMIN. */
export function detachTcx(ifindex: number, hook: TcHook, id: number): void {
  while (hasTcx()) {
    try {
      const { ids, revision } = query(ifindex, hook);
      const place = ids.indexOf(id);
      if (place < 0) return;
      const flags = place === 0 ? BPF_F_BEFORE : BPF_F_AFTER | BPF_F_ID;
      return change(BPF_PROG_DETACH, ifindex, hook, { flags, relativeId: ids[place - 1], revision });
    } catch (error) {
      if (hasCode(error, 'ENODEV', 'ENOENT')) return;
      if (!hasCode(error, 'ESTALE')) throw error;
    }
  }
}
