// The messages between listed routers. docs/guides/routers.md gives their layout.
import { BITSTRING_LENGTHS, type Bsl, bslCode } from '../../bier/bitstring.js';
import { type Encapsulation, ENCAPSULATIONS } from '../../bier/header.js';
import { type Address, addressBytes, UNSPECIFIED } from '../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../net/bytes.js';

/** IEEE 802's first EtherType for local experiments. Others use it too, so a message starts with MAGIC. */
export const PROBE_ETHER_TYPE = 0x88b5;
export const MAGIC = 0x42494552;
/** Fits a link of IPv6's least MTU. */
export const MAX_MESSAGE_BYTES = 1232;
const VERSION = 1;
const TYPES = ['hello', 'probe', 'answer', 'query', 'table'] as const;
const FLAGS = { php: 1, tunnels: 2, hasFirstLabel: 4 } as const;
const TUNNELLED = 0xffff;

/** A router's own settings in one sub-domain. */
export interface Membership {
  readonly subDomain: number;
  readonly encapsulation: Encapsulation;
  readonly bfrId?: number;
  readonly address?: Address;
  readonly firstLabel?: number;
  /** In the order of its labels. */
  readonly lengths: readonly Bsl[];
  readonly php: boolean;
  /** It has `tunnel: udp`. */
  readonly tunnels: boolean;
  readonly listDigest: number;
}

/** What a router says of itself. */
export interface Description {
  readonly prefix: Address;
  /** The smallest of its core ports; 0 if none is up. */
  readonly mtu: number;
  readonly memberships: readonly Membership[];
}

/** The routers that one neighbour leads to, as a bit for each place in the sorted list. */
export interface TableRow {
  /** The neighbour's place. Absent for the routers that are each reached through a tunnel of their own. */
  readonly via?: number;
  readonly targets: Buffer;
}

/** As BFD's discriminators (RFC 5880 §6.3), `yours` repeats the last `mine` of the receiver, or is 0. */
export interface Hello {
  readonly type: 'hello';
  readonly mine: number;
  readonly yours: number;
  /** 0 says that the sender is stopping. */
  readonly holdMs: number;
  readonly isRestarting: boolean;
  readonly description: Description;
}

export interface Answer {
  readonly type: 'answer';
  readonly token: number;
  readonly description: Description;
}

/** Asks for a router's table from row `first` on. `yours` is as in a hello. */
export interface Query {
  readonly type: 'query';
  readonly yours: number;
  readonly token: number;
  readonly subDomain: number;
  readonly first: number;
}

export interface Table {
  readonly type: 'table';
  readonly token: number;
  readonly listDigest: number;
  readonly total: number;
  readonly rows: readonly TableRow[];
}

export type Message = Hello | { readonly type: 'probe'; readonly token: number } | Answer | Query | Table;

/** Nonces and tokens have 48 bits, so that they are plain numbers. */
export const NONCE_LIMIT = 2 ** 48;

function writeNonce(out: ByteWriter, nonce: number): ByteWriter {
  return out.u24(Math.floor(nonce / 2 ** 24)).u24(nonce % 2 ** 24);
}

function readNonce(input: ByteReader): number {
  return input.u24() * 2 ** 24 + input.u24();
}

function writeDescription(out: ByteWriter, { prefix, mtu, memberships }: Description): void {
  const bytes = addressBytes(prefix);
  out.u8(bytes.length).bytes(bytes).u16(Math.min(mtu, 0xffff)).u8(memberships.length);
  for (const each of memberships) {
    const flags =
      (each.php ? FLAGS.php : 0) |
      (each.tunnels ? FLAGS.tunnels : 0) |
      (each.firstLabel === undefined ? 0 : FLAGS.hasFirstLabel);
    out.u8(each.subDomain).u8(ENCAPSULATIONS.indexOf(each.encapsulation)).u8(flags);
    out.u16(each.bfrId ?? 0).u24(each.firstLabel ?? 0);
    out.u32(each.lengths.reduce((codes, bsl, index) => codes + bslCode(bsl) * 16 ** index, 0));
    out.u32(each.listDigest).bytes(addressBytes(each.address ?? UNSPECIFIED[6]));
  }
}

