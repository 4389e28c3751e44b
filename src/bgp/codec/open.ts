import { addressBytes, addressFromBytes, type Address } from '../../net/address.js';
import { ByteReader, ByteWriter } from '../../net/bytes.js';
import { afiOf, FAMILIES, findFamily, type BgpFamily } from '../families.js';
import { AS_TRANS, Capability, MessageType } from './codes.js';
import { exactly, readAll, split } from './fields.js';
import { encodeFamily, encodeMessage } from './message.js';
import { fatalIfMalformed, SessionError } from './notification.js';

const VERSION = 4;
const CAPABILITIES_PARAMETER = 2;
const EXTENDED_PARAMETERS = 255;

const RESTART_STATE = 0x8000;
const RESTART_TIME = 0x0fff;
const FORWARDING_STATE = 0x80;

/** RFC 4724 §3. */
export interface GracefulRestart {
  readonly isRestarting: boolean;
  /** How long its routes are to be kept without a session. */
  readonly seconds: number;
  readonly families: readonly BgpFamily[];
  /** Those that it has gone on forwarding since the session before. */
  readonly forwarding: readonly BgpFamily[];
}

export interface Open {
  readonly as: number;
  readonly holdSeconds: number;
  readonly routerId: Address;
  readonly families: readonly BgpFamily[];
  /** The IPv4 families whose routes may have IPv6 next hops (RFC 8950). */
  readonly extendedNextHop: readonly BgpFamily[];
  readonly fourByteAs: boolean;
  readonly routeRefresh: boolean;
  readonly gracefulRestart?: GracefulRestart;
}

function encodeGracefulRestart({ isRestarting, seconds, families, forwarding }: GracefulRestart): Buffer {
  const writer = new ByteWriter().u16((isRestarting ? RESTART_STATE : 0) | seconds);
  for (const family of families) {
    const { version, safi } = FAMILIES[family];
    writer
      .u16(afiOf(version))
      .u8(safi)
      .u8(forwarding.includes(family) ? FORWARDING_STATE : 0);
  }
  return writer.finish();
}

function decodeGracefulRestart(value: Buffer): GracefulRestart {
  const reader = new ByteReader(value);
  const head = reader.u16();
  const entries = readAll(reader.rest(), (entry) => {
    return { family: findFamily(entry.u16(), entry.u8()), flags: entry.u8() };
  });
  return {
    isRestarting: (head & RESTART_STATE) !== 0,
    seconds: head & RESTART_TIME,
    families: entries.flatMap(({ family }) => family ?? []),
    forwarding: entries.flatMap(({ family, flags }) => (family && flags & FORWARDING_STATE ? family : [])),
  };
}

export function encodeOpen(open: Open): Buffer {
  const capabilities = new ByteWriter();
  const advertise = (code: number, value: Buffer): unknown =>
    capabilities.u8(code).u8(value.length).bytes(value);
  for (const family of open.families) advertise(Capability.multiprotocol, encodeFamily(family));
  if (open.routeRefresh) advertise(Capability.routeRefresh, Buffer.alloc(0));
  if (open.extendedNextHop.length > 0) {
    const triples = new ByteWriter();
    for (const family of open.extendedNextHop) triples.bytes(encodeFamily(family)).u16(afiOf(6));
    advertise(Capability.extendedNextHop, triples.finish());
  }
  if (open.gracefulRestart)
    advertise(Capability.gracefulRestart, encodeGracefulRestart(open.gracefulRestart));
  if (open.fourByteAs) advertise(Capability.fourByteAs, new ByteWriter().u32(open.as).finish());

  const writer = new ByteWriter().u8(VERSION).u16(open.as > 0xffff ? AS_TRANS : open.as);
  writer.u16(open.holdSeconds).bytes(addressBytes(open.routerId));
  writer
    .u8(capabilities.length + 2)
    .u8(CAPABILITIES_PARAMETER)
    .u8(capabilities.length);
  return encodeMessage(MessageType.open, writer.finish(), capabilities.finish());
}

function readCapabilities(reader: ByteReader): { code: number; value: Buffer }[] {
  let parameters = reader.rest();
  // RFC 9072 widens the lengths, for a peer with many capabilities.
  const extended = parameters[0] !== 0 && parameters[1] === EXTENDED_PARAMETERS;
  const readLength = (from: ByteReader): number => (extended ? from.u16() : from.u8());
  const block = new ByteReader(parameters.subarray(extended ? 2 : 0));
  const length = readLength(block);
  parameters = exactly(block.rest(), length);
  return readAll(parameters, (parameter) => {
    if (parameter.u8() !== CAPABILITIES_PARAMETER) throw new SessionError('unsupported optional parameter');
    return readAll(parameter.bytes(readLength(parameter)), (capability) => {
      return { code: capability.u8(), value: capability.bytes(capability.u8()) };
    });
  }).flat();
}

export function decodeOpen(body: Buffer): Open {
  return fatalIfMalformed('malformed OPEN', () => {
    const reader = new ByteReader(body);
    if (reader.u8() !== VERSION) throw new SessionError('unsupported version', Buffer.of(0, VERSION));
    const shortAs = reader.u16();
    const holdSeconds = reader.u16();
    const routerId = addressFromBytes(reader.bytes(4));
    const capabilities = readCapabilities(reader);
    const valuesOf = (wanted: number): Buffer[] =>
      capabilities.filter(({ code }) => code === wanted).map(({ value }) => value);

    const [longAs] = valuesOf(Capability.fourByteAs);
    const gracefulRestart = valuesOf(Capability.gracefulRestart).at(-1);
    const advertised = valuesOf(Capability.multiprotocol).map((value) => {
      return findFamily(exactly(value, 4).readUInt16BE(0), value.readUInt8(3));
    });
    const extendedNextHop = valuesOf(Capability.extendedNextHop)
      .flatMap((value) => (value.length > 0 ? split(value, 6) : []))
      .filter((triple) => triple.readUInt16BE(4) === afiOf(6))
      .flatMap((triple) => findFamily(triple.readUInt16BE(0), triple.readUInt16BE(2)) ?? []);
    return {
      as: longAs ? exactly(longAs, 4).readUInt32BE() : shortAs,
      holdSeconds,
      routerId,
      families:
        advertised.length === 0 ? ['ipv4-unicast'] : advertised.filter((family) => family !== undefined),
      extendedNextHop,
      fourByteAs: longAs !== undefined,
      routeRefresh: valuesOf(Capability.routeRefresh).length > 0,
      ...(gracefulRestart && { gracefulRestart: decodeGracefulRestart(gracefulRestart) }),
    };
  });
}
