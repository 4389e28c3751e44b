// Route netlink. The `netlink` package supplies the codecs only: its own socket aborts the process when the
// kernel overruns it, so its index, which loads that socket, is never imported.
import type { MessageType } from 'netlink/dist/rt/structs.js';
import {
  align,
  AttrStream,
  formatMessage,
  getMap,
  getString,
  HEADER_LENGTH,
  type NetlinkMessage,
  parseMessages,
  type StreamData,
} from 'netlink/dist/structs.js';
import { hasCode } from '../util/errors.js';
import { Listeners } from '../util/listeners.js';
import { checked, libc, SystemError } from './libc.js';
import {
  attachFilter,
  type FilterInstruction,
  MSG_DONTWAIT,
  openSocket,
  receiveDatagram,
  receiveTransient,
  setOption,
  setReceiveBuffer,
  SOCK_RAW,
} from './socket.js';
import { type Watcher, watchReadable } from './watcher.js';

export const NLM_F_REPLACE = 0x100;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;
export const NLM_F_DUMP_INTR = 0x10;
export const NLM_F_DUMP = 0x300;
const NLM_F_REQUEST = 0x1;
const NLM_F_ACK = 0x4;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
/** Offsets in struct nlmsghdr. */
export const NLMSG_TYPE_AT = 4;
const NLMSG_SEQ_AT = 8;
const NLMSGERR_ATTR_MSG = 1;

const AF_NETLINK = 16;
const NETLINK_ROUTE = 0;
const SOL_NETLINK = 270;
const NETLINK_ADD_MEMBERSHIP = 1;
const NETLINK_LISTEN_ALL_NSID = 8;
const NETLINK_CAP_ACK = 10;
const NETLINK_EXT_ACK = 11;
const NETLINK_GET_STRICT_CHK = 12;

export const DUMP_ATTEMPTS = 5;
const EVENT_BUFFER_BYTES = 4 << 20;
const EVENTS_PER_TURN = 1024;
/** Their replies must fit the socket's default buffer. */
const REQUESTS_PER_BATCH = 16;

export function attributesOf(data: Buffer): Map<number, Buffer> {
  return getMap(data, (value) => value);
}

export function encode(data: StreamData): Buffer {
  const stream = new AttrStream();
  stream.emit(data);
  return Buffer.concat(stream.bufs);
}

export function formatRequest(type: number, body: StreamData, flags: number, seq: number): Buffer {
  return encode(formatMessage({ type, flags: flags | NLM_F_REQUEST, seq, port: 0, data: encode(body) }));
}

export function isLastReply(type: number): boolean {
  return type === NLMSG_ERROR || type === NLMSG_DONE;
}

export function throwIfFailed({ type, data }: Pick<NetlinkMessage, 'type' | 'data'>, action: string): void {
  const errno = -data.readInt32LE(0);
  if (errno <= 0) return;
  const attributes = attributesOf(data.subarray(type === NLMSG_ERROR ? 4 + HEADER_LENGTH : 4));
  const detail = attributes.get(NLMSGERR_ATTR_MSG);
  throw new SystemError(action, errno, detail && getString(detail));
}

export function openRequestSocket(protocol = NETLINK_ROUTE): number {
  const fd = openSocket(AF_NETLINK, SOCK_RAW, protocol);
  for (const option of [NETLINK_CAP_ACK, NETLINK_EXT_ACK, NETLINK_GET_STRICT_CHK]) {
    setOption(fd, SOL_NETLINK, option, 1);
  }
  return fd;
}

function bodiesOf(replies: readonly NetlinkMessage[]): Buffer[] {
  return replies.slice(0, -1).map(({ data }) => data);
}

/** Synchronous requests in the network namespace where it was created. `action` starts an error's message. */
export class Netlink {
  /** For those who keep sockets of their own beside this one. */
  readonly closing = new Listeners();
  private readonly fd: number;
  private sequence = 0;

  constructor(protocol = NETLINK_ROUTE) {
    this.fd = openRequestSocket(protocol);
  }

  /** Returns the bodies of the replies. */
  request(action: string, type: number, body: StreamData, flags = 0): Buffer[] {
    return bodiesOf(this.exchange(action, type, body, flags | NLM_F_ACK));
  }

  /**
   * For small tables; see background-dump.ts. Starts over if the table changed meanwhile. The last attempt may be
   * inconsistent, but events then follow.
   */
  dump(action: string, type: number, body: StreamData): Buffer[] {
    for (let attempt = 1; ; attempt++) {
      const replies = this.exchange(action, type, body, NLM_F_DUMP);
      const interrupted = replies.some(({ flags }) => flags & NLM_F_DUMP_INTR);
      if (!interrupted || attempt === DUMP_ATTEMPTS) return bodiesOf(replies);
    }
  }

  /** As `dump`, for a table too large to hold. It does not start over, and a body is valid only during its visit. */
  visitDump(action: string, type: number, body: StreamData, visit: (body: Buffer) => void): void {
    const seq = this.send(action, type, body, NLM_F_DUMP);
    for (;;) {
      const part = receiveTransient(this.fd, 0) ?? Buffer.alloc(0);
      for (let at = 0; at < part.length; at += align(part.readUInt32LE(at))) {
        if (part.readUInt32LE(at + NLMSG_SEQ_AT) !== seq) continue;
        const kind = part.readUInt16LE(at + NLMSG_TYPE_AT);
        const data = part.subarray(at + HEADER_LENGTH, at + part.readUInt32LE(at));
        if (isLastReply(kind)) return throwIfFailed({ type: kind, data }, action);
        visit(data);
      }
    }
  }

