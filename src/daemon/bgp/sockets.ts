// BGP's TCP connections.
import { readSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Attempt, Connection, ConnectionListener } from '../../bgp/transport.js';
import type { BgpNeighborConfig } from '../../config/sections/bgp.js';
import { openTcpClient } from '../../linux/tcp.js';
import { type Address, familyOf, isLinkLocal, parseAddress } from '../../net/address.js';
import { needsZone, withoutZone, withZone, type ZonedAddress, zoneOf } from '../../net/zone.js';
import { hasCode, messageOf } from '../../util/errors.js';
import { startSlice } from '../../util/slices.js';
import type { Uses } from '../context/context.js';

export type Context = Uses<'log' | 'clock' | 'guarded' | 'interfaces'>;

/** How long a closed connection may take to deliver its NOTIFICATION. */
const LINGER_MS = 5000;

/** Input is handed on in pieces of about one message. */
const PIECE_BYTES = 4096;
const READ_BYTES = 65_536;

const NOTHING = Buffer.alloc(0);
const RESET = 'connection reset';

const FAILURES: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'connection refused',
  ECONNRESET: RESET,
  EPIPE: RESET,
  ENETUNREACH: 'no route to the neighbour',
  EHOSTUNREACH: 'the neighbour is unreachable',
  EADDRNOTAVAIL: 'the local address is not on this machine',
};

function describe(error: unknown): string {
  return Object.entries(FAILURES).find(([code]) => hasCode(error, code))?.[1] ?? messageOf(error);
}

/** Node writes an IPv4 peer of an IPv6 socket as a mapped address. */
export function plainAddress(text = ''): ZonedAddress | undefined {
  const address = parseAddress(withoutZone(text).replace(/^::ffff:(?=\d+\.)/, ''));
  return address && withZone(address, zoneOf(text));
}

/**
 * Gives a function that lists the local address, then what its interface has by then: the addresses of the other
 * family, and after a link-local address those of both.
 */
function withOtherAddresses(context: Context, zoned: ZonedAddress): () => Address[] {
  const local = withoutZone(zoned);
  const addressesOf = (name = ''): Address[] =>
    context.interfaces.get(name)?.addresses.map(({ address }) => address) ?? [];
  const owner =
    zoneOf(zoned) ?? context.interfaces.all().find(({ name }) => addressesOf(name).includes(local))?.name;
  const isUsable = (address: Address): boolean =>
    (familyOf(address) !== familyOf(local) || needsZone(local)) &&
    !isLinkLocal(address) &&
    !/^(127\.|::1$)/.test(address);
  return () => [local, ...addressesOf(owner).filter(isUsable)];
}

/** What the kernel holds of a connection that was reset, which is at most its receive buffer. */
function readRest(socket: Socket): Buffer[] {
  const { fd } = (socket as Socket & { _handle: { fd: number } })._handle;
  const chunks: Buffer[] = [];
  try {
    for (;;) {
      const chunk = Buffer.allocUnsafe(READ_BYTES);
      const length = readSync(fd, chunk);
      if (length === 0) return chunks;
      chunks.push(chunk.subarray(0, length));
    }
  } catch (error) {
    if (hasCode(error, 'EAGAIN', 'ECONNRESET', 'EPIPE', 'ENOTCONN')) return chunks;
    throw error;
  }
}

export class TcpConnection implements Connection {
  private readonly readAddresses: () => Address[];
  private listener: ConnectionListener | undefined;
  private readonly leftInKernel: Buffer[] = [];
  private readonly written: (error?: Error | null) => void;