function known<T>(value: T | undefined, what: string): T {
  if (value === undefined) throw new MalformedError(`unknown ${what}`);
  return value;
}

function readMembership(input: ByteReader): Membership {
  const subDomain = input.u8();
  const encapsulation = known(ENCAPSULATIONS[input.u8()], 'encapsulation');
  const [flags, bfrId, firstLabel] = [input.u8(), input.u16(), input.u24()];
  const lengths: Bsl[] = [];
  for (let codes = input.u32(); codes > 0; codes >>>= 4)
    lengths.push(known(BITSTRING_LENGTHS[(codes & 0xf) - 1], 'BitString length'));
  const [listDigest, address] = [input.u32(), input.address(16)];
  return {
    subDomain,
    encapsulation,
    bfrId: bfrId || undefined,
    address: address === UNSPECIFIED[6] ? undefined : address,
    firstLabel: flags & FLAGS.hasFirstLabel ? firstLabel : undefined,
    lengths,
    php: Boolean(flags & FLAGS.php),
    tunnels: Boolean(flags & FLAGS.tunnels),
    listDigest,
  };
}

function readDescription(input: ByteReader): Description {
  const length = input.u8();
  if (length !== 4 && length !== 16) throw new MalformedError(`a prefix of ${length} bytes`);
  const [prefix, mtu] = [input.address(length), input.u16()];
  return { prefix, mtu, memberships: Array.from({ length: input.u8() }, () => readMembership(input)) };
}

export function encodeMessage(message: Message): Buffer {
  const out = new ByteWriter().u32(MAGIC).u8(VERSION);
  out.u8(TYPES.indexOf(message.type) + 1);
  if (message.type === 'hello') {
    writeNonce(writeNonce(out, message.mine), message.yours).u32(message.holdMs);
    writeDescription(out.u8(Number(message.isRestarting)), message.description);
    return out.finish();
  }
  writeNonce(out, message.token);
  if (message.type === 'answer') writeDescription(out, message.description);
  if (message.type === 'query') writeNonce(out, message.yours).u8(message.subDomain).u16(message.first);
  if (message.type === 'table') {
    out.u32(message.listDigest).u16(message.total).u8(message.rows.length);
    for (const { via = TUNNELLED, targets } of message.rows) out.u16(via).u16(targets.length).bytes(targets);
  }
  return out.finish();
}

function readRow(input: ByteReader): TableRow {
  const via = input.u16();
  return { via: via === TUNNELLED ? undefined : via, targets: input.bytes(input.u16()) };
}

/** Throws MalformedError. Ignores what follows the message, such as Ethernet's padding. */
export function decodeMessage(bytes: Buffer): Message {
  const input = new ByteReader(bytes);
  if (input.u32() !== MAGIC || input.u8() !== VERSION) throw new MalformedError('unknown version');
  const type = known(TYPES[input.u8() - 1], 'type');
  const token = readNonce(input);
  switch (type) {
    case 'hello': {
      const [yours, holdMs, isRestarting] = [readNonce(input), input.u32(), Boolean(input.u8() & 1)];
      return { type, mine: token, yours, holdMs, isRestarting, description: readDescription(input) };
    }
    case 'probe':
      return { type, token };
    case 'answer':
      return { type, token, description: readDescription(input) };
    case 'query':
      return { type, token, yours: readNonce(input), subDomain: input.u8(), first: input.u16() };
    case 'table': {
      const [listDigest, total] = [input.u32(), input.u16()];
      return {
        type,
        token,
        listDigest,
        total,
        rows: Array.from({ length: input.u8() }, () => readRow(input)),
      };
    }
  }
}

/** How many rows with this many bytes of targets fit in one message. */
export function rowsPerTable(targetBytes: number): number {
  const header = encodeMessage({ type: 'table', token: 0, listDigest: 0, total: 0, rows: [] }).length;
  return Math.min(0xff, Math.floor((MAX_MESSAGE_BYTES - header) / (4 + targetBytes)));
}