  /**
   * Sends whole messages that each get one reply, and visits the replies in order. This costs a tenth of single
   * requests. A reply is valid only during its visit, and is the errno if the request failed.
   */
  requestAll(
    action: string,
    requests: readonly Buffer[],
    visit: (reply: Buffer | number, index: number) => void,
  ): void {
    for (let first = 0; first < requests.length; first += REQUESTS_PER_BATCH) {
      const batch = requests.slice(first, first + REQUESTS_PER_BATCH);
      const seq = (this.sequence = (this.sequence + 1) >>> 0);
      for (const request of batch) request.writeUInt32LE(seq, NLMSG_SEQ_AT);
      const bytes = Buffer.concat(batch);
      checked(libc.send(this.fd, bytes, bytes.length, 0), action);
      for (let index = 0; index < batch.length;) {
        const reply = receiveTransient(this.fd, 0) ?? Buffer.alloc(0);
        if (reply.readUInt32LE(NLMSG_SEQ_AT) !== seq) continue;
        const [type, data] = [reply.readUInt16LE(NLMSG_TYPE_AT), reply.subarray(HEADER_LENGTH)];
        visit(type === NLMSG_ERROR ? -data.readInt32LE(0) : data, first + index++);
      }
    }
  }

  close(): void {
    this.closing.call();
    libc.close(this.fd);
  }

  /** Returns the request's sequence number. */
  private send(action: string, type: number, body: StreamData, flags: number): number {
    const seq = (this.sequence = (this.sequence + 1) >>> 0);
    const request = formatRequest(type, body, flags, seq);
    checked(libc.send(this.fd, request, request.length, 0), action);
    return seq;
  }

  /** The replies include the one that ends them, which may be the only one with NLM_F_DUMP_INTR. */
  private exchange(action: string, type: number, body: StreamData, flags: number): NetlinkMessage[] {
    const seq = this.send(action, type, body, flags);
    const replies: NetlinkMessage[] = [];
    for (;;) {
      for (const reply of parseMessages(receiveDatagram(this.fd, 0) ?? Buffer.alloc(0))) {
        if (reply.seq !== seq) continue;
        replies.push(reply);
        if (!isLastReply(reply.type)) continue;
        throwIfFailed(reply, action);
        return replies;
      }
    }
  }
}

export function withNetlink<T>(use: (netlink: Netlink) => T, protocol = NETLINK_ROUTE): T {
  const netlink = new Netlink(protocol);
  try {
    return use(netlink);
  } finally {
    netlink.close();
  }
}

const GROUPS = {
  link: 1,
  neighbor: 3,
  tc: 4,
  ipv4Address: 5,
  ipv4Route: 7,
  ipv4Rule: 8,
  ipv6Address: 9,
  ipv6Route: 11,
  ipv6Rule: 19,
  ipv4Netconf: 24,
  namespace: 28,
  nextHop: 32,
};
export type EventGroup = keyof typeof GROUPS;

export interface EventListener {
  event(type: MessageType, body: Buffer, flags: number): void;
  /** The kernel dropped events. Whatever was learnt from them must be dumped again. */
  overrun(): void;
}

export interface EventOptions {
  /** Adds the events of the namespaces that have an id in this one, given CAP_NET_BROADCAST. */
  readonly everywhere?: boolean;
  readonly protocol?: number;
  /** Runs in the kernel, on each event from its header on. */
  readonly filter?: readonly FilterInstruction[];
  readonly bufferBytes?: number;
}

export function openEventSocket(
  groups: readonly (EventGroup | number)[],
  bufferBytes: number,
  { everywhere = false, protocol = NETLINK_ROUTE, filter }: EventOptions = {},
): number {
  const fd = openSocket(AF_NETLINK, SOCK_RAW, protocol);
  setReceiveBuffer(fd, bufferBytes);
  if (filter) attachFilter(fd, filter);
  const address = Buffer.alloc(12); // struct sockaddr_nl
  address.writeUInt16LE(AF_NETLINK);
  checked(libc.bind(fd, address, address.length), 'bind to netlink');
  for (const group of groups)
    setOption(fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, typeof group === 'number' ? group : GROUPS[group]);
  try {
    if (everywhere) setOption(fd, SOL_NETLINK, NETLINK_LISTEN_ALL_NSID, 1);
  } catch (error) {
    if (!hasCode(error, 'EPERM')) throw error;
  }
  return fd;
}

export function watchEvents(
  groups: readonly (EventGroup | number)[],
  listener: EventListener,
  options?: EventOptions,
): Watcher & { setFilter(filter: readonly FilterInstruction[]): void } {
  const fd = openEventSocket(groups, options?.bufferBytes ?? EVENT_BUFFER_BYTES, options);
  const watcher = watchReadable(fd, () => {
    const events = readEvents(fd);
    if (events) for (const { type, data, flags } of events) listener.event(type, data, flags);
    else listener.overrun();
  });
  return {
    setFilter: (filter) => attachFilter(fd, filter),
    close() {
      watcher.close();
      libc.close(fd);
    },
  };
}

/** Undefined after an overrun. The queue is then emptied, as the kernel reports no further loss until it is. */
export function readEvents(fd: number): NetlinkMessage[] | undefined {
  let events: NetlinkMessage[] | undefined = [];
  while (!events || events.length < EVENTS_PER_TURN) {
    try {
      const datagram = receiveDatagram(fd, MSG_DONTWAIT);
      if (!datagram) break;
      events?.push(...parseMessages(datagram));
    } catch (error) {
      if (!hasCode(error, 'ENOBUFS')) throw error;
      events = undefined;
    }
  }
  return events;
}