  constructor(
    private readonly socket: Socket,
    private readonly context: Context,
    readonly remoteAddress: ZonedAddress,
  ) {
    const local = plainAddress(socket.localAddress);
    this.readAddresses = local === undefined ? () => [] : withOtherAddresses(context, local);
    let reason = 'the neighbour closed the connection';
    let unread: Buffer = NOTHING;
    socket.setNoDelay(true);
    // Node closes the descriptor after a failed write, before it emits the error.
    this.written = context.guarded((error) => {
      if (error && !socket.destroyed && describe(error) === RESET)
        this.leftInKernel.push(...readRest(socket));
    });
    socket.on('error', (error) => {
      reason = describe(error);
      if (reason === RESET) unread = this.takeUnread();
    });
    socket.on(
      'close',
      context.guarded(() => this.finish(unread, reason)),
    );
    socket.on(
      'drain',
      context.guarded(() => this.listener?.drained()),
    );
    socket.on(
      'data',
      context.guarded((bytes: Buffer) => this.receive(bytes)),
    );
  }

  get localAddresses(): readonly Address[] {
    return this.readAddresses();
  }

  listen(listener: ConnectionListener): void {
    this.listener = listener;
  }

  write(bytes: Buffer): boolean {
    return this.socket.write(bytes, this.written);
  }

  close(): void {
    this.listener = undefined;
    if (this.socket.destroyed) return;
    // Closing both directions with input unread would send a reset, which overtakes what was written.
    this.socket.end().unref();
    setTimeout(() => this.socket.destroy(), LINGER_MS).unref();
  }

  private receive(bytes: Buffer): void {
    // One slice per turn, so that a full table leaves time for hellos.
    this.socket.pause();
    setImmediate(() => this.socket.resume());
    try {
      const rest = this.handOnSlice(bytes);
      if (rest.length > 0) this.socket.unshift(rest);
    } catch (error) {
      this.socket.destroy(new Error('internal error; see the log'));
      throw error;
    }
  }

  /** Returns what is left for a later turn. */
  private handOnSlice(bytes: Buffer): Buffer {
    const isOver = startSlice(this.context.clock, 1);
    for (let start = 0; this.listener && start < bytes.length; start += PIECE_BYTES) {
      this.listener.data(bytes.subarray(start, start + PIECE_BYTES));
      if (isOver()) return bytes.subarray(start + PIECE_BYTES);
    }
    return NOTHING;
  }

  /** A reset leaves input in the stream. A NOTIFICATION in it decides whether the routes stay (RFC 4724 §4). */
  private takeUnread(): Buffer {
    const chunks: Buffer[] = [];
    this.socket.removeAllListeners('data');
    for (let chunk; (chunk = this.socket.read() as Buffer | null);) chunks.push(chunk);
    return Buffer.concat([...chunks, ...this.leftInKernel]);
  }

  private finish(unread: Buffer, reason: string): void {
    let rest: Buffer = NOTHING;
    try {
      rest = this.handOnSlice(unread);
    } finally {
      if (rest.length > 0) this.context.clock.after(0, () => this.finish(rest, reason));
      else this.listener?.closed(reason);
    }
  }
}

/** `to` is the address of the neighbour, or why it cannot be called now. */
export function connect(
  context: Context,
  { interface: name, port, localAddress, password }: BgpNeighborConfig,
  to: ZonedAddress | Error,
  done: (result: Connection | Error) => void,
): Attempt {
  if (to instanceof Error) return context.clock.after(0, () => done(to));
  const host = withoutZone(to);
  let socket: Socket;
  try {
    const ifindex = name === undefined ? undefined : context.interfaces.get(name)?.ifindex;
    socket = new Socket({ fd: openTcpClient(host, password, ifindex), manualStart: true } as object);
  } catch (error) {
    return context.clock.after(0, () => done(new Error(describe(error))));
  }
  let isPending = true;
  const finish = context.guarded((error?: Error) => {
    if (!isPending) return;
    isPending = false;
    done(error ? new Error(describe(error)) : new TcpConnection(socket, context, to));
  });
  socket.on('error', finish).connect({ host, port, localAddress }, finish);
  return {
    cancel() {
      isPending = false;
      socket.destroy();
    },
  };
}
