import { getSystemErrorMap } from 'node:util';
import koffi, { type KoffiFunc } from 'koffi';

/** A failed system call. `code` is the errno's name, as in Node's own errors. */
export class SystemError extends Error {
  readonly code: string;

  /** `detail` is the kernel's own explanation, where it gave one. */
  constructor(
    action: string,
    readonly errno: number,
    readonly detail?: string,
  ) {
    const [known, description] = getSystemErrorMap().get(-errno) ?? [];
    const code = known ?? Object.entries(koffi.os.errno).find(([, value]) => value === errno)?.[0];
    super(`${action}: ${detail ?? description ?? code ?? `error ${errno}`}`);
    this.code = code ?? `E${errno}`;
  }
}

/** Throws a SystemError if `result` is negative. It reads errno, so it must directly follow the C call. */
export function checked(result: number, action: string): number {
  if (result < 0) throw new SystemError(action, koffi.errno());
  return result;
}

/** Binds a C declaration to the TypeScript type given for it. */
export type Binder = <F extends (...args: never[]) => unknown>(declaration: string) => KoffiFunc<F>;

export function loadLibrary(name: string | null): Binder {
  const library = koffi.load(name);
  return <F extends (...args: never[]) => unknown>(declaration: string) =>
    library.func(declaration) as unknown as KoffiFunc<F>;
}

/** For pointers inside structures. The buffer must stay referenced until the call has returned. */
export function addressOf(buffer: Buffer): bigint {
  return koffi.address(buffer);
}

// The C library that Node itself is linked with.
const bind = loadLibrary(null);

export const libc = {
  socket: bind<(domain: number, type: number, protocol: number) => number>('int socket(int, int, int)'),
  bind: bind<(fd: number, address: Buffer, length: number) => number>('int bind(int, void *, uint32_t)'),
  setsockopt: bind<(fd: number, level: number, name: number, value: Buffer, length: number) => number>(
    'int setsockopt(int, int, int, void *, uint32_t)',
  ),
  getsockopt: bind<(fd: number, level: number, name: number, value: Buffer, length: Uint32Array) => number>(
    'int getsockopt(int, int, int, void *, void *)',
  ),
  send: bind<(fd: number, data: Buffer, length: number, flags: number) => number>(
    'long send(int, void *, size_t, int)',
  ),
  sendto: bind<(fd: number, data: Buffer, length: number, flags: number, to: Buffer, size: number) => number>(
    'long sendto(int, void *, size_t, int, void *, uint32_t)',
  ),
  recvfrom: bind<
    (fd: number, data: Buffer, length: number, flags: number, from: Buffer, size: Uint32Array) => number
  >('long recvfrom(int, void *, size_t, int, void *, void *)'),
  recv: bind<(fd: number, data: Buffer, length: number, flags: number) => number>(
    'long recv(int, void *, size_t, int)',
  ),
  ioctl: bind<(fd: number, request: number, argument: Buffer) => number>(
    'int ioctl(int, unsigned long, void *)',
  ),
  ifindexOf: bind<(name: string) => number>('uint32_t if_nametoindex(str)'),
  close: bind<(fd: number) => number>('int close(int)'),
  flock: bind<(fd: number, operation: number) => number>('int flock(int, int)'),
  setns: bind<(fd: number, type: number) => number>('int setns(int, int)'),
  fcntl: bind<(fd: number, command: number, argument: number) => number>('int fcntl(int, int, int)'),
  execv: bind<(path: string, args: readonly (string | null)[]) => number>('int execv(str, const char **)'),
  unshare: bind<(flags: number) => number>('int unshare(int)'),
};
